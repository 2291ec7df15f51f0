"""`lstsq` gives the pseudo-inverse's answer and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads

import jaxcg
from jaxcg import Status
from tests.problems import (
    DTYPES,
    OPERATORS,
    TRACEABLE,
    both_derivatives,
    poisson,
    random,
    relative_error,
    rtol_for,
)
from tests.rules import twice

SHAPES = {"tall": (14, 6), "square": (7, 7), "wide": (6, 14)}
every_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def matrix(shape, dtype=np.float64, condition=5):
    U, _, Vh = np.linalg.svd(random(shape, dtype, seed=7), full_matrices=False)
    return ((U * np.geomspace(1, condition, min(shape))) @ Vh).astype(dtype)


@jax.jit
def dense_answer(A, b, damp=0.0):
    rows, columns = A.shape
    ridge = jnp.asarray(damp**2).astype(A.dtype) * jnp.eye(min(A.shape), dtype=A.dtype)
    if rows < columns:
        return A.conj().T @ jnp.linalg.solve(A @ A.conj().T + ridge, b)
    return jnp.linalg.solve(A.conj().T @ A + ridge, A.conj().T @ b)


@pytest.mark.parametrize(
    ("kind", "shape", "dtype"),
    [
        (kind, shape, DTYPES[(i + j) % 4])
        for i, kind in enumerate(OPERATORS)
        for j, shape in enumerate(SHAPES.values())
        if kind == "dense" or i % 3 == j
    ],
)
def test_the_answer_is_numpys_for_every_operator(kind, shape, dtype):
    A, b, rtol = matrix(shape, dtype), random(shape[0], dtype), rtol_for(dtype)
    x, info = jaxcg.lstsq(OPERATORS[kind](A), b, np.zeros(shape[1], dtype), rtol=rtol)
    assert info.converged and x.dtype == dtype
    assert relative_error(x, np.linalg.lstsq(A, b)[0]) < 25 * rtol
    normal_residual = np.linalg.norm(A.conj().T @ (b - A @ np.asarray(x)))
    assert abs(float(info.residual_norm) - normal_residual) < 200 * np.finfo(dtype).eps


@every_shape
@pytest.mark.parametrize("damp", [0.0, 0.7])
def test_a_start_and_a_preconditioner_do_not_change_the_answer(shape, damp):
    A, b = matrix(shape) * np.geomspace(1, 10, shape[1]), random(shape[0])
    M = np.diag(1 / ((A**2).sum(axis=0) + damp**2))
    x, info = jaxcg.lstsq(A, b, random(shape[1], seed=3), damp=damp, M=M, rtol=1e-13)
    assert info.converged
    assert relative_error(x, dense_answer(A, b, damp)) < 1e-9


def test_the_inverse_of_the_normal_matrix_solves_in_one_step():
    A = 100 * matrix((14, 6))
    assert jaxcg.lstsq(A, random(14), M=np.linalg.inv(A.T @ A))[1].iterations == 1


@pytest.mark.parametrize("rtol", [1e-12, 0])
@every_shape
def test_a_rank_deficient_inconsistent_system_gets_the_minimum_norm(shape, rtol):
    A, b = random((shape[0], 3)) @ random((3, shape[1]), seed=1), random(shape[0], seed=2)
    x, info = jaxcg.lstsq(A, b, rtol=rtol, on_failure="raise" if rtol else "ignore")
    assert info.iterations < 30
    assert relative_error(x, np.linalg.pinv(A) @ b) < 1e-10
    jacobian = jax.jacrev(lambda b: jaxcg.lstsq(A, b, rtol=rtol)[0])(b)
    assert relative_error(jacobian, np.linalg.pinv(A)) < 1e-10


@pytest.mark.parametrize(
    ("shape", "kind", "dtype", "damp"),
    [
        *((shape, "dense", np.complex128, 0.0) for shape in SHAPES.values()),
        (SHAPES["wide"], "function", np.float64, 0.6),
        (SHAPES["tall"], "function", np.float64, 0.6),
        (SHAPES["square"], "with_values", np.float64, 0.0),
    ],
)
@pytest.mark.essential
def test_derivatives_are_those_of_the_pseudo_inverse(shape, kind, dtype, damp):
    point = matrix(shape, dtype), random(shape[0], dtype), damp
    tangents = random(shape, dtype, seed=2), random(shape[0], dtype, seed=3), 1.0

    def ours(A, b, damp):
        x0 = np.ones(shape[1], dtype)
        return jaxcg.lstsq(TRACEABLE[kind](A), b, x0, damp=damp, rtol=1e-13, on_failure="nan")[0]

    def derivatives(solve):
        tangent, cotangents = both_derivatives(solve, point, tangents, random(shape[1], dtype, 4))
        return tangent, *cotangents

    found, expected = jax.jit(lambda: (derivatives(ours), derivatives(dense_answer)))()
    for leaf, model in zip(found, expected, strict=True):
        np.testing.assert_allclose(leaf, model, atol=1e-10)


@pytest.mark.parametrize("shape", [(4, 2), (2, 4)])
def test_second_derivatives_match_finite_differences(shape):
    gradient = jax.grad(lambda A, b: jnp.sin(jaxcg.lstsq(A, b, rtol=1e-14)[0]).sum(), (0, 1))
    check_grads(jax.jit(gradient), (matrix(shape), random(shape[0])), order=1)


@every_shape
def test_it_can_be_transposed_and_batched(shape):
    A, c = matrix(shape), random((3, shape[1]))
    transposed = jax.linear_transpose(lambda b: jaxcg.lstsq(A, b, rtol=1e-12)[0], random(shape[0]))
    assert relative_error(jax.vmap(transposed)(c)[0], c @ np.linalg.pinv(A)) < 1e-10


def test_small_cases_with_known_answers():
    A, b = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2, 3])
    np.testing.assert_allclose(jaxcg.lstsq(A, b)[0], [1, 2])
    np.testing.assert_allclose(jaxcg.lstsq(lambda v: A @ v, b, np.zeros(2))[0], [1, 2])
    np.testing.assert_allclose(jaxcg.lstsq(lambda v: A[:2] @ v, b[:2])[0], [1, 2])
    with pytest.raises(ValueError, match="Pass `x0`"):
        jaxcg.lstsq(lambda v: A @ v, b)
    e = np.array([1.0, 0])
    found = jax.value_and_grad(lambda t: jaxcg.lstsq(jnp.array([[t], [1.0]]), e)[0][0])(2.0)
    np.testing.assert_allclose(found, [0.4, -0.12])
    gradient = jax.grad(lambda A: jaxcg.lstsq(A, e)[0].sum())(np.eye(2))
    np.testing.assert_allclose(gradient, [[-1, 0], [-1, 0]])


def test_the_unknown_and_the_data_may_be_different_trees():
    t = np.linspace(0, 1, 5)
    b = (3 * t + 1, np.array(4.0))
    x, _ = jaxcg.lstsq(lambda p: (p["a"] * t + p["c"], p["a"] + p["c"]), b, {"a": 0.0, "c": 0})
    np.testing.assert_allclose([x["a"], x["c"]], [3, 1])


@every_shape
def test_scaling_a_or_b_scales_the_answer_in_float32(shape):
    A, b = matrix(shape, np.float32), random(shape[0], np.float32)
    for of_A, of_b in [(1, 1e-25), (1, 1e25), (1e-20, 1), (1e20, 1), (1e20, 1e20), (1e-20, 1e-20)]:
        x, info = jaxcg.lstsq(of_A * A, of_b * b, damp=of_A / 2)
        assert info.converged and np.isfinite(info.residual_norm)
        assert relative_error(x, of_b / of_A * np.asarray(dense_answer(A, b, 0.5), float)) < 3e-4


def test_a_banded_matrix_that_is_not_symmetric_is_solved_under_jit():
    A, b = poisson(6) + scipy.sparse.eye_array(36, k=1), random(36)
    x, _ = jax.jit(lambda op: jaxcg.lstsq(op, b, rtol=1e-12))(jaxcg.sparse(A))
    assert relative_error(x, np.linalg.solve(A.toarray(), b)) < 1e-9


@pytest.mark.nans
def test_statuses():
    A, b = matrix((14, 6)), random(14)
    cases = {
        Status.CONVERGED: jaxcg.lstsq(0 * A, b),
        Status.MAX_ITERATIONS: jaxcg.lstsq(A, b, maxiter=1),
        Status.STAGNATED: jaxcg.lstsq(A, b, rtol=0),
        Status.NON_FINITE: jaxcg.lstsq(A, np.nan * b),
        Status.BAD_PRECONDITIONER: jaxcg.lstsq(A, b, M=-np.eye(6)),
    }
    for status, (x, info) in cases.items():
        assert info.status == status and np.isfinite(x).all() and "lstsq" not in info.message
    with pytest.raises(ValueError, match="`damp`"):
        jaxcg.lstsq(A, b, damp=-1)


@pytest.mark.parametrize("M", [None, np.diag(np.arange(1.0, 7))], ids=["plain", "preconditioned"])
def test_the_history_is_cgs_on_the_normal_equations(M):
    A, b = 300 * matrix((14, 6)), random(14)
    found = jaxcg.lstsq(A, b, damp=20.0, M=M, maxiter=3, history="full")[1].history
    expected = jaxcg.cg(A.T @ A + 400 * np.eye(6), A.T @ b, M=M, maxiter=3, history="full")[
        1
    ].history
    for leaf, model in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert relative_error(leaf, model) < 1e-11


@pytest.mark.defaults
@pytest.mark.parametrize("shape", [(5, 2), (300, 40), (20_000, 3)])
def test_a_residual_is_fitted_by_zero(shape):
    for seed in range(8):
        A, b = random(shape, np.float32, seed), random(shape[0], np.float32, seed + 9)
        residual = b - A @ np.linalg.lstsq(A.astype(float), b)[0]
        x, info = jaxcg.lstsq(A, residual.astype(np.float32), on_failure="nan")
        assert info.converged and np.abs(x).max() < 1e-5


@pytest.mark.defaults
@pytest.mark.parametrize(
    "function", [jnp.sin, jax.nn.relu, lambda v: v * v, lambda v: twice(v) ** 2, lambda v: v + 1]
)
def test_lstsq_names_a_nonlinear_function(function):
    with pytest.raises(TypeError, match="nonlinear"):
        jaxcg.lstsq(function, jnp.ones(2))


def test_the_jacobian_of_a_model_with_a_loop_is_linear():
    W, p, b = matrix((14, 6)) / 9, random(6), random(14)

    def model(p):
        return jnp.tanh(jax.lax.fori_loop(0, 1, lambda _, h: h + W @ p, jnp.zeros(14)))

    x, _ = jaxcg.lstsq(lambda v: jax.jvp(model, (p,), (v,))[1], b, np.zeros(6), rtol=1e-12)
    assert relative_error(x, np.linalg.lstsq(W / np.cosh(W @ p)[:, None] ** 2, b)[0]) < 1e-9


@pytest.mark.defaults
@pytest.mark.parametrize("verify", ["none", "estimate"])
def test_a_wide_systems_gradient_does_not_square_its_condition_number(verify):
    U, W = (np.linalg.qr(random((rows, 12), seed=rows))[0] for rows in (12, 40))
    A, b, c = (U * np.logspace(0, -2.5, 12)) @ W.T, random(12), random(40)
    slope = jax.grad(lambda b: jaxcg.lstsq(A, b, verify=verify)[0] @ c)(b)
    assert relative_error(slope, np.linalg.pinv(A).T @ c) < 1e-3
