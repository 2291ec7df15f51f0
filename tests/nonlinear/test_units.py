"""Minima are right in the user's own units, or are not called usable. All in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from tests.objectives import rosenbrock
from tests.problems import random, relative_error, spd

pytestmark = pytest.mark.defaults
T = np.linspace(0, 2, 20, dtype=np.float32)
Y = 3 * np.exp(-2 * T) + 0.05 * random(20, np.float32)


def misfit(x):
    return x[0] * jnp.exp(-x[1] * T) - Y


def best_fit():
    return scipy.optimize.least_squares(lambda x: x[0] * np.exp(-x[1] * T) - Y, [3, 2]).x


@pytest.mark.essential
def test_near_a_bound_is_not_on_it():
    @jax.jit
    def variance(s, start, lower, upper):
        def solve(s, upper):
            return jaxcg.minimize(lambda v: jnp.log(v) + s / v, start, bounds=(lower, upper))

        return solve(s, upper)[0], *jax.grad(solve, (0, 1), has_aux=True)(s, upper)

    for s, start, lower, upper, expected, slopes in [
        (1e-6, 5e-6, 1e-12, np.inf, 1e-6, (1, 0)),
        (1e-6, 1.0, 1e-12, np.inf, 1e-6, (1, 0)),
        (1e-11, 2e-11, 5e-12, 3e-11, 1e-11, (1, 0)),
        (1e-6, 5e-7, 1e-12, 9e-7, 9e-7, (0, 1)),
        (1.00002, 1.0, 1.0, 1.00005, 1.00002, (1, 0)),
        (1e9, 3e9, 0.0, np.inf, 1e9, (1, 0)),
    ]:
        v, found, info = variance(s, start, lower, upper)
        assert info.converged and info.usable, s
        np.testing.assert_allclose(v, expected, rtol=1e-5)
        np.testing.assert_allclose(found, slopes, atol=1e-3)


@pytest.mark.parametrize("method", ["hager-zhang", "polak-ribiere", "newton-cg"])
def test_units_change_neither_the_minimum_nor_its_gradient(method):
    @jax.jit
    def solve(size, units, start):
        def rate(shift):
            x, info = jaxcg.minimize(
                lambda x: size * ((misfit(x / units) - shift) ** 2).sum(),
                start * units,
                method=method,
            )
            return x[1] / units[1], (x / units, info)

        return jax.grad(rate, has_aux=True)(0.0)

    expected = best_fit()
    jacobian = np.asarray(jax.jacfwd(misfit)(expected), float)
    slope = solve(1.0, np.ones(2), np.ones(2))[0]
    np.testing.assert_allclose(slope, np.linalg.pinv(jacobian)[1].sum(), rtol=0.1)
    for size in 1e-20, 1e-8, 1.0, 1e8:
        for units in [1, 1], [1e-7, 1e-7], [1e8, 1e8], [1e6, 1e-3], [1e-9, 1], [1, 1e9]:
            for start in np.ones(2), np.zeros(2):
                found, (x, info) = solve(size, np.array(units, float), start)
                assert info.converged and info.usable, (size, units, start, info)
                assert relative_error(x, expected) < 1e-3, (size, units, start, info)
                np.testing.assert_allclose(found, slope, rtol=1e-2)


def test_no_usable_minimum_is_wrong_and_right_ones_are_usable():
    n = 30

    @jax.jit
    def solve(A, b, units, start):
        x, info = jaxcg.minimize(lambda x: (x / units) @ (A @ (x / units) / 2 - b), start * units)
        return x / units, info.usable

    right = []
    for seed, condition in enumerate([1e1, 1e2, 1e3, 1e4, 1e5]):
        A, b = spd(n, condition, np.float32, seed), random(n, np.float32, seed)
        expected = np.linalg.solve(A.astype(float), b)
        for spread in 0, 1, 3:
            for start in np.zeros(n), expected * (1 + random(n, seed=9) / 2):
                x, usable = solve(A, b, 10 ** (spread * random(n, seed=seed + 20)), start)
                error = relative_error(x, expected)
                assert not usable or error < 2e-2, (condition, spread, error)
                assert error < 1e-3 or condition > 1e3, (condition, spread, error)
                right += [usable] * int(error < 1e-4)
    assert np.mean(right) >= 0.9


def test_a_gaussian_process_likelihood_in_a_box_is_usable():
    t = np.linspace(0, 5, 80)
    y, squares = np.sin(2 * t) + 0.2 * random(80), (t[:, None] - t) ** 2

    def loss(p, xp):
        K = p[0] * xp.exp(-squares / p[1] ** 2) + p[2] * xp.eye(80)
        return y @ xp.linalg.solve(K, y) + xp.linalg.slogdet(K)[1]

    x, info = jaxcg.minimize(loss, jnp.ones(3), (jnp,), bounds=(1e-3, 10))
    found = scipy.optimize.minimize(loss, x, (np,), "Nelder-Mead", tol=1e-8).x
    assert info.usable and relative_error(x, found) < 2e-3


def test_minima_with_entries_at_zero_are_usable():
    def tail(x):
        return (jnp.diff(x) ** 2).sum() + 3 * x @ x - 2 * x[0]

    for fun, start in [
        (tail, jnp.zeros(200)),
        (tail, jnp.ones(200)),
        (lambda x: ((x[0] + T[:, None] * x[1:] - 1) ** 2).sum() + x[1:] @ x[1:], jnp.ones(200)),
        (lambda x: (x**4).sum(), jnp.ones(200)),
    ]:
        info = jaxcg.minimize(fun, start)[1]
        assert info.converged and info.usable and info.iterations < 500


def test_a_given_tolerance_keeps_its_meaning_and_the_verdict_tells_the_rest():
    @jax.jit
    def solve(size, units, start):
        return jaxcg.minimize(lambda x: size * rosenbrock(x / units), start * units, gtol=1e-4)

    ones, start = np.ones(2), np.array([-1.2, 1])
    x, info = solve(1e-8, ones, start)
    assert info.converged and info.iterations == 0 and not info.usable
    assert "No step was taken" in info.message and "Give none" in info.message
    x, info = solve(1e-5, ones, start)
    assert info.converged and not info.usable and relative_error(x, ones) > 0.02
    units = np.float32([1e9, 1])
    x, info = jaxcg.minimize(lambda x: jnp.cosh(x / units - 1).sum(), 3 * units, gtol=1e-4)
    assert info.converged and not info.usable and x[0] > 2e9
    assert solve(1.0, ones, start)[1].usable
    info = solve(1e-3, ones, ones + 1e-6)[1]
    assert info.usable and info.iterations == 0


def test_a_small_unknown_beside_a_large_one_gets_its_own_digits():
    @jax.jit
    def fit(y, start):
        def variance(y):
            x, info = jaxcg.minimize(
                lambda p: jnp.mean(jnp.log(p[1]) + (y - p[0]) ** 2 / p[1]),
                start,
                bounds=(np.array([-np.inf, 1e-20]), None),
            )
            return x[1], info

        return jax.value_and_grad(variance, has_aux=True)(y)

    for mean, sigma in (300, 1e-2), (5, 1e-3), (1e-4, 1e-5):
        y = np.float32(mean + sigma * random(100)).astype(float)
        for start in [y.mean(), 1.5 * y.var()], [0, 1]:
            (found, info), slope = fit(y, np.array(start, float))
            assert info.usable and abs(found / y.var() - 1) < 2e-3, (mean, start, info)
            assert relative_error(slope, (y - y.mean()) / 50) < 2e-2

    units = np.float32([1e-9, 1e3])
    x, info = jaxcg.minimize(
        lambda x: ((x / units - 1) ** 2).sum() + jnp.prod(x / units - 1) / 2, jnp.ones(2)
    )
    assert info.usable and relative_error(x / units, np.ones(2)) < 1e-3
