"""`on_failure` governs the solve and the solves made for its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import at_most, every_solver

A = np.diag(np.arange(1.0, 21))
EASY, HARD = np.eye(20)[0], np.ones(20)
FROM_COMPILED_CODE = (jax.errors.JaxRuntimeError, ValueError)


def total(policy, solver=jaxcg.cg):
    return lambda b: solver(A, b, on_failure=policy, **at_most(1, solver))[0].sum()


@pytest.mark.nans
@every_solver
@pytest.mark.essential
def test_nan_marks_only_what_failed(solver):
    value, gradient = jax.value_and_grad(total("nan", solver))(EASY)
    assert value == 1 and np.isnan(gradient).all()
    lanes = jax.vmap(total("nan", solver))(np.stack([EASY, HARD]))
    np.testing.assert_array_equal(lanes, [1, np.nan])


@pytest.mark.nans
def test_nan_marks_a_failed_tangent_solve():
    value, tangent = jax.jvp(total("nan"), (EASY,), (HARD,))
    assert value == 1 and np.isnan(tangent)


def test_raise_gives_an_ordinary_exception_outside_jit():
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS after 1 iteration,"):
        total("raise")(HARD)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda f: jax.jit(f)(HARD), "The solve failed"),
        (lambda f: jax.jit(lambda: f(HARD))(), "The solve failed"),
        (lambda f: jax.vmap(f)(np.stack([EASY, HARD])), "The solve failed"),
        (lambda f: jax.jit(jax.grad(f))(EASY), "for a derivative failed"),
        (lambda f: jax.jvp(f, (EASY,), (HARD,)), "for a derivative failed"),
    ],
    ids=["jit", "jit-closure", "vmap", "grad", "jvp"],
)
@pytest.mark.essential
def test_warn_and_raise_reach_through_transformations(call, text):
    with pytest.warns(jaxcg.SolveWarning, match=text) as caught:
        jax.block_until_ready(call(total("warn")))
        jax.effects_barrier()
    assert len(caught) == 1
    with pytest.raises(FROM_COMPILED_CODE, match=text):
        jax.block_until_ready(call(total("raise")))


def test_raise_fires_when_only_info_is_used():
    with pytest.raises(FROM_COMPILED_CODE, match="The solve failed"):
        steps = jax.jit(lambda b: jaxcg.cg(A, b, maxiter=1, on_failure="raise")[1].iterations)
        steps(HARD).block_until_ready()


@pytest.mark.parametrize("policy", ["warn", "raise", "nan"])
def test_a_good_solve_is_left_alone(policy):
    def loss(b):
        return jaxcg.cg(A, b, rtol=1e-10, on_failure=policy)[0].sum()

    gradients = jax.jit(jax.vmap(jax.grad(loss)))(np.stack([EASY, HARD]))
    jax.effects_barrier()
    np.testing.assert_allclose(gradients, [1 / np.diag(A)] * 2, rtol=1e-7)


@pytest.mark.parametrize("policy", ["ignore", "nan"])
def test_the_quiet_policies_compile_no_host_callback(policy):
    assert "callback" not in jax.jit(jax.grad(total(policy))).lower(jnp.asarray(EASY)).as_text()
