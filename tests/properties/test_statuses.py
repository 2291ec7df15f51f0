"""A solve that cannot succeed says why, stops soon, and returns something finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcg
from jaxcg import Status
from tests.problems import (
    at_most,
    every_definite_solver,
    every_solver,
    every_solver_and_family,
    laplacian,
    poisson,
    random,
    relative_error,
    spd,
    with_spectrum,
)


def test_an_unreachable_tolerance_stagnates_well_before_the_cap():
    A, b = laplacian(1000).astype(np.float32), random(1000, np.float32)
    x, info = jaxcg.cg(A, b, rtol=1e-7)
    assert info.status == Status.STAGNATED and info.iterations < 4000
    assert np.linalg.norm(b - A.astype(float) @ np.asarray(x)) < 1e-2 * np.linalg.norm(b)


@every_solver
@pytest.mark.essential
def test_a_zero_tolerance_stops_soon_after_the_rounding_floor(solver):
    A, b = spd(60, condition=10), random(60)
    _, reference = solver(A, b, rtol=1e-14)
    _, info = solver(A, b, rtol=0)
    assert info.status == Status.STAGNATED
    # A basis is swept whole, and near the floor a sweep can gain a tenth by chance.
    assert (
        info.iterations <= (6 if solver is jaxcg.conjugate_directions else 2) * reference.iterations
    )
    assert info.residual_norm < 1e-14 * np.linalg.norm(b)


def test_a_restart_from_the_recomputed_residual_gains_accuracy():
    A, b = poisson(40), random(1600)
    _, info = jaxcg.cg(A, b, rtol=4e-15, history=True)
    assert info.converged
    assert (np.asarray(info.history.betas)[: info.iterations - 1] == 0).any()


@every_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_convergence_is_judged_on_the_plain_residual(solver, dtype):
    b, M = np.pad(np.ones(2, dtype), (0, 18)), np.diag(np.resize([1, 1e-14], 20))
    x, info = solver(np.eye(20, dtype=dtype), b, M=M, rtol=1e-6)
    assert info.converged == (np.linalg.norm(b - np.asarray(x)) <= 1e-6 * np.linalg.norm(b))
    # GMRES works with A M, which is singular in float32.
    assert info.converged or (solver, dtype) == (jaxcg.gmres, np.float32)


@every_solver
def test_an_exact_start_takes_no_step(solver):
    x, info = solver(np.diag(d := np.arange(1.0, 21)), 100 * d, np.full(20, 100.0))
    assert info.converged and info.iterations == 0
    np.testing.assert_array_equal(x, np.full(20, 100))


def test_converging_on_the_last_allowed_step_counts():
    assert jaxcg.cg(np.diag([1.0, 2]), np.ones(2), maxiter=2)[1].converged


@every_solver
@pytest.mark.parametrize("cap", [0, 3])
@pytest.mark.essential
def test_the_cap_returns_the_iterate_and_its_residual(solver, cap):
    A, b = spd(), random(20)
    x, info = solver(A, b, **at_most(cap, solver))
    assert info.status == Status.MAX_ITERATIONS and info.iterations == cap
    np.testing.assert_allclose(info.residual_norm, np.linalg.norm(b - A @ np.asarray(x)))
    assert bool(np.asarray(x).any()) == (cap > 0)


def test_atol_alone_can_stop_a_solve():
    _, info = jaxcg.cg(spd(), 1e3 * random(20), rtol=0, atol=10.0)
    assert info.converged and 0.1 < info.residual_norm <= 10


@pytest.mark.parametrize("scale", [1, 0.3, 1e-20, 1e20])
@pytest.mark.parametrize("A", [[[1.0, 0], [0, 0]], [[1.0, 2], [2, 1]], [[-1.0, 0], [0, -2]]])
def test_singular_and_indefinite_matrices_are_reported(A, scale):
    b = np.array([1.0, -1]) if A[1][1] == 0 else np.array([1.0, 0])
    x, info = jaxcg.cg(scale * np.array(A), 0.7 * b)
    assert info.status == Status.NOT_POSITIVE_DEFINITE and info.iterations <= 3
    assert np.abs(x).max() < 10 / scale


@pytest.mark.parametrize("seed", range(6))
def test_a_singular_system_is_solved_only_if_it_is_consistent(seed):
    A, b = with_spectrum([0, *np.linspace(1, 9, 19)], seed=seed), random(20, seed=seed)
    assert jaxcg.cg(A, A @ b, rtol=1e-10)[1].converged
    x, info = jaxcg.cg(A, b)
    assert not info.converged and np.isfinite(x).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dirichlet", [laplacian(200), poisson(14)], ids=["line", "grid"])
def test_a_neumann_problem_never_runs_away(dirichlet, dtype):
    A = (dirichlet - scipy.sparse.diags_array(dirichlet.sum(axis=1))).astype(dtype)
    for seed in range(8):
        b = random(A.shape[0], dtype, seed)
        x, info = jaxcg.cg(A, b + 1)
        assert info.status == Status.NOT_POSITIVE_DEFINITE and np.isfinite(x).all()
        assert info.iterations < 1000
        _, info = jaxcg.cg(A, b - b.mean(), rtol=0)
        assert info.status != Status.MAX_ITERATIONS
        assert info.residual_norm < 1e4 * np.finfo(dtype).eps * np.linalg.norm(b)


@pytest.mark.parametrize(("dtype", "small"), [(np.float32, 1e-11), (np.float64, 1e-26)])
@pytest.mark.parametrize("first", [1, 1e-4])
def test_wide_scaling_alone_is_no_breakdown(dtype, small, first):
    x, info = jaxcg.cg(np.diag([1, small]).astype(dtype), np.array([first, 1], dtype))
    assert info.converged
    np.testing.assert_allclose(x[1], 1 / small, rtol=1e-4)


@every_definite_solver
@pytest.mark.parametrize("M", [[[0.0, 1], [1, 0]], [[0.0, 0], [0, 0]]], ids=["indefinite", "zero"])
@pytest.mark.essential
def test_a_bad_preconditioner_is_named(solver, M):
    x, info = solver(np.eye(20), np.resize([1.0, -1], 20), M=np.kron(np.eye(10), M))
    assert info.status == Status.BAD_PRECONDITIONER and np.isfinite(x).all()


def test_rounding_at_convergence_is_no_bad_preconditioner():
    for seed in range(10):
        A = spd(seed=seed)
        _, info = jaxcg.cg(A, random(20, seed=seed), M=np.linalg.inv(A), rtol=0)
        assert info.status in (Status.CONVERGED, Status.STAGNATED)


@every_solver_and_family
def test_a_matrix_that_is_not_symmetric_gives_no_false_success(solver):
    A, b = np.eye(20), np.pad(np.ones(3), (0, 17))
    A[0, 1] = 1
    x, info = solver(A, b)
    assert bool(info.converged) == (np.linalg.norm(b - A @ np.asarray(x)) <= 1e-5 * 3**0.5)
    assert info.converged or ("diagnose" in info.message and "gmres" in info.message)


def test_an_affine_function_gives_no_false_success():
    x, info = jaxcg.cg(lambda v: 2 * v + 0.1, np.full(3, 100.0))
    assert not info.converged or np.allclose(2 * x + 0.1, 100, rtol=1e-5)


@pytest.mark.nans
@every_solver_and_family
@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.essential
def test_input_that_is_not_finite_ends_the_solve_at_once(solver, poison):
    for spoilt in range(4):
        A, b, x0, M = arguments = [spd(), random(20), np.zeros(20), np.eye(20)]
        arguments[spoilt].flat[0] = poison
        x, info = solver(A, b, x0, M=M)
        assert info.status == Status.NON_FINITE and info.iterations == 0
        assert spoilt == 2 or np.isfinite(x).all()


@pytest.mark.parametrize("culprit", ["A", "M"])
def test_a_nan_midway_returns_the_last_sound_iterate(culprit):
    A, b = jnp.asarray(spd()), random(20)
    third = jaxcg.cg(A, b, maxiter=5, history="full")[1].history
    trigger = (third.directions if culprit == "A" else third.residuals)[3]

    def spoil(v):
        alike = jnp.abs(v @ trigger) > 0.9999 * jnp.linalg.norm(v) * jnp.linalg.norm(trigger)
        return jnp.where(alike, jnp.nan, v)

    x, info = jaxcg.cg(A, b, M=spoil) if culprit == "M" else jaxcg.cg(lambda v: A @ spoil(v), b)
    assert info.status == Status.NON_FINITE and info.iterations == 3
    np.testing.assert_allclose(x, third.iterates[3])


def test_a_solution_too_large_for_the_dtype_is_reported():
    x, info = jaxcg.cg(np.float32(1e-20) * np.eye(2, dtype="f4"), np.full(2, 1e30, "f4"))
    assert info.status == Status.NON_FINITE and np.isfinite(x).all()


def test_info_prints_what_happened_also_for_a_batch():
    A, b = spd(), random(20)
    assert "MAX_ITERATIONS after 2 iterations" in str(jaxcg.cg(A, b, maxiter=2)[1])
    _, info = jax.vmap(lambda cap: jaxcg.cg(A, b, maxiter=cap))(np.array([99, 2, 99]))
    assert "2 CONVERGED, 1 MAX_ITERATIONS. First failure, at [1]" in repr(info)
    assert "status" in repr(jax.eval_shape(lambda: info))


@every_definite_solver
def test_a_negative_definite_system_gets_its_answer_and_its_gradient(solver):
    A, b = -spd(), random(20)
    x, pull, info = jax.vjp(lambda b: solver(A - np.eye(20), b, rtol=1e-10), b, has_aux=True)
    assert info.status == Status.NOT_POSITIVE_DEFINITE
    assert "negative definite" in info.message and "x meets the tolerance" in info.message
    for found in (x, *pull(b)):
        assert relative_error(found, np.linalg.solve(A - np.eye(20), b)) < 1e-8
