"""The history of CG shows what the theory promises."""

import jax
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from tests.problems import (
    INDEFINITE,
    energy_errors,
    every_solver,
    off_diagonal,
    random,
    spd,
    with_spectrum,
)


@pytest.mark.parametrize("unit", [1, 3e-9])
@pytest.mark.essential
def test_the_worked_example_in_the_callers_units(unit):
    x, info = jaxcg.cg([[2, -1], [-1, 2]], [unit, 0], history="full")
    history = info.history
    np.testing.assert_allclose(history.alphas[:2], [1 / 2, 2 / 3])
    np.testing.assert_allclose(history.betas[0], 1 / 4)
    np.testing.assert_allclose(history.iterates[:3] / unit, [[0, 0], [1 / 2, 0], [2 / 3, 1 / 3]])
    np.testing.assert_allclose(history.residuals[:2] / unit, [[1, 0], [0, 1 / 2]], atol=1e-15)
    np.testing.assert_allclose(history.directions[:2] / unit, [[1, 0], [1 / 4, 1 / 2]])
    np.testing.assert_allclose(history.residual_norms[:3] / unit, [1, 1 / 2, 0], atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("seed", range(3))
def test_residuals_are_orthogonal_and_directions_conjugate_in_the_krylov_space(dtype, seed):
    A, b = spd(40, 20, dtype, seed), random(40, dtype, seed)
    history = jaxcg.cg(A, b, maxiter=6, history="full")[1].history
    r, p = np.asarray(history.residuals), np.asarray(history.directions)
    assert off_diagonal(r.conj() @ r.T) < 1e-11
    assert off_diagonal(p.conj() @ A @ p.T) < 1e-11
    krylov, _ = np.linalg.qr(np.stack([np.linalg.matrix_power(A, k) @ b for k in range(7)], 1))
    for vectors in (r, p):
        assert np.abs(np.tril(krylov.conj().T @ vectors.T, -1)).max() < 1e-9


@pytest.mark.parametrize("distinct", [1, 3, 6])
def test_it_takes_as_many_steps_as_there_are_distinct_eigenvalues(distinct):
    A = with_spectrum(np.resize(np.arange(1.0, distinct + 1), 30))
    assert jaxcg.cg(A, random(30), rtol=1e-10)[1].iterations == distinct


@pytest.mark.parametrize("condition", [4, 100, 1e4])
def test_the_error_obeys_the_chebyshev_bound(condition):
    A, b = with_spectrum(np.linspace(1, condition, 80)), random(80)
    errors = energy_errors(
        A, b, jaxcg.cg(A, b, rtol=0, maxiter=20, history="full")[1].history.iterates
    )
    rate = (condition**0.5 - 1) / (condition**0.5 + 1)
    assert np.all(errors <= 2 * rate ** np.arange(21) * errors[0])


def test_preconditioned_iterates_are_scipys():
    A, b, x0, M = spd(), random(20), random(20, seed=2), spd(condition=3, seed=7)
    theirs = [x0]
    scipy.sparse.linalg.cg(A, b, x0, maxiter=8, M=M, callback=lambda x: theirs.append(x.copy()))
    history = jaxcg.cg(A, b, x0, maxiter=8, M=M, history="full")[1].history
    np.testing.assert_allclose(history.iterates, theirs, atol=1e-11)


@every_solver
def test_a_history_is_consistent_and_changes_nothing(solver):
    A, b = spd(), {"u": 1e5 * random(20)}

    def solve(history):
        return solver(lambda v: {"u": A @ v["u"]}, b, maxiter=900, history=history)

    (x, plain), (_, short), (_, info) = solve(False), solve(True), solve("full")
    assert plain.history is None and short.history.iterates is None
    k, history = int(info.iterations), jax.tree.map(np.asarray, info.history)
    iterates, directions = history.iterates["u"], history.directions["u"]
    assert k == plain.iterations
    np.testing.assert_allclose(iterates[k], x["u"])
    if solver not in INDEFINITE.values():  # which record no directions
        steps = history.alphas[:k, None] * directions[:k]
        np.testing.assert_allclose(np.diff(iterates[: k + 1], axis=0), steps, atol=1e-8)
    residuals = b["u"] - iterates[: k + 1] @ A
    np.testing.assert_allclose(history.residuals["u"][: k + 1], residuals, atol=1e-7)
    norms = np.linalg.norm(residuals, axis=1)
    np.testing.assert_allclose(short.history.residual_norms[: k + 1], norms, atol=1e-7)
    assert not history.residual_norms[k + 1 :].any() and not history.alphas[k:].any()
