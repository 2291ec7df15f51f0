"""Pipelined and mixed-precision CG."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import poisson, random, relative_error, spd, with_spectrum

A, B = spd(200, 1e3), random(200)


@pytest.mark.essential
def test_pipelined_cg_takes_the_steps_of_standard_cg():
    options = {"maxiter": 10, "history": "full", "M": np.diag(1 / np.diag(A))}
    found, expected = (
        jaxcg.cg(A, B, variant=v, **options)[1].history for v in ("pipelined", "standard")
    )
    for name in ("alphas", "betas", "iterates", "directions", "residual_norms"):
        assert relative_error(getattr(found, name), getattr(expected, name)) < 1e-10


@pytest.mark.parametrize(
    ("matrix", "delay"), [(poisson(30), 1.05), (spd(100, 1e7), 2.5)], ids=["Poisson", "κ = 1e7"]
)
def test_pipelined_cg_is_as_accurate_as_standard_cg(matrix, delay):
    b = matrix @ random(matrix.shape[0])
    options = {"rtol": 1e-12, "M": jaxcg.precond.jacobi(matrix), "maxiter": 10_000}
    found, expected = (
        jaxcg.cg(matrix, b, variant=v, **options)[1] for v in ("pipelined", "standard")
    )
    assert found.converged and int(found.iterations) <= delay * int(expected.iterations)


@pytest.mark.essential
def test_the_cheap_copy_does_nearly_all_products_and_the_answer_is_accurate():
    accurate = []

    def product(v):
        jax.debug.callback(lambda _: accurate.append(1), v)
        return jnp.asarray(A) @ v

    x, info = jaxcg.cg(product, B, rtol=1e-12, low_precision=A.astype(np.float32))
    assert info.converged and x.dtype == np.float64 and relative_error(A @ x, B) <= 1e-12
    jax.effects_barrier()
    assert len(accurate) < int(info.iterations) / 15
    assert int(info.iterations) < 1.5 * int(jaxcg.cg(A, B, rtol=1e-12)[1].iterations)


@pytest.mark.nans
@pytest.mark.parametrize(
    "copy",
    [
        jnp.asarray(A, jnp.bfloat16),
        np.float32(-A),
        np.float32(0 * A),
        np.float32(np.nan * A),
        np.float32(np.triu(A)),
        np.float32(spd(200, seed=7)),
    ],
    ids=["bfloat16", "negative", "zero", "NaN", "not symmetric", "another matrix"],
)
def test_a_copy_that_cannot_converge_gives_way_to_the_accurate_matrix(copy):
    x, info = jaxcg.cg(A, B, rtol=1e-11, low_precision=copy)
    assert info.converged and relative_error(A @ x, B) <= 1e-11
    assert int(info.iterations) < 2.5 * int(jaxcg.cg(A, B, rtol=1e-11)[1].iterations)


def test_the_status_is_that_of_the_accurate_matrix():
    indefinite = with_spectrum(np.linspace(-1, 9, 200))
    _, info = jaxcg.cg(indefinite, B, rtol=1e-11, low_precision=np.float32(A))
    assert info.status == Status.NOT_POSITIVE_DEFINITE


def test_derivatives_are_those_of_the_accurate_matrix_under_vmap():
    matrix = poisson(5)
    op, cheap = jaxcg.sparse(matrix), jaxcg.sparse(matrix).astype("float32")

    def total(t):
        scaled = op.with_values(t * op.values)
        return jaxcg.cg(scaled, B[:25], low_precision=cheap, rtol=1e-12)[0].sum()

    ts, base = np.array([1.0, 1 + 1e-4]), np.linalg.solve(matrix.toarray(), B[:25]).sum()
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(ts), -base / ts**2, rtol=1e-10)
