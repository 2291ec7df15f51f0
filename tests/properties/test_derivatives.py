"""Derivatives equal those of a dense solve, whatever the settings of the solve itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcg
from tests.problems import (
    TRACEABLE,
    both_derivatives,
    every_solver_and_family,
    random,
    relative_error,
    rtol_for,
    spd,
    table,
)


def assert_trees_close(found, expected, tolerance):
    for leaf, model in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert relative_error(leaf, model) < tolerance


@table(
    {kind: TRACEABLE[kind] for kind in ("dense", "function", "with_values", "bcoo")}, sparing=True
)
@pytest.mark.essential
def test_tangents_and_cotangents_equal_those_of_the_dense_solve(solver, operator, dtype):
    point = spd(6, 5, dtype), random(6, dtype)
    tangents = random((6, 6), dtype, seed=2), random(6, dtype, seed=3)

    def derivatives(solve):
        return jax.jit(lambda *point: both_derivatives(solve, point, tangents, tangents[1]))(*point)

    def ours(A, b):
        return solver(operator(A), b, rtol=rtol_for(dtype), maxiter=500)[0]

    (A, b), (dA, db) = point, tangents
    x, pulled = np.linalg.solve(A, b), np.linalg.solve(A.T, db)
    expected = np.linalg.solve(A, db - dA @ x), (-np.outer(pulled, x), pulled)
    assert_trees_close(derivatives(ours), expected, 50 * rtol_for(dtype))


def test_second_derivatives_match_finite_differences():
    dtype = np.complex128

    @jax.jit
    def solve(factor, b):
        A = factor @ factor.conj().T + 10 * jnp.eye(4, dtype=dtype)
        M = jaxcg.precond.jacobi(A)
        return jaxcg.cg(A, b, b, M=M, rtol=1e-13, atol=1e-14, maxiter=500)[0]

    check_grads(solve, (random((4, 4), dtype), random(4, dtype)), order=2)


def test_hessians_survive_scan_and_vmap_with_a_start_and_atol():
    A, b = spd(5), random(5)

    def loss(solve, t):
        def step(x, _):
            return solve(A + t * jnp.eye(5), b + x, x), None

        return 1e-12 * jnp.sum(jax.lax.scan(step, b, length=2)[0] ** 2)

    def ours(A, b, x0):
        return jaxcg.cg(A, b, x0, rtol=1e-12, atol=1e-11)[0]

    def curvatures(solve):
        return jax.jit(jax.vmap(jax.grad(jax.grad(lambda t: loss(solve, t)))))(np.array([0.5, 2.0]))

    assert_trees_close(curvatures(ours), curvatures(lambda A, b, _: jnp.linalg.solve(A, b)), 1e-8)


@pytest.mark.parametrize("scale", [1e-13, 1e-25, 1e20])
def test_the_gradient_scales_with_the_loss_in_float32(scale):
    A = spd(dtype=np.float32)
    M = jaxcg.precond.jacobi(A)
    gradient = jax.grad(lambda b: scale * jaxcg.cg(A, b, M=M)[0].sum())(random(20, np.float32))
    assert relative_error(gradient, scale * np.linalg.solve(A.astype(float), np.ones(20))) < 5e-4


def test_the_start_the_preconditioner_the_tolerance_and_info_carry_no_derivative():
    A, b = spd(), random(20)
    total = jax.grad(lambda x0, M, tol: jaxcg.cg(A, b, x0, M=M, rtol=tol)[0].sum(), (0, 1, 2))
    assert not any(np.asarray(g).any() for g in total(np.ones(20), np.eye(20), 1e-6))

    def reported(b):
        info = jaxcg.cg(A, b, maxiter=3, history="full")[1]
        return info.residual_norm + info.history.iterates.sum()

    assert not np.asarray(jax.grad(reported)(b)).any()


def test_a_preconditioner_may_depend_on_the_parameter():
    d = np.array([1.0, 2.0])

    def total(t):
        return jaxcg.cg(lambda v: t * d * v, np.ones(2), M=lambda v: v / (t * d))[0].sum()

    np.testing.assert_allclose([jax.grad(total)(1.0), jax.jacfwd(total)(1.0)], -1.5)


def test_derivative_solves_keep_the_preconditioner():
    d = 10.0 ** np.arange(6)
    gradient = jax.grad(lambda b: jaxcg.cg(np.diag(d), b, M=np.diag(1 / d), maxiter=2)[0].sum())
    np.testing.assert_allclose(gradient(np.ones(6)), 1 / d)


@pytest.mark.parametrize("rtol", [1e-8, 0.0])
def test_derivative_solves_ignore_atol_and_the_start(rtol):
    A, b, tiny = spd(), random(20), 1e-9 * random(20, seed=4)

    def solve(b):
        return jaxcg.cg(A, b, np.ones(20), rtol=rtol, atol=1e-6, on_failure="nan")[0]

    found = jax.jvp(solve, (b,), (tiny,))[1], jax.vjp(solve, b)[1](tiny)[0]
    assert_trees_close(found, [np.linalg.solve(A, tiny)] * 2, 1e-6)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivative_solves_take_their_own_tolerance_and_cap(jacobian):
    A, b = spd(), random(20)

    def solve(b):
        return jaxcg.cg(A, b, maxiter=1, rtol=0.5, derivative_rtol=1e-12, derivative_maxiter=99)

    inverse, info = jacobian(solve, has_aux=True)(b)
    assert info.iterations == 1
    assert relative_error(inverse, np.linalg.inv(A)) < 1e-10


@every_solver_and_family
def test_a_solve_can_be_transposed(solver):
    A, b = spd(dtype=complex), random(20, complex)
    transposed = jax.linear_transpose(lambda b: solver(A, b, rtol=1e-11)[0], b)
    assert relative_error(transposed(b)[0], np.linalg.solve(A.T, b)) < 1e-9


def test_a_solve_serves_as_the_tangent_solve_of_custom_root():
    A = jnp.asarray(spd(5))

    def root(tangent_solve, c):
        def newton(f, x):
            return jax.lax.fori_loop(
                0, 20, lambda _, x: x - jnp.linalg.solve(jax.jacfwd(f)(x), f(x)), x
            )

        return jax.lax.custom_root(lambda x: A @ x + x**3 - c, 0 * c, newton, tangent_solve).sum()

    def ours(g, y):
        return jaxcg.cg(g, y, rtol=1e-12)[0]

    def dense(g, y):
        return jnp.linalg.solve(jax.jacfwd(g)(y), y)

    for derivative in (jax.grad, jax.hessian):
        found, expected = (
            jax.jit(derivative(root, argnums=1), static_argnums=0)(solve, random(5))
            for solve in (ours, dense)
        )
        assert relative_error(found, expected) < 1e-9


def test_leaves_without_a_tangent_or_a_cotangent_are_no_obstacle():
    b = (np.ones(2), np.ones(3))

    def solve(b, t=2.0):
        return jaxcg.cg(lambda v: (t * v[0], 4 * v[1]), b, rtol=1e-12)[0]

    (top, _), (corner, bottom) = jax.jacrev(solve)(b)
    np.testing.assert_allclose(top, np.eye(2) / 2)
    np.testing.assert_allclose(bottom, np.eye(3) / 4)
    np.testing.assert_array_equal(corner, 0)
    used, unused = jax.grad(lambda b: solve(b)[0].sum())(b)
    np.testing.assert_allclose([*used, *unused], [0.5, 0.5, 0, 0, 0])
    np.testing.assert_allclose(jax.grad(lambda u: solve((u, b[1]))[0].sum())(b[0]), 0.5)
    np.testing.assert_allclose(jax.grad(lambda t: solve(b, t)[0].sum())(2.0), -0.5)


@pytest.mark.nans
def test_a_nan_in_a_cotangent_reaches_the_gradient():
    gradient = jax.grad(lambda b: np.nan * jaxcg.cg(spd(), b)[0].sum())(random(20))
    assert np.isnan(gradient).all()


@pytest.mark.nans
def test_a_nan_in_the_system_reaches_the_gradient():
    def loss(t, b):
        return (jaxcg.cg(t * spd(), b)[0] ** 2).sum()

    assert np.isnan(jax.grad(loss)(np.nan, random(20)))
    assert np.isnan(jax.grad(loss)(1.0, np.nan * random(20)))


def test_a_complex_product_need_not_be_transposable():
    A, b = spd(dtype=complex), random(20, complex)

    def solve(b):
        return jaxcg.cg(
            lambda v: jax.pure_callback(lambda u: A @ np.asarray(u), v, v), b, rtol=1e-11
        )[0]

    assert relative_error(jax.vjp(solve, b)[1](b)[0], np.linalg.solve(A.T, b)) < 1e-9


def test_memory_under_grad_does_not_grow_with_the_cap():
    def scratch_bytes(cap):
        gradient = jax.jit(jax.grad(lambda A, b: jaxcg.cg(A, b, maxiter=cap)[0].sum()))
        return gradient.lower(spd(), random(20)).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(10) == scratch_bytes(100_000)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.essential
def test_a_hessian_in_b_alone(outer):
    A = spd(3)
    found = outer(jax.grad(lambda b: (jaxcg.cg(A, b, rtol=1e-12)[0] ** 2).sum()))(np.ones(3))
    assert relative_error(found, 2 * np.linalg.inv(A @ A)) < 1e-10


@pytest.mark.parametrize("options", [{}, {"derivative": "unrolled"}], ids=["implicit", "unrolled"])
def test_second_derivatives_of_least_squares_survive_a_scan(options):
    A = random((3, 2))

    def curvature(solve):
        def step(x, t):
            return jnp.sin(solve(A + t * x.sum(), np.arange(3.0))), None

        return jax.jit(
            jax.hessian(lambda t: jax.lax.scan(step, t * np.ones(2), jnp.full(2, t))[0][0])
        )(0.3)

    found = curvature(lambda A, b: jaxcg.lstsq(A, b, rtol=1e-12, maxiter=2, **options)[0])
    np.testing.assert_allclose(
        found, curvature(lambda A, b: jnp.linalg.solve(A.T @ A, A.T @ b)), rtol=1e-6
    )
