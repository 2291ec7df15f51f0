"""MINRES, GMRES and BiCGStab, on the matrices that CG cannot take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from jax.test_util import check_grads

import jaxcg
from jaxcg import Status, precond
from tests.problems import (
    INDEFINITE,
    at_most,
    both_derivatives,
    convection,
    each_of,
    poisson,
    random,
    relative_error,
    spd,
    unsymmetric,
    with_spectrum,
)

all_three = each_of(INDEFINITE)
both_general = each_of({name: INDEFINITE[name] for name in ("gmres", "bicgstab")})


def indefinite(dtype=np.float64):
    return with_spectrum(np.r_[np.linspace(-9, -1, 8), np.linspace(1, 9, 12)], dtype)


def hard_for(solver, dtype=np.float64):
    return indefinite(dtype) if solver is jaxcg.minres else unsymmetric(dtype=dtype)


@all_three
def test_small_systems_that_end_the_krylov_space(solver):
    for A, b, expected in [
        (np.eye(2), [1.0, 2], [1, 2]),
        (np.eye(2), [0.0, 0], [0, 0]),
        (np.eye(2)[::-1], [1.0, 0], [0, 1]),
    ]:
        x, pull, info = jax.vjp(solver, A, np.array(b), has_aux=True)
        assert info.converged
        np.testing.assert_allclose(x, expected, atol=1e-14)
        np.testing.assert_allclose(pull(np.ones(2))[0], -np.outer([1, 1], expected), atol=1e-14)
    x, info = solver(np.diag([1.0, 0]), np.ones(2))
    assert np.isfinite(x).all() and not info.usable and "lstsq" in info.message


@all_three
@pytest.mark.essential("minres", "gmres")
def test_values_and_derivatives_are_those_of_the_dense_solve(solver):
    A, b, dA, db = hard_for(solver, complex), *(random(s, complex) for s in (20, (20, 20), (20,)))
    M = precond.jacobi(A, definite="absolute" if solver is jaxcg.minres else False)

    def derivatives(solve):
        return jax.jit(lambda *point: both_derivatives(solve, point, (dA, db), db))(A, b)

    found = derivatives(lambda A, b: solver(A, b, M=M, rtol=1e-12)[0])
    for ours, dense in zip(
        *map(jax.tree.leaves, (found, derivatives(jnp.linalg.solve))), strict=True
    ):
        assert relative_error(ours, dense) < 1e-9


@both_general
def test_second_derivatives_match_finite_differences(solver):
    solve = jax.jit(lambda A, b: solver(A, b, rtol=1e-13)[0])
    check_grads(solve, (unsymmetric(3), random(3)), order=2, modes=["rev"])


@both_general
@pytest.mark.parametrize("kind", ["matrix", "function", "blocks"])
def test_the_reverse_solve_transposes_the_preconditioner(solver, kind):
    A, b = np.geomspace(1, 1e6, 20)[:, None] * unsymmetric(), random(20)
    inverse = jnp.asarray(np.linalg.inv(A))
    M = {
        "matrix": lambda: inverse,
        "function": lambda: lambda v: inverse @ v,
        "blocks": lambda: precond.block_jacobi(A, block_size=20, definite=False),
    }[kind]()
    x, pull = jax.vjp(lambda b: solver(A, b, M=M, **at_most(2, solver))[0], b)
    assert relative_error(x, inverse @ b) < 1e-9 and relative_error(pull(b)[0], b @ inverse) < 1e-9


@pytest.mark.nans
def test_a_product_that_jax_cannot_transpose():
    A, b = unsymmetric(), random(20)

    def on_host(matrix):
        return lambda v: jax.pure_callback(lambda u: matrix @ np.asarray(u), v, v)

    ruled = jax.custom_vjp(on_host(A))
    ruled.defvjp(lambda v: (ruled(v), None), lambda _, pull: (on_host(A.T)(pull),))

    def total(t, product):
        return jaxcg.gmres(lambda v: t * product(v), b, M=on_host(np.eye(20)), rtol=1e-11)[0].sum()

    expected = np.linalg.solve(A, b).sum()
    np.testing.assert_allclose([total(1.0, on_host(A)), -jax.grad(total)(1.0, ruled)], expected)
    assert np.isnan(jax.grad(jax.grad(total))(1.0, ruled))
    with pytest.raises(TypeError, match="transpose"):
        jax.grad(total)(1.0, on_host(A))


@pytest.mark.parametrize("name", INDEFINITE)
def test_the_iterates_are_scipys(name):
    solver = INDEFINITE[name]
    A, b, short = hard_for(solver), random(20), {"restart": 3} if name == "gmres" else {}
    expected, _ = getattr(scipy.sparse.linalg, name)(A, b, rtol=0, maxiter=4, **short)
    x, info = solver(A, b, rtol=0, maxiter=4, history="full", **short)
    assert info.status == Status.MAX_ITERATIONS and info.iterations == 4 * short.get("restart", 1)
    assert relative_error(x, expected) < 1e-10
    residuals = b - np.asarray(info.history.iterates) @ A.T
    np.testing.assert_allclose(info.history.residuals, residuals, atol=1e-12)
    np.testing.assert_allclose(info.history.residual_norms, np.linalg.norm(residuals, axis=1))


@all_three
def test_the_unrolled_derivative_is_that_of_the_steps(solver):
    short = {"restart": 2} if solver is jaxcg.gmres else {}
    solve = jax.jit(lambda A, b: solver(A, b, maxiter=2, derivative="unrolled", **short)[0])
    A = hard_for(solver)
    check_grads(lambda t, b: solve(A + t * jnp.eye(20), b), (0.1, random(20)), 1, ["rev"], eps=1e-6)


@pytest.mark.nans
def test_a_cycle_that_is_too_short_stagnates_and_says_so():
    A, b = np.roll(np.eye(50), 1, axis=0), np.eye(50)[0]
    x, pull, info = jax.vjp(lambda b: jaxcg.gmres(A, b), b, has_aux=True)
    assert info.status == Status.STAGNATED and info.iterations == 20 and not info.usable
    assert "raise `restart`" in info.message and np.isnan(pull(b)[0]).all()
    np.testing.assert_allclose(jaxcg.gmres(A, b, restart=50)[0], A.T @ b, atol=1e-14)


@pytest.mark.defaults
def test_gmres_keeps_its_basis_orthogonal_in_float32():
    A, b = np.diag(np.geomspace(1, 1e4, 60)) + np.triu(random((60, 60)), 1) / 4, random(60)
    _, info = jaxcg.gmres(A, b, restart=60, rtol=1e-3)
    assert info.converged and info.iterations <= 60


@pytest.mark.defaults
def test_gmres_stops_inside_a_cycle_and_holds_about_restart_vectors():
    A, b = convection(100, 1.0) + scipy.sparse.eye_array(10_000), random(10_000, np.float32)
    compiled = jax.jit(jaxcg.gmres).lower(jaxcg.sparse(A), b).compile()
    x, info = compiled(jaxcg.sparse(A), b)
    steps = []
    scipy.sparse.linalg.gmres(A, b, callback=steps.append, callback_type="pr_norm")
    assert info.iterations == len(steps) and len(steps) % 20 and relative_error(A @ x, b) < 1e-5
    assert compiled.memory_analysis().temp_size_in_bytes < 32 * b.nbytes


def test_gmres_bears_a_preconditioner_that_is_not_linear():
    A, b = unsymmetric(), random(20)
    x, info = jaxcg.gmres(A, b, M=lambda r: jaxcg.bicgstab(A, r, maxiter=2)[0], rtol=1e-10)
    assert info.converged and relative_error(A @ x, b) < 1e-10


def test_bicgstab_gets_past_breakdowns_or_names_them():
    x, info = jaxcg.bicgstab(np.array([[0.0, 1], [-1, 0]]), np.array([1.0, 0]))
    assert info.converged and np.allclose(x, [0, 1])
    x, info = jaxcg.bicgstab(np.zeros((2, 2)), np.ones(2))
    assert info.status == Status.BREAKDOWN and np.isfinite(x).all() and "gmres" in info.message
    # With the residual for its shadow throughout, the true residual stays near 1e-3.
    assert jaxcg.bicgstab(convection(100, 15.0), np.ones(10_000), rtol=1e-9)[1].converged


@pytest.mark.defaults
def test_minres_solves_a_singular_system_only_if_it_is_consistent():
    A = poisson(14) - scipy.sparse.diags_array(poisson(14).sum(axis=1))
    for seed in range(4):
        b = random(196, seed=seed)
        x, info = jaxcg.minres(A, b - b.mean(), rtol=0)
        assert (
            info.usable
            and relative_error(x - x.mean(), np.linalg.pinv(A.toarray(), rtol=1e-9) @ b) < 1e-4
        )
        x, info = jaxcg.minres(A, b + 1)
        assert not info.usable and np.isfinite(x).all()


@pytest.mark.parametrize(
    "M", [-np.eye(20), np.diag(np.resize([1.0, -0.5], 20)), np.zeros((20, 20))]
)
def test_minres_names_a_preconditioner_that_is_not_positive_definite(M):
    _, info = jaxcg.minres(indefinite(), random(20), M=M)
    assert info.status == Status.BAD_PRECONDITIONER and "absolute" in info.message


@pytest.mark.defaults
@all_three
def test_the_verdict_follows_the_true_error(solver):
    long, usable = {"restart": 60} if solver is jaxcg.gmres else {}, 0
    for condition in 10.0 ** np.arange(2, 9):
        spectrum = [1, 2, *np.linspace(condition / 10, condition, 58)]
        for A in spd(60, condition, np.float32), with_spectrum(spectrum, np.float32):
            for b in np.ones(60, "f4"), random(60, np.float32):
                x, info = solver(A, b, maxiter=3000, **long)
                error = relative_error(x, np.linalg.solve(A.astype(float), b))
                if info.status == Status.STAGNATED and not 1e-4 < error < 3e-2:
                    assert bool(info.usable) == (error <= 1e-4), (condition, error, info)
                    usable += bool(info.usable)
    assert usable


@pytest.mark.parametrize(
    ("options", "text"), [({"restart": 0}, "at least 1"), ({"solve_method": "qr"}, "batched")]
)
def test_mistakes_are_named(options, text):
    with pytest.raises(ValueError, match=text):
        jaxcg.gmres(np.eye(2), np.ones(2), **options)
