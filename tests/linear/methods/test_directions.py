"""The properties of steepest descent, conjugate directions, flexible CG and Sloboda's process."""

import jax
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.problems import (
    energy_errors,
    off_diagonal,
    poisson,
    random,
    relative_error,
    spd,
    with_spectrum,
)


def course(solver, *system, steps, **options):
    info = solver(*system, rtol=0, maxiter=steps, history="full", **options)[1]
    return jax.tree.map(np.asarray, info.history)


@pytest.mark.parametrize("condition", [3, 100])
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.essential
def test_steepest_descent_zigzags_at_the_promised_rate(condition, preconditioned):
    A, b = spd(condition=condition), random(20)
    M = spd(condition=2, seed=9) if preconditioned else np.eye(20)
    history = course(jaxcg.steepest_descent, A, b, steps=12, M=M if preconditioned else None)
    r, errors = history.residuals, energy_errors(A, b, history.iterates)
    assert all(off_diagonal(r[k : k + 2] @ M @ r[k : k + 2].T) < 1e-9 for k in range(12))
    spectrum = np.linalg.eigvals(M @ A).real
    kappa = spectrum.max() / spectrum.min()
    assert np.all(errors[1:] <= (kappa - 1) / (kappa + 1) * errors[:-1])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("given", [False, True], ids=["identity", "given"])
@pytest.mark.essential
def test_conjugate_directions_minimise_over_their_span_and_end_in_n_steps(dtype, given):
    A, b, x0 = spd(8, dtype=dtype), 50 * random(8, dtype), random(8, dtype, seed=2)
    U = 3 * random((8, 8), dtype, seed=3) if given else np.eye(8)
    history = course(jaxcg.conjugate_directions, A, b, x0, steps=8, basis=U if given else None)
    p = history.directions[:8]
    assert off_diagonal(p.conj() @ A @ p.T) < 1e-12
    np.testing.assert_allclose(abs(p[0]), abs(U[:, 0]))
    for k in range(1, 9):
        span = U[:, :k]
        best = x0 + span @ np.linalg.solve(span.conj().T @ A @ span, span.conj().T @ (b - A @ x0))
        assert relative_error(history.iterates[k], best) < 1e-11
        assert np.abs(span.conj().T @ history.residuals[k]).max() < 1e-9


@pytest.mark.parametrize("M", [None, spd(condition=3, seed=4)], ids=["plain", "preconditioned"])
@pytest.mark.parametrize(
    ("solver", "options"),
    [(jaxcg.conjugate_directions, {"basis": "residuals"}), (jaxcg.cg, {"variant": "flexible"})],
)
@pytest.mark.essential
def test_other_routes_give_cgs_iterates(solver, options, M):
    A, b = spd(), random(20)
    found, expected = (
        course(solver, A, b, steps=8, M=M, **options),
        course(jaxcg.cg, A, b, steps=8, M=M),
    )
    for name in ("iterates", "directions", "alphas", "betas"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_reorthogonalisation_finishes_in_n_steps_where_cg_does_not(dtype):
    A, b = spd(60, 1e10, dtype), random(60, dtype)
    assert jaxcg.conjugate_directions(A, b, basis="residuals", maxiter=60)[1].converged
    assert not jaxcg.cg(A, b, maxiter=300)[1].converged


@pytest.mark.parametrize("complete", [True, False])
def test_dependent_basis_vectors_are_skipped(complete):
    A, b, U = spd(5), random(5), random((5, 5), seed=2)
    basis = np.column_stack([U[:, :2], U[:, 0] - 2 * U[:, 1], np.zeros(5), U[:, 2 : 4 + complete]])
    x, info = jaxcg.conjugate_directions(A, b, basis=basis, rtol=1e-10, history=True)
    assert info.status == (Status.CONVERGED if complete else Status.STAGNATED)
    assert not np.asarray(info.history.alphas)[2:4].any()
    span = U[:, : 4 + complete]
    assert relative_error(x, span @ np.linalg.solve(span.T @ A @ span, span.T @ b)) < 1e-10


def test_directions_that_cannot_fit_are_refused_and_a_low_cap_fits():
    b = np.ones(1_000_000)
    with pytest.raises(ValueError, match="GiB.*Lower `maxiter`"):
        jaxcg.conjugate_directions(lambda v: 2 * v, b)
    assert jaxcg.conjugate_directions(lambda v: 2 * v, b, basis="residuals", maxiter=2)[1].converged


@pytest.mark.parametrize("basis", ["residual", np.eye(3), np.ones(2), 1j * np.eye(2)])
def test_a_bad_basis_is_named(basis):
    with pytest.raises((ValueError, TypeError), match="`basis`"):
        jaxcg.conjugate_directions(np.eye(2), np.ones(2), basis=basis)


def test_flexible_cg_converges_with_an_inexact_inner_solve_and_differentiates():
    A, b = jaxcg.sparse(poisson(30)), random(900)

    def solve(b, variant="flexible"):
        def inner(r):
            return jaxcg.cg(A, r, rtol=0.3)[0]

        return jaxcg.cg(A, b, M=inner, variant=variant, rtol=1e-10)

    x, info = solve(b)
    assert info.converged and info.iterations < 25
    assert info.iterations <= solve(b, "standard")[1].iterations
    assert relative_error(jax.grad(lambda c: solve(c)[0] @ b)(b), x) < 1e-8


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.essential
def test_slobodas_vectors_are_cgs_times_a_common_factor(dtype, seed):
    A, b, x0 = spd(dtype=dtype), random(20, dtype), random(20, dtype, seed=5)
    sizes = np.random.default_rng(seed).uniform(0.01, 2, 7)
    result, cg = jaxcg.imperfect_directions(A, b, sizes, x0), course(jaxcg.cg, A, b, x0, steps=7)
    w, h = np.asarray(result.orthogonal_vectors), np.asarray(result.directions)
    factors = np.cumprod([1, *sizes / cg.alphas])[:, None]
    assert relative_error(w / factors, -cg.residuals) < 1e-10
    assert relative_error(h / factors, -cg.directions) < 1e-10
    assert off_diagonal(w.conj() @ w.T) < 1e-10 and off_diagonal(h.conj() @ A @ h.T) < 1e-10
    np.testing.assert_allclose(np.diff(result.iterates, axis=0), -sizes[:, None] * h[:-1])


def test_slobodas_process_is_cg_only_with_exact_steps_and_vanishes_with_it():
    A, b = with_spectrum(np.resize([1.0, 2, 5], 12)), random(12)
    cg = course(jaxcg.cg, A, b, steps=3)
    exact = jaxcg.imperfect_directions(A, b, [*cg.alphas, 1, 1])
    sloppy = jaxcg.imperfect_directions(A, b, np.full(5, 0.1))
    np.testing.assert_allclose(exact.iterates[:4], cg.iterates, atol=1e-13)
    assert relative_error(sloppy.iterates[-1], np.linalg.solve(A, b)) > 0.1
    for result in (exact, sloppy):
        assert (
            np.asarray(result.directions[2]).any() and not np.asarray(result.directions[3:]).any()
        )


@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_a_long_run_of_slobodas_process_stays_in_range(size):
    A = poisson(20).astype(np.float32)
    result = jaxcg.imperfect_directions(A, random(400, np.float32), np.full(40, size))
    h = np.asarray(result.directions, float)[-2:]
    assert np.isfinite(result.iterates).all() and (np.asarray(result.rescalings) != 1).any()
    assert off_diagonal(h @ (A @ h.T)) < 1e-4


@pytest.mark.parametrize("sizes", [[1.0, 0.0], 0.5, [[1.0]], [np.inf]])
def test_bad_step_sizes_are_named(sizes):
    with pytest.raises(ValueError, match="`step_sizes`"):
        jaxcg.imperfect_directions(np.eye(2), np.ones(2), sizes)
