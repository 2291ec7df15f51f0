"""Every solver finds the dense solution, for every kind of A, M and b."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.problems import (
    OPERATORS,
    TRACEABLE,
    every_solver,
    every_solver_and_family,
    laplacian,
    random,
    relative_error,
    rtol_for,
    spd,
    table,
)


@table(OPERATORS)
@pytest.mark.essential
def test_the_answer_meets_the_tolerance_it_reports(solver, operator, dtype):
    for seed in range(3):
        A, b = spd(dtype=dtype, seed=seed), random(20, dtype, seed)
        x, info = solver(operator(A), b, rtol=rtol_for(dtype))
        residual = np.linalg.norm(b - A.astype(complex) @ np.asarray(x))
        assert info.status == jaxcg.Status.CONVERGED
        assert x.dtype == dtype and info.residual_norm.dtype == np.finfo(dtype).dtype
        assert residual <= 1.05 * rtol_for(dtype) * np.linalg.norm(b)
        assert abs(float(info.residual_norm) - residual) < 500 * np.finfo(dtype).eps
        assert relative_error(x, np.linalg.solve(A, b)) < 50 * rtol_for(dtype)


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_the_exact_inverse_of_any_kind_solves_in_one_step(operator):
    A, b = spd(), random(20)
    x, info = jaxcg.cg(A, b, M=operator(np.linalg.inv(A)), rtol=1e-10)
    assert info.iterations == 1
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-10


@every_solver_and_family
def test_a_preconditioner_and_a_start_lead_to_the_same_answer(solver):
    scales = np.geomspace(1, 100, 20)
    A, b = spd(condition=5) * np.outer(scales, scales), random(20)
    x, info = solver(A, b, random(20, seed=3), M=jaxcg.precond.jacobi(A), rtol=1e-11)
    assert info.converged
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-8


@pytest.mark.parametrize("operator", TRACEABLE.values(), ids=TRACEABLE)
def test_traced_operators_solve_under_jit_and_vmap(operator):
    A, b = np.stack([spd(8, seed=seed) for seed in range(3)]), random((3, 8))
    x, info = jax.jit(jax.vmap(lambda A, b: jaxcg.cg(operator(A), b, rtol=1e-11)))(A, b)
    assert info.converged.all()
    assert relative_error(x, np.linalg.solve(A, b[..., None])[..., 0]) < 1e-9


@every_solver_and_family
@pytest.mark.essential
def test_lanes_of_a_vmap_behave_as_separate_solves(solver):
    A = np.diag(np.resize(np.arange(1.0, 7), 20))
    b = np.tril(np.ones((7, 20)), -1)
    x, info = jax.vmap(lambda b: solver(A, b, rtol=1e-10))(b)
    x, steps = np.asarray(x), np.asarray(info.iterations)
    for lane in range(7):
        alone, alone_info = solver(A, b[lane], rtol=1e-10)
        assert steps[lane] == alone_info.iterations
        np.testing.assert_allclose(x[lane], alone, atol=1e-13)
    assert "7 CONVERGED" in info.message


@every_solver
def test_warm_starts_carry_through_scan_with_traced_tolerances(solver):
    A, b = jnp.asarray(spd(dtype=np.float32)), random(20, np.float32)

    def refine(x, settings):
        x, info = solver(A, b, x, rtol=settings[0], maxiter=settings[1])
        return x, info.residual_norm

    rtols = np.array([1e-1, 1e-2, 1e-4])
    x, norms = jax.lax.scan(refine, np.zeros_like(b), (rtols, np.full(3, 1000)))
    assert x.dtype == np.float32
    assert np.all(np.asarray(norms) <= rtols * np.linalg.norm(b))


@every_solver_and_family
def test_mixed_leaves_keep_their_structure_and_dtypes(solver):
    b = {"u": random((2, 3), np.float32), "v": (random(4, np.complex128), 2.0), "w": np.arange(3)}
    weights = {"u": 2.0, "v": (3.0, 4.0), "w": 5.0}
    x, info = solver(lambda v: jax.tree.map(lambda w, leaf: w * leaf, weights, v), b)
    assert info.converged
    assert [leaf.dtype for leaf in jax.tree.leaves(x)] == ["float32", "complex128", float, float]
    for found, weight, leaf in zip(*map(jax.tree.leaves, (x, weights, b)), strict=True):
        np.testing.assert_allclose(found, leaf / weight, atol=1e-4)


def test_the_identity_returns_a_real_and_a_complex_leaf_unchanged():
    b = (np.array([1.0, 2.0]), np.array([3 + 4j]))
    x, _ = jaxcg.cg(lambda v: v, b)
    for found, leaf in zip(x, b, strict=True):
        np.testing.assert_array_equal(found, leaf, strict=True)


@pytest.mark.parametrize("kind", ["dense", "scipy", "function"])
def test_a_complex_matrix_makes_a_real_right_hand_side_complex(kind):
    with jax.numpy_dtype_promotion("standard" if kind == "function" else "strict"):
        x, _ = jaxcg.cg(OPERATORS[kind](np.array([[2, 1j], [-1j, 2]])), np.array([1.0, 0]))
    np.testing.assert_allclose(x, [2 / 3, 1j / 3])


@pytest.mark.parametrize(
    ("matrix", "vector", "expected"),
    [("int64", "int32", "float64"), ("float32", "int64", "float32"), ("float64", "float32", float)],
)
def test_the_solution_has_the_common_floating_dtype(matrix, vector, expected):
    x, _ = jaxcg.cg(np.diag([1, 2]).astype(matrix), np.ones(2, vector), np.zeros(2), M=np.eye(2))
    assert x.dtype == expected
    np.testing.assert_allclose(x, [1, 0.5], rtol=1e-6)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_half_precision_accumulates_in_float32(dtype, matrix_free):
    # The first sum of squares alone would overflow float16.
    d = jnp.asarray(np.linspace(1, 4, 100_000 if matrix_free else 50), dtype)
    x, info = jaxcg.cg((lambda v: d * v) if matrix_free else jnp.diag(d), 0 * d + 1, rtol=2e-2)
    assert x.dtype == dtype and info.residual_norm.dtype == np.float32 and info.converged
    assert relative_error(x, 1 / np.asarray(d, float)) < 4e-2


def test_half_precision_reports_the_residual_of_the_rounded_answer():
    A, b = jnp.asarray(spd(condition=5), jnp.bfloat16), jnp.ones(20, jnp.bfloat16)
    x, info = jaxcg.cg(A, b)
    assert info.status == jaxcg.Status.STAGNATED
    true_residual = np.linalg.norm(1 - np.asarray(A, float) @ np.asarray(x, float))
    np.testing.assert_allclose(info.residual_norm, true_residual, rtol=1e-3)


@pytest.mark.parametrize(("kind", "columns"), [("dense", 1), ("dense", 3), ("sparse", 3)])
def test_columns_are_solved_as_one_system(kind, columns):
    A, B = spd(), random((20, columns))
    X, _ = jaxcg.cg(OPERATORS[kind](A), B, M=jaxcg.precond.jacobi(A), rtol=1e-11)
    assert relative_error(X, np.linalg.solve(A, B)) < 1e-9


def test_lists_and_the_tol_keyword_are_accepted():
    x, _ = jaxcg.cg([[2, -1], [-1, 2]], [1, 0], [0, 0], tol=1e-12)
    np.testing.assert_allclose(x, [2 / 3, 1 / 3])


def test_an_empty_system_has_converged():
    x, info = jaxcg.cg(np.zeros((0, 0)), np.zeros(0))
    assert x.shape == (0,) and info.converged


@every_solver_and_family
@pytest.mark.essential
def test_scaling_a_or_b_scales_the_answer(solver):
    check_scaling(solver, np.float32)


def test_scaling_scales_the_answer_in_float64_too():
    check_scaling(jaxcg.cg, np.float64)


def check_scaling(solver, dtype):
    A, b = spd(dtype=dtype), random(20, dtype)
    expected = np.linalg.solve(A.astype(float), b)
    for of_A, of_b in [(1, 1e-25), (1, 1e25), (1e-20, 1), (1e20, 1), (1e20, 1e20), (1e-20, 1e-20)]:
        for M in (None, jaxcg.precond.jacobi(of_A * A)):
            x, info = solver(of_A * A, of_b * b, M=M, rtol=1e-5)
            assert info.converged, (of_A, of_b)
            assert relative_error(x, of_b / of_A * expected) < 5e-4


def test_a_tiny_matrix_is_solved_to_a_tight_tolerance():
    i = np.arange(1.0, 101)
    x, info = jaxcg.cg(1e-12 * np.diag(i), np.ones(100), rtol=1e-12)
    assert info.converged
    np.testing.assert_allclose(x, 1e12 / i, rtol=1e-10)


def test_curvature_that_underflows_is_no_breakdown():
    A, b = (1e-30 * laplacian(8).toarray()).astype(np.float32), random(8, np.float32)
    x, info = jaxcg.cg(A + np.float32(3e-30) * np.eye(8, dtype=np.float32), b, rtol=1e-6)
    assert info.converged


@every_solver
@pytest.mark.parametrize("x0", [None, np.ones(20)], ids=["cold", "warm"])
@pytest.mark.essential
def test_a_zero_right_hand_side_gives_zero(solver, x0):
    x, info = solver(spd(), np.zeros(20), x0)
    assert info.converged and info.iterations == 0
    assert not np.asarray(x).any()


@pytest.mark.parametrize("distance", [1e6, 1e13, 1e200])
def test_a_distant_start_still_reaches_the_tolerance(distance):
    A, b = spd(), random(20)
    x, info = jaxcg.cg(A, b, distance * random(20, seed=5), rtol=1e-12)
    assert info.converged
    assert relative_error(x, np.linalg.solve(A, b)) < 1e-10


@pytest.mark.parametrize("value", [0.0, 1e-25, 1e25])
def test_a_right_hand_side_that_xla_knows_to_be_constant_is_still_scaled(value):
    def solve_all(A):
        b = jnp.full(2, value, np.float32)
        return [
            jaxcg.cg(A, b),
            jaxcg.lstsq(A, b),
            jaxcg.shifted_cg(A, b, [0.0]),
            jaxcg.steihaug(A, b, np.inf),
        ]

    for x, info in jax.jit(solve_all)(np.diag(np.float32([1, 2]))):
        assert info.converged.all()
        np.testing.assert_allclose(np.ravel(x), [value, value / 2], rtol=1e-5)
