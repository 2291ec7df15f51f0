"""Bad arguments raise while tracing, with a message that names them."""

import jax
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from tests.problems import every_solver, random, spd

A, b = np.eye(3), np.ones(3)

MISTAKES = [
    ({"A": b, "b": A}, ValueError, "`A` must be a matrix.*comes first"),
    ({"A": np.ones((2, 3, 3))}, ValueError, "`A`.*vmap"),
    ({"A": np.ones((3, 2))}, ValueError, r"`A` must be square.*\(3, 2\).*lstsq"),
    ({"A": "matrix.mtx"}, TypeError, "`A`.*got str"),
    ({"A": lambda v: v[:2]}, ValueError, r"`A\(x\)`.*float64\[3\].*float64\[2\]"),
    ({"A": lambda v: (v, v)}, ValueError, r"`A\(x\)`.*structure"),
    ({"A": lambda v: None}, ValueError, r"`A\(x\)`.*None"),
    ({"A": lambda v: np.dot(A, v)}, TypeError, "`A` must be traceable"),
    ({"A": scipy.sparse.linalg.aslinearoperator(A)}, TypeError, "LinearOperator"),
    ({"A": lambda v: np.eye(4) @ v}, TypeError, r"function `A` on float64\[3\]"),
    ({"b": np.ones(4)}, ValueError, r"`b`.*\(3,\).*float64\[4\]"),
    ({"b": {"u": b}}, ValueError, "`b` must be one array.*as a function"),
    ({"b": (b, jaxcg.Info(0, 0, 0))}, TypeError, "`b`.*Unpack"),
    ({"b": None}, ValueError, "`b`.*None"),
    ({"b": np.array(["a", "b", "c"])}, TypeError, "`b`.*numbers"),
    ({"x0": np.ones((3, 1))}, ValueError, r"`x0`.*float64\[3,\s1\]"),
    ({"x0": 1j * b}, TypeError, "`x0` must be real"),
    ({"M": np.eye(2)}, ValueError, r"`M` has shape \(2, 2\)"),
    ({"M": b}, ValueError, "`M`.*diagonal"),
    ({"M": lambda v: v[:2]}, ValueError, r"`M\(r\)`"),
    ({"M": jaxcg.precond.jacobi}, TypeError, "`M`.*Build a preconditioner first"),
    ({"M": 1j * A}, TypeError, r"`M\(r\)` must be real"),
    ({"rtol": -1.0}, ValueError, "`rtol`.*-1"),
    ({"rtol": np.nan}, ValueError, "`rtol`.*nan"),
    ({"rtol": "tight"}, TypeError, "`rtol`.*tight"),
    ({"atol": b}, ValueError, "`atol` must be a scalar"),
    ({"tol": 1e-3, "rtol": 1e-4}, TypeError, "`tol`.*`rtol`"),
    ({"maxiter": 2.5}, TypeError, "`maxiter`.*2.5"),
    ({"derivative_maxiter": -1}, ValueError, "`derivative_maxiter`"),
    ({"history": "all"}, ValueError, "`history`.*'full'.*'all'"),
    ({"on_failure": "throw"}, ValueError, "`on_failure`.*'raise'.*'throw'"),
]


@every_solver
@pytest.mark.parametrize(("change", "error", "text"), MISTAKES)
def test_a_mistake_is_named(solver, change, error, text):
    with pytest.raises(error, match=text):
        solver(**{"A": A, "b": b, **change})


def test_a_factorisation_of_scipys_is_no_preconditioner():
    with pytest.raises(TypeError, match="`M` must be traceable"):
        jaxcg.cg(A, b, M=scipy.sparse.linalg.splu(scipy.sparse.csc_array(A)).solve)


def test_an_option_in_the_place_of_another_argument_is_not_ignored():
    with pytest.raises(TypeError, match="rank=20"):
        jaxcg.precond.nystrom(A, 2)
    with pytest.raises(TypeError, match="method='dai-yuan'"):
        jaxcg.minimize(lambda x: x @ x, b, "dai-yuan")


@pytest.mark.parametrize("solver", [jaxcg.cg, jaxcg.lstsq])
def test_a_residual_function_in_place_of_a_product_is_no_success(solver):
    _, info = solver(lambda v: 2 * v - b, 0 * b)
    assert not info.converged and not info.usable and "constant terms" in info.message


def test_an_unknown_variant_is_named():
    with pytest.raises(ValueError, match="`variant`.*'standard'.*'fast'"):
        jaxcg.cg(A, b, variant="fast")


def test_a_dtype_is_no_low_precision_copy():
    with pytest.raises(TypeError, match="astype"):
        jaxcg.cg(A, b, low_precision=np.float32)


def test_a_list_serves_a_function_of_an_array_and_info_compares_as_scipys():
    x, info = jaxcg.cg(lambda v: 2 * v, [2, 4])
    assert x.tolist() == [1, 2] and info == 0 and jaxcg.cg(-A, b)[1] != 0


def test_a_history_needs_a_static_cap():
    with pytest.raises(TypeError, match="`maxiter`.*history"):
        jax.jit(lambda cap: jaxcg.cg(A, b, maxiter=cap, history=True))(5)


def test_a_history_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="GiB.*Lower `maxiter`"):
        jaxcg.cg(lambda v: v, np.ones(1_000_000), history="full")


def test_the_advice_on_a_stall_fits_the_dtype_and_the_verdict():
    for dtype in np.float32, np.float64:
        info = jaxcg.cg(spd().astype(dtype), random(20).astype(dtype), rtol=1e-20)[1]
        assert info.status == jaxcg.Status.STAGNATED and info.usable
        assert ("float64" in info.message) == (dtype == np.float32)
        assert "loosen `rtol`" in info.message and "null_space" not in info.message
