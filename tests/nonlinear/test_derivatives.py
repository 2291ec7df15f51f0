"""Minimisers and minima differentiate as their closed forms do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcg
from tests.objectives import bowl, quadratic
from tests.problems import both_derivatives, random, relative_error, spd


@pytest.mark.parametrize(
    ("solver", "sign", "dtype"), [(jaxcg.minimize, 1, float), (jaxcg.maximize, -1, complex)]
)
@pytest.mark.essential
def test_a_quadratics_minimum_differentiates_as_a_solve_does(solver, sign, dtype):
    point = spd(4, dtype=dtype), random(4, dtype)

    def ours(A, b):
        x, info = solver(lambda x, b: sign * quadratic(x, A, b), 0 * b, (b,), gtol=1e-12)
        return x, sign * info.value

    def closed_form(A, b):
        x = jnp.linalg.solve((A + A.conj().T) / 2, b)
        return x, quadratic(x, A, b)

    def derivatives(f):
        tangents = random((4, 4), dtype), point[1] ** 2
        return both_derivatives(f, point, tangents, (point[1], 3.0))

    found, expected = jax.jit(lambda: (derivatives(ours), derivatives(closed_form)))()
    for leaf, model in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert relative_error(leaf, model) < 1e-9


def test_second_derivatives_match_finite_differences():
    def loss(b):
        x, info = jaxcg.minimize(bowl, b, (spd(3), b), gtol=1e-13, method="polak-ribiere")
        return jnp.sin(x).sum() + info.value

    check_grads(jax.jit(jax.value_and_grad(loss)), (random(3),), order=1)


def test_second_derivatives_survive_scan_and_vmap():
    def loss(solve, t):
        return jax.lax.scan(lambda x, _: (solve(x * t, x), None), 1.0, length=2)[0]

    def ours(c, x0):
        return jaxcg.minimize(lambda x: jnp.exp(x) - (2 + c) * x, x0, gtol=1e-13, memory=0)[0]

    def curvatures(solve):
        return jax.jit(jax.vmap(jax.hessian(lambda t: loss(solve, t))))(np.array([0.5, 2.0]))

    np.testing.assert_allclose(curvatures(ours), curvatures(lambda c, _: jnp.log(2 + c)))


def test_only_the_minimiser_and_its_value_carry_a_derivative():
    def results(t, x0, m):
        x, info = jaxcg.minimize(
            lambda x: ((x - t) ** 2 + t**2, x * t), x0, M=lambda g: m * g, has_aux=True
        )
        return jnp.stack([x, info.value, info.aux, info.grad_norm]), info

    jacobian, info = jax.jit(jax.jacfwd(results, (0, 1, 2), has_aux=True))(3.0, 1.0, 1.0)
    assert info.converged
    np.testing.assert_allclose(jacobian, [[1, 6, 0, 0], [0] * 4, [0] * 4], atol=1e-5)
    assert jax.grad(lambda x0: results(3.0, x0, 1.0)[0].sum())(1.0) == 0


def test_the_gradient_scales_with_the_loss_in_float32():
    A, b = spd(dtype=np.float32), random(20, np.float32)

    @jax.jit
    @jax.grad
    def gradient(b, inner, outer):
        return (
            outer
            * jaxcg.minimize(lambda x: inner * quadratic(x, A, b), 0 * b, gtol=1e-4 * inner)[
                0
            ].sum()
        )

    for inner, outer in np.array([(1, 1e-25), (1e-20, 1), (1e20, 1)], np.float32):
        assert (
            relative_error(
                gradient(b, inner, outer),
                float(outer) * np.linalg.solve(A.astype(float), np.ones(20)),
            )
            < 1e-3
        )


@pytest.mark.nans
def test_a_hessian_that_is_not_definite_follows_the_policy():
    def at_saddle(t, policy):
        x, info = jaxcg.minimize(
            lambda x: x[0] ** 2 - (x[1] - t) ** 2 + t, np.zeros(2), on_failure=policy, memory=0
        )
        return x[1], info.value

    slope_of_x, slope_of_value = jax.jacfwd(at_saddle)(0.0, "nan")
    assert np.isnan(slope_of_x) and slope_of_value == 1
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="NOT_POSITIVE_DEFINITE"):
        jax.grad(lambda t: at_saddle(t, "raise")[0])(0.0).block_until_ready()
