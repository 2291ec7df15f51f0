"""How often a verdict is wrong, in float32 and at default tolerances, and what `verify` adds."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax import lax

import jaxcg
from jaxcg import Status
from tests.boundary_problems import cavity
from tests.problems import (
    INDEFINITE,
    each_of,
    laplacian,
    random,
    relative_error,
    smooth_kernel,
    spd,
    with_spectrum,
)

pytestmark = pytest.mark.defaults
N = 100
SQUARE = {"cg": jaxcg.cg, **INDEFINITE}


def free_ends(n):
    differences = scipy.sparse.csr_array(np.diff(np.eye(n), axis=0))
    return differences.T @ differences


def small_sweep():
    """Spectra up to κ = 1e8, rows in other units, and a penalty, with loads that hide modes."""
    line, units = laplacian(N).toarray(), 1e3 ** random(N).clip(-1, 1)
    matrices = [
        0.7 * line,
        units[:, None] * spd(N, 100) * units,
        line + 1e10 * np.diag(np.eye(N)[0]),
    ]
    for condition in 10.0 ** np.arange(1, 9):
        even = with_spectrum(np.linspace(1, condition, N))
        matrices += [spd(N, condition), even, smooth_kernel(N, 25 / condition)]
    for A, load in itertools.product(matrices, [np.ones(N), random(N)]):
        yield from ((A, b) for b in (np.diag(A) * load, A @ load))


@each_of(SQUARE)
@pytest.mark.parametrize(("verify", "most_wrong"), [("estimate", 10), ("thorough", 0)])
@pytest.mark.essential("estimate-cg", "thorough-cg")
def test_both_kinds_of_mistake_stay_below_their_ceilings(solver, verify, most_wrong):
    @jax.jit
    def solve(A, b):
        cap = 100 if solver is jaxcg.gmres else 2000
        return solver(A, b, M=jaxcg.precond.jacobi(A), maxiter=cap, verify=verify)

    results = []
    for A, b in small_sweep():
        x, info = solve(A, b)
        results.append((relative_error(x, np.linalg.solve(A, b)), info.usable, info.converged))
    errors, usable, converged = map(np.array, zip(*results, strict=True))
    assert (usable & converged).sum() > 40 and (errors < 1e-4).sum() > 20
    assert (usable & (errors > 2e-2)).sum() <= most_wrong
    assert (~usable & (errors < 1e-4)).sum() <= 1


def test_an_unusable_answer_stays_so_as_a_start():
    A = spd(N, 1e8)
    for b in A @ np.ones(N), A @ random(N):
        x, info = jaxcg.cg(A, b, 0 * b)
        assert not info.usable and info.converged
        assert not jaxcg.cg(A, b, x)[1].usable
        assert jaxcg.cg(A, b, x, rtol=1e-5)[1].iterations == 0  # which only asks for the residual


def test_a_start_whose_residual_is_rounding_takes_no_step():
    A, x = spd(N, 10), random(N)
    assert jaxcg.cg(A, A @ x, x)[1].iterations == 0


@pytest.mark.parametrize("start", ["x0", "WarmStart", "block_cg", "gmres"])
@pytest.mark.essential
def test_small_steps_far_from_zero_add_up(start):
    A = jaxcg.sparse(scipy.sparse.eye(256) + 0.5 * scipy.sparse.kronsum(*[free_ends(16)] * 2))
    source = np.float32(2e-3) * np.linspace(0, 1, 256, dtype="f")

    def step(carry, _):
        u, warm = carry
        if start == "block_cg":
            return (jaxcg.block_cg(A, (u + source)[:, None], u[:, None])[0][:, 0], warm), None
        solver, x0 = jaxcg.gmres if start == "gmres" else jaxcg.cg, None if warm else u
        u, info = solver(A, u + source, x0, warm_start=warm)
        return (u, info.warm_start), None

    u = jnp.full(256, 300.0)
    warm = jaxcg.WarmStart(u) if start == "WarmStart" else None
    u = lax.scan(step, (u, warm), length=1000)[0][0]
    assert np.mean(u - 300) == pytest.approx(1, abs=0.015)


def test_rounded_entries_show_behind_an_exact_diagonal():
    K = scipy.sparse.kronsum(free_ends(64), 1e-3 * laplacian(64))
    scales = scipy.sparse.diags_array(K.diagonal() ** -0.5)
    A, b = (scales @ K @ scales).tocsr(), np.ones(64**2)
    (x, info), (_, other) = (jaxcg.cg(jaxcg.sparse(v * A), b) for v in (1, 1.1))
    assert relative_error(x, scipy.sparse.linalg.spsolve(A, b)) > 1e-2
    assert not info.usable and 0.5 < info.error_estimate / other.error_estimate < 2
    assert "Rounding the entries" in info.message


def test_an_energy_that_cancels_is_no_sign_of_rounded_entries():
    A, b = np.diag(0.3 * (-1.0) ** np.arange(N)), np.ones(N)
    assert jaxcg.minres(A, b)[1].usable and jaxcg.gmres(A, b)[1].usable


def test_a_residual_that_ran_away_leaves_the_start():
    x, info = jaxcg.cg(free_ends(N).toarray() * 0.7, 1 + random(N))
    assert info.status == Status.NOT_POSITIVE_DEFINITE and abs(x).max() < 1e5


@pytest.mark.essential
def test_thorough_corrects_a_pinned_pressure_and_its_gradient():
    """In a lid-driven cavity the pressures' constant is then a mode that a small residual hides."""
    A, b, _ = cavity(32, 1.0, pinned=True)
    exact = scipy.sparse.linalg.spsolve(A, b)
    M = jaxcg.precond.block_jacobi(A, definite="absolute")  # `schur` would not hide the mode
    operator, b = jaxcg.sparse(A), b.astype("f")
    errors = {}
    for verify in "estimate", "thorough":
        solve = functools.partial(jaxcg.minres, operator, M=M, verify=verify)
        x, pull, info = jax.vjp(solve, b, has_aux=True)
        errors[verify] = [relative_error(v, exact) for v in (x, *pull(b))]
    assert info.usable and max(errors["thorough"]) < 1e-2 < min(errors["estimate"])
    assert info.residual_norm == pytest.approx(np.linalg.norm(b - operator @ x), 1e-2)


@pytest.mark.parametrize(
    "form", [jnp.asarray, lambda A: lambda v: A @ v], ids=["matrix", "function"]
)
def test_thorough_finds_a_mode_that_b_hides(form):
    A = with_spectrum(np.linspace(1, 1e7, N))
    b = A @ random(N)
    x, info = jaxcg.cg(form(A.astype("f")), b)
    assert info.usable and relative_error(x, random(N)) > 2e-2
    assert not jaxcg.cg(form(A.astype("f")), b, verify="thorough")[1].usable


def test_thorough_knows_a_free_constant_and_names_any_other_null_space():
    A, b = scipy.sparse.kronsum(*[free_ends(10)] * 2).toarray(), random(N)
    x, info = jaxcg.cg(A, b - b.mean(), verify="thorough")
    assert info.usable and relative_error(x, np.linalg.pinv(A) @ b) < 1e-4
    A = with_spectrum(np.arange(N) // 10.0)
    _, info = jaxcg.cg(A, A @ b, verify="thorough")
    assert info.converged and not info.usable and "may be singular" in info.message


@pytest.mark.parametrize("shape", [(100, 5, 5), (60, 20, 20), (20, 60, 20), (60, 20, 9)])
def test_thorough_takes_least_squares_of_any_shape_and_rank(shape):
    rows, columns, rank = shape
    A, b = random((rows, rank)) @ random((rank, columns), seed=1), random(rows)
    x, info = jaxcg.lstsq(A, b, verify="thorough")
    assert info.usable and relative_error(x, np.linalg.pinv(A, 1e-9) @ b) < 1e-3


def test_thorough_leaves_a_failure_and_a_zero_as_they_are():
    A, b = spd(N), random(N)
    solve = jax.vmap(lambda b, cap: jaxcg.cg(A, b, maxiter=cap, verify="thorough"))
    X, info = solve(np.stack([b, b, 0 * b, b * np.nan]), np.array([999, 3, 999, 999]))
    assert info.usable.tolist() == [True, False, True, False] and np.isfinite(X).all()
    assert info.status.tolist() == [0, Status.MAX_ITERATIONS, 0, Status.NON_FINITE]
    assert relative_error(X[1], jaxcg.cg(A, b, maxiter=3)[0]) < 1e-5
    x, info = jaxcg.cg(-A, b, verify="thorough")
    assert info.usable and relative_error(-x, X[0]) < 1e-4
