"""`verify="none"` is the textbook loop, with the scaling, the derivative and the statuses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import INDEFINITE, at_most, each_of, random, relative_error, spd, unsymmetric

pytestmark = pytest.mark.defaults
METHODS = {"cg": jaxcg.cg, **INDEFINITE, "lstsq": jaxcg.lstsq}
UNVERIFIED = {name: functools.partial(f, verify="none") for name, f in METHODS.items()}
A, b = spd(condition=8, dtype=np.float32), random(20, np.float32)


@each_of(UNVERIFIED)
@pytest.mark.essential
def test_the_answer_and_its_gradient_are_right_at_any_scale(solver):
    @jax.jit
    def both(A, b, pull):
        x, back, info = jax.vjp(solver, A, b, has_aux=True)
        return x, back(pull), info

    exact = np.linalg.solve(A.astype(float), b)
    for size in 1e-25, 1, 1e25:
        x, (of_A, of_b), info = both(A, size * b, b / size)
        assert relative_error(x / size, exact) < 1e-3 and relative_error(of_b * size, exact) < 1e-3
        assert relative_error(of_A, -np.outer(exact, exact)) < 2e-3
        assert info.converged and info.usable and np.isnan(info.error_estimate)
    assert info.to_dict()["error_estimate"] == "NaN" and "CONVERGED" in info.message


def test_the_iterates_are_those_of_jax_scipy():
    M = jaxcg.precond.jacobi(A)
    for steps in 1, 5:
        x, info = jaxcg.cg(A, b, b, M=M, maxiter=steps, verify="none")
        theirs, _ = jax.scipy.sparse.linalg.cg(A, b, b, M=M.__call__, maxiter=steps)
        assert relative_error(x, theirs) < 1e-5 and info.iterations == steps
        np.testing.assert_allclose(info.residual_norm, np.linalg.norm(b - A @ x), 1e-3)


@pytest.mark.parametrize("name", ["cg", "minres", "gmres", "bicgstab"])
def test_each_product_belongs_to_a_step(name):
    products = []

    def counted(v):
        return jax.pure_callback(lambda v: products.append(1) or A @ np.asarray(v), v, v)

    info = jax.block_until_ready(UNVERIFIED[name](counted, b, rtol=1e-3)[1])
    assert len(products) == info.iterations * (2 if name == "bicgstab" else 1)


def test_the_program_holds_the_product_once():
    lowered = jax.jit(lambda d: jaxcg.cg(lambda v: jnp.fft.fft(d * v), b + 0j, verify="none"))
    assert lowered.lower(b).as_text().count("stablehlo.fft") == 1


def test_it_trusts_a_residual_that_rounding_does_not_allow():
    assert jaxcg.cg(A, b, rtol=1e-9, verify="none")[1].converged
    assert jaxcg.cg(A, b, rtol=1e-9)[1].status == Status.STAGNATED


@each_of(UNVERIFIED)
def test_the_statuses_of_any_method(solver):
    capped = solver(A, b, **at_most(2, solver.func))[1]
    assert capped.status == Status.MAX_ITERATIONS and not capped.usable
    for start in None, b:
        x, info = solver(A, 0 * b, start)
        assert info.converged and info.iterations == 0 and not x.any()
    for broken in (A, b * np.nan), (A * np.nan, b):
        x, info = solver(*broken)
        assert info.status == Status.NON_FINITE and np.isfinite(x).all()
    assert solver(1e-20 * A, 1e30 * b)[1].status == Status.NON_FINITE or solver.func is jaxcg.lstsq


@pytest.mark.parametrize("variant", ["standard", "flexible", "pipelined"])
def test_the_statuses_of_cg(variant):
    solve = functools.partial(jaxcg.cg, variant=variant, verify="none")
    x, info = solve(np.array([[1.0, 2], [2, 1]]), np.array([1.0, 0]))
    assert info.status == Status.NOT_POSITIVE_DEFINITE and x.tolist() == [1, 0]
    x, info = solve(np.array([[-1.0, 2], [2, -1]]), np.array([1.0, 0]))
    assert info.status == Status.NOT_POSITIVE_DEFINITE and info.iterations == 0 and not x.any()
    eye = np.eye(20)
    assert solve(A, b, M=-eye)[1].status == Status.BAD_PRECONDITIONER
    for M in eye, -eye:
        x, info = solve(-A, b, M=M)
        assert relative_error(x, np.linalg.solve(-A, b)) < 1e-4 and "negative" in info.message
        assert info.status == Status.NOT_POSITIVE_DEFINITE and not info.usable


def test_a_derivatives_breakdown_is_nan_and_is_counted():
    def total(b, monitor):
        return jaxcg.cg(np.diag([1.0, -2.0]), b, monitor=monitor, verify="none")[0] @ jnp.array(
            [2, 1]
        )

    slope, seen = jax.grad(total, (0, 1))(np.array([1.0, 0]), jaxcg.Monitor())
    assert np.isnan(slope).all() and seen.failures == 1
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS"):
        jaxcg.cg(A, b, maxiter=2, on_failure="raise", verify="none")


def test_the_other_keywords_go_with_it():
    exact, seen, warm = np.linalg.solve(A, b), [], jaxcg.WarmStart(b, 1)
    x, info = jaxcg.cg(A, b, history=True, check_every=3, callback=seen.append, verify="none")
    norms = np.asarray(info.history.residual_norms)
    assert np.count_nonzero(norms) == info.iterations + 1 == len(seen) + 1
    assert abs(jaxcg.ritz_values(info).max() - 8) < 0.1
    for steps in info.iterations, 0:
        x, info = jaxcg.cg(A, b, warm_start=warm, verify="none")
        warm = info.warm_start
        assert info.iterations == steps and relative_error(x, exact) < 1e-4
    x, info = jaxcg.cg(A, b, low_precision=A.astype(jnp.bfloat16), verify="none")
    assert info.converged and relative_error(x, exact) < 1e-4


@pytest.mark.parametrize(("name", "steps"), [*((name, 4) for name in METHODS), ("cg", 30)])
@pytest.mark.essential
def test_unrolled_steps_have_the_value_and_the_slope_that_a_verdict_gives(name, steps):
    matrix = unsymmetric(dtype=np.float32) if name in ("gmres", "bicgstab") else A

    @functools.partial(jax.jit, static_argnums=0)
    def loss_and_slopes(verify, A, b, x0):
        def loss(*given):
            cap = {"maxiter": 2, "restart": 2} if name == "gmres" else {"maxiter": steps}
            x, info = METHODS[name](*given, derivative="unrolled", verify=verify, rtol=1e-3, **cap)
            return jnp.sin(x).sum(), (info.status, info.iterations)

        return jax.value_and_grad(loss, (0, 1, 2), has_aux=True)(A, b, x0)

    found, expected = (loss_and_slopes(v, matrix, b, b / 9) for v in ("none", "estimate"))
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-3 * abs(other).max())


@pytest.mark.parametrize("verify", ["none", "estimate", "thorough"])
def test_a_tree_of_many_leaves_is_solved_as_one_vector(verify, monkeypatch):
    def as_tree(v):
        return {k: part.reshape(1, -1) for k, part in enumerate(jnp.split(v, 10))}

    def as_vector(tree):
        return jnp.concatenate(jax.tree.leaves(tree), axis=1)[0]

    def loss(A):
        def product(tree):
            return as_tree(A @ as_vector(tree))

        halved = functools.partial(jax.tree.map, lambda v: v / 2)
        x, info = jaxcg.gmres(product, as_tree(b), as_tree(b), M=halved, verify=verify)
        return as_vector(x) @ b, info

    monkeypatch.setattr("jaxcg._linear.engine.packing._is_on_one_device", lambda: True)
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (slope, info), exact = gradient(A), np.linalg.solve(A, b)
    assert info.usable and relative_error(slope, -np.outer(exact, exact)) < 1e-3
    assert "20x1x2xf32" not in gradient.lower(A).as_text()  # as a basis of such leaves would be


def test_a_wrong_choice_is_named():
    with pytest.raises(ValueError, match="`verify` must be one of 'none', 'estimate', 'thorough'"):
        jaxcg.cg(A, b, verify=True)
