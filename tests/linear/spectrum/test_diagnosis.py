"""`diagnose`, and what a history tells, against dense eigenvalues and true errors."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import energy_errors, poisson, random, spd, with_spectrum


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1), (np.complex64, 1e-20)])
@pytest.mark.essential
def test_a_good_matrix_gets_its_spectrum_and_its_iterations(dtype, scale):
    A, b = scale * spd(80, 300, dtype), random(80, dtype)
    report = jaxcg.diagnose(A, rtol=1e-4)
    ends = [report.smallest_eigenvalue, report.largest_eigenvalue]
    np.testing.assert_allclose(ends, [scale, 300 * scale], rtol=1e-3)
    np.testing.assert_allclose(report.attainable_accuracy, 300 * np.finfo(dtype).eps, rtol=1e-2)
    assert report.symmetry_defect < 10 * np.finfo(dtype).eps and report.negative_curvature is None
    assert abs(report.expected_iterations / int(jaxcg.cg(A, b, rtol=1e-4)[1].iterations) - 1) < 0.2
    assert "estimates" in str(report) and "No fault" in str(report)


def test_with_a_preconditioner_the_spectrum_is_that_of_the_product():
    A, M = spd(condition=1e3), spd(condition=40, seed=2)
    report = jaxcg.diagnose(
        lambda v: {"u": A @ v["u"]}, {"u": np.ones(20)}, M=lambda v: {"u": M @ v["u"]}
    )
    values = np.linalg.eigvals(M @ A).real
    np.testing.assert_allclose(report.condition_number, values.max() / values.min(), rtol=1e-6)
    assert "makes matters worse" in str(report)


def test_a_quadratic_form_sees_the_symmetric_part():
    report = jaxcg.diagnose([[3, 1], [3, 6]])
    ends = [report.smallest_eigenvalue, report.largest_eigenvalue]
    np.testing.assert_allclose(ends, np.linalg.eigvalsh([[3, 2], [2, 6]]))
    assert 0.5 < report.symmetry_defect / (8 / 55) ** 0.5 < 2 and "lstsq" in report.advice[0]


@pytest.mark.parametrize("A", [np.array([[1.0, 2], [2, 1]]), with_spectrum([-1, *range(1, 99)])])
def test_negative_curvature_comes_with_its_direction(A):
    report = jaxcg.diagnose(A)
    v = np.asarray(report.negative_curvature)
    np.testing.assert_allclose([v @ A @ v, v @ v, report.smallest_eigenvalue], [-1, 1, -1])
    assert report.expected_iterations is None and "indefinite" in report.advice[0]


@pytest.mark.nans
@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"A": -spd()}, "negative definite"),
        ({"A": with_spectrum(range(20))}, "singular"),
        ({"A": np.zeros((20, 20))}, "singular"),
        ({"A": np.nan * spd()}, "NaN"),
        ({"A": spd(), "M": with_spectrum(np.arange(20) - 0.5)}, "M is not"),
        ({"A": np.diag([1.0, 5, 20]), "M": np.diag([1.0, 1, 0])}, "M is not"),
        ({"A": lambda v: 2 * v + 1, "b": np.ones(20)}, "not linear"),
        ({"A": spd(condition=1e4, dtype=np.float32)}, "out of reach"),
        ({"A": poisson(60)}, "preconditioner"),
    ],
)
def test_each_fault_gets_its_advice(arguments, text):
    assert text in jaxcg.diagnose(**arguments).advice[0]


def test_a_function_needs_a_vector():
    with pytest.raises(TypeError, match="`b` must be given"):
        jaxcg.diagnose(jnp.negative)


def test_the_tridiagonal_is_the_matrix_in_the_basis_of_residuals():
    A = spd()
    info = jaxcg.cg(A, random(20), maxiter=6, history="full")[1]
    r = np.asarray(info.history.residuals)[:6]
    V = r * ((-1) ** np.arange(6) / np.linalg.norm(r, axis=1))[:, None]
    diagonal, beside = jaxcg.lanczos_tridiagonal(info)
    T = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    np.testing.assert_allclose(T, V @ A @ V.T, atol=1e-10)


def test_ritz_values_reach_the_eigenvalues_of_the_preconditioned_matrix():
    A, M = spd(6), spd(6, 2, seed=3)
    info = jaxcg.cg(A, random(6), M=M, maxiter=6, history=True)[1]
    np.testing.assert_allclose(jaxcg.ritz_values(info), np.sort(np.linalg.eigvals(M @ A).real))
    assert len(jaxcg.ritz_values(jaxcg.cg(A, np.zeros(6), M=M, maxiter=6, history=True)[1])) == 0


@pytest.mark.parametrize("M", [None, spd(60, 3, seed=3)], ids=["plain", "preconditioned"])
@pytest.mark.essential
def test_error_estimates_bound_the_true_error_closely_from_below(M):
    A, b = spd(60, 1e3), 1e7 * random(60)
    info = jaxcg.cg(A, b, M=M, rtol=1e-9, history="full")[1]
    true = energy_errors(A, b, info.history.iterates[: info.iterations])
    ratios = jaxcg.error_estimates(info) / true
    assert ratios.max() < 1.001 and ratios[:-15].min() > 0.9 and ratios.min() > 0.1


def test_an_unsuitable_info_is_refused():
    with pytest.raises(ValueError, match="history=True"):
        jaxcg.ritz_values(jaxcg.cg(spd(), random(20))[1])
    with pytest.raises(ValueError, match="CG recurrence"):
        jaxcg.ritz_values(jaxcg.steepest_descent(spd(), random(20), history=True)[1])


@pytest.mark.parametrize("solver", [jaxcg.gmres, jaxcg.minres])
def test_error_estimates_need_a_method_with_an_energy(solver):
    with pytest.raises(ValueError, match="`info` must come from a solver for a definite A"):
        jaxcg.error_estimates(solver(spd(), random(20), history=True, maxiter=2)[1])
