"""Block and shifted CG. The tables in `problems.py` put them through the shared properties too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcg
from jaxcg import Status
from tests.problems import random, relative_error, smooth_kernel, spd, with_spectrum

N = 120
A = spd(N, 1e4)


def residuals(A, X, B):
    return np.linalg.norm(B - A @ np.asarray(X), axis=0)


def solve_block(B, A=A, **options):
    return jaxcg.block_cg(A, B, rtol=1e-9, **options)


@pytest.mark.parametrize(
    "matrix",
    [smooth_kernel(N, 1e-9), np.diag(np.append(np.linspace(1, 2, N - 3), [1e3, 1e7, 1e12]))],
    ids=["kernel", "outliers"],
)
def test_a_block_takes_no_more_steps_than_cg_at_a_huge_condition_number(matrix):
    B = random((N, 6))
    info, alone = jaxcg.block_cg(matrix, B, rtol=1e-4)[1], jaxcg.cg(matrix, B[:, 0], rtol=1e-4)[1]
    assert info.converged.all() and info.iterations.max() <= alone.iterations


@pytest.mark.essential
def test_a_block_ends_within_twice_n_over_k_steps():
    B = random((N, 8))
    X, info = solve_block(B)
    assert info.converged.all() and info.iterations.max() <= 2 * N // 8
    np.testing.assert_allclose(info.residual_norm, residuals(A, X, B), atol=1e-11)
    assert relative_error(X, np.linalg.solve(A, B)) < 1e-7


@pytest.mark.parametrize(
    "awkward",
    [
        lambda B: B[:, 0],
        lambda B: B[:, 0] + 1e-9 * B[:, 1] ** 2,
        lambda B: 0 * B[:, 0],
        lambda B: 1e-150 * B[:, 7],
        lambda B: np.linalg.eigh(A)[1][:, -1],
        lambda B: A @ A @ B[:, 0],
    ],
    ids=["equal", "nearly equal", "zero", "tiny", "eigenvector", "in the Krylov space"],
)
def test_an_awkward_column_is_solved_and_slows_no_other(awkward):
    B = random((N, 8))
    B[:, 7] = awkward(B)
    X, info = solve_block(B)
    scales = np.maximum(abs(B).max(axis=0), 1e-300)
    assert (
        residuals(A, np.asarray(X) / scales, B / scales)
        <= 1e-9 * np.linalg.norm(B / scales, axis=0)
    ).all()
    assert info.converged.all() and info.iterations.max() <= 2 * N // 7


@pytest.mark.nans
def test_a_nan_stays_in_its_column():
    B = random((N, 8))
    B[3, 2] = np.nan
    X, info = solve_block(B)
    assert info.status.tolist() == [0, 0, Status.NON_FINITE, 0, 0, 0, 0, 0]
    assert np.isfinite(X).all() and "7 CONVERGED, 1 NON_FINITE" in info.message


@pytest.mark.parametrize("eigenvalue", [-1.0, 0.0])
def test_a_column_that_meets_a_bad_eigenvalue_says_so(eigenvalue):
    matrix, B = np.diag(np.append(np.linspace(1, 9, N - 1), eigenvalue)), random((N, 8))
    B[-1, 1:] = 0
    X, info = solve_block(B, matrix)
    # Shared directions carry a negative eigenvector into the other columns, but not a null one.
    others = Status.NOT_POSITIVE_DEFINITE if eigenvalue else Status.CONVERGED
    assert info.status.tolist() == [Status.NOT_POSITIVE_DEFINITE] + 7 * [others]
    assert np.isfinite(X).all() and info.iterations.max() < 2 * N


def test_unit_columns_beside_one_of_ones_all_meet_the_tolerance():
    matrix, B = np.diag(np.arange(1.0, 101)), np.eye(100)
    B[:, -1] = 1
    X, info = solve_block(B, matrix)
    assert info.converged.all() and (residuals(matrix, X, B) < 1e-9).all()


def test_a_complex_block_with_more_columns_than_rows():
    matrix, B = spd(5, dtype=np.complex64), random((5, 12), np.complex64)
    X, info = jaxcg.block_cg(matrix, B, M=jaxcg.precond.jacobi(matrix), rtol=1e-4)
    assert info.converged.all() and info.iterations.max() <= 2
    assert relative_error(X, np.linalg.solve(matrix, B)) < 1e-4


def test_a_block_step_minimises_the_error_over_the_block_krylov_space():
    matrix, B, X0 = spd(), random((20, 3)), random((20, 3), seed=5)
    X, info = jaxcg.block_cg(matrix, B, X0, maxiter=2, history="full")
    R = B - matrix @ X0
    space = np.hstack([R, matrix @ R])
    assert (
        relative_error(X, X0 + space @ np.linalg.solve(space.T @ matrix @ space, space.T @ R))
        < 1e-10
    )
    assert (np.asarray(info.status) == Status.MAX_ITERATIONS).all()
    np.testing.assert_allclose(info.history.iterates[:, 2], X.T)
    first = np.asarray(info.history.iterates[:, 1]).T
    np.testing.assert_allclose(info.history.residual_norms[:, 1], residuals(matrix, first, B))


@pytest.mark.essential
def test_shifts_in_any_order_cost_the_products_of_the_hardest():
    shifts, b, widths = np.array([30.0, 0.5, 1e12, 1000.0, 0.5]), random(N), []

    def product(v):
        jax.debug.callback(lambda v: widths.append(1), v)
        return jnp.asarray(A) @ v

    X, info = jax.block_until_ready(jaxcg.shifted_cg(product, b, shifts, rtol=1e-8))
    jax.effects_barrier()
    alone = jaxcg.cg(A + 0.5 * np.eye(N), b, rtol=1e-8)[1].iterations
    assert info.converged.all() and len(widths) - len(shifts) <= 1.1 * int(alone)
    assert info.iterations[2] < info.iterations[3] < info.iterations[0] < info.iterations[1]
    for x, shift in zip(X, shifts, strict=True):
        assert relative_error(A @ x + shift * x, b) <= 1e-8


def test_each_shift_has_the_history_of_its_own_cg():
    matrix, b, options = spd(), random(20), {"maxiter": 6, "history": "full"}
    _, info = jaxcg.shifted_cg(matrix, b, [0.0, 3.0], **options)
    expected = jaxcg.cg(matrix + 3 * np.eye(20), b, **options)[1].history
    for name in ("residual_norms", "alphas", "betas", "step_norms", "iterates", "directions"):
        found = getattr(info.history, name)[1]
        assert relative_error(found[:5], getattr(expected, name)[:5]) < 1e-10, name


@pytest.mark.nans
def test_a_bad_shift_fails_alone():
    matrix, b = with_spectrum(np.linspace(-2, 5, 20)), random(20)
    X, info = jaxcg.shifted_cg(matrix, b, [3.0, 0.0, np.nan, 2.5], rtol=1e-10)
    assert info.status.tolist() == [0, Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE, 0]
    assert relative_error(X[3], np.linalg.solve(matrix + 2.5 * np.eye(20), b)) < 1e-8


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_shifts(mode):
    matrix, b, shifts = spd(6), random(6), jnp.array([2.0, 0.1, 7.0])
    found = np.asarray(
        jax.jit(mode(lambda s: jaxcg.shifted_cg(matrix, b, s, rtol=1e-12)[0]))(shifts)
    )
    for i, shift in enumerate(shifts.tolist()):
        inverse = np.linalg.inv(matrix + shift * np.eye(6))
        assert relative_error(found[i], np.outer(-inverse @ inverse @ b, np.eye(3)[i])) < 1e-9


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: jaxcg.block_cg(A, np.ones(N)), ValueError, r"shape \(n, k\)"),
        (lambda: jaxcg.block_cg(A, np.ones((3, N))), ValueError, "`B` must"),
        (lambda: jaxcg.block_cg(A, np.ones((N, 0))), ValueError, "k ≥ 1"),
        (lambda: jaxcg.block_cg(A, np.ones((N, 2)), np.ones(N)), ValueError, "`X0`"),
        (lambda: jaxcg.block_cg(lambda v: v, (np.eye(2), np.eye(3))), ValueError, "last axis"),
        (lambda: jaxcg.shifted_cg(A, np.ones(N), 1.0), ValueError, r"shape \(k,\)"),
        (lambda: jaxcg.shifted_cg(A, np.ones(N), [1j]), TypeError, "must be real"),
    ],
)
def test_wrong_arguments_are_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.mark.defaults
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_nan_member_spoils_no_other_derivative(jacobian):
    d, B, shifts = np.array([1.0, 2]), np.array([[1, np.nan], [1, 1]]), np.array([1, np.nan])

    def block(t, B):
        return jaxcg.block_cg(t * np.diag(d), B)[0].sum(axis=0)

    def shifted(t, shifts):
        return jaxcg.shifted_cg(t * np.diag(d), np.ones(2), shifts)[0].sum(axis=1)

    in_t, in_B = map(np.asarray, jax.jit(jacobian(block, (0, 1)))(1.0, B))
    np.testing.assert_allclose([*in_t, *in_B[0, :, 0]], [-1.5, np.nan, 1, 0.5], rtol=1e-5)
    in_t, in_shifts = map(np.asarray, jax.jit(jacobian(shifted, (0, 1)))(1.0, shifts))
    np.testing.assert_allclose([*in_t, in_shifts[0, 0]], [-17 / 36, np.nan, -13 / 36], rtol=1e-5)
    assert np.isnan(in_B[1, :, 1]).all() and np.isnan(in_shifts[1, 1])


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_derivative_over_many_shifts_shares_its_work(kind):
    A, b, shifts = spd(120, 1e3, complex), random(120, complex), np.geomspace(100, 0.01, 19)
    operator = A if kind == "dense" else scipy.sparse.csr_array(A)
    inverses = np.linalg.inv(A + shifts[:, None, None] * np.eye(120))

    def solve(b, monitor):
        return jaxcg.shifted_cg(operator, b, shifts, rtol=1e-10, monitor=monitor)

    _, pull, info = jax.vjp(solve, b, jaxcg.Monitor(), has_aux=True)
    for R in np.outer(random(19, complex), b), random((19, 120), complex):
        gradient, seen = pull(R)
        assert relative_error(gradient, np.einsum("ki,kij->j", R, inverses)) < 1e-8
        assert (seen.solves, seen.failures) == (19, 0)
    assert kind == "sparse" or seen.iterations < int(info.iterations.sum()) / 4
