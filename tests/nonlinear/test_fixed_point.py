"""`fixed_point` against plain iteration and dense solves, and what it shares with `root`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.nonlinear.test_root import U, W, equilibrium
from tests.problems import random, relative_error, spd

pytestmark = pytest.mark.defaults


def by_root(f, x0, has_aux=False, **options):
    def residual(x):
        return (f(x)[0] - x, f(x)[1]) if has_aux else f(x) - x

    return jaxcg.root(residual, x0, has_aux=has_aux, **options)


both = pytest.mark.parametrize("solver", [jaxcg.fixed_point, by_root])


@pytest.mark.essential
@pytest.mark.parametrize("memory", [0, 1, 5])
def test_a_layer_and_its_derivatives(memory):
    def total(u):
        z, info = jaxcg.fixed_point(lambda z, u: jnp.tanh(W @ z + u), 0 * u, (u,), memory=memory)
        return z.sum(), (z, info)

    slope, (z, info) = jax.jit(jax.grad(total, has_aux=True))(U)
    exact, exact_slope = equilibrium(W, U)
    assert info.converged and info.usable and relative_error(z, exact) < 2e-5
    assert relative_error(slope, exact_slope) < 1e-4
    assert relative_error(jax.jacfwd(total, has_aux=True)(U)[0], exact_slope) < 1e-4


def test_no_memory_is_plain_iteration():
    seen, x = [], jnp.float32(0.1)
    info = jaxcg.fixed_point(jnp.cos, x, memory=0, maxiter=6, callback=seen.append, history=True)[1]
    assert info.status == Status.MAX_ITERATIONS and info.function_evaluations == 7 == len(seen) + 1
    for step in seen:
        x = jnp.cos(x)
        assert abs(step.x - x) < 1e-6
        assert abs(info.history.residual_norms[step.iteration] - abs(jnp.cos(x) - x)) < 1e-6


@pytest.mark.parametrize("memory", [0, 5])
def test_a_slow_contraction_is_judged_by_its_error(memory):
    A, b = spd(40, 200), random(40)
    A /= np.linalg.norm(A, 2)
    x, info = jaxcg.fixed_point(lambda x: x - A @ x + b, 0 * b, memory=memory, maxiter=5000)
    error = relative_error(x, np.linalg.solve(A, b))
    assert info.usable and error < 1e-4 and error < 10 * info.error_estimate
    assert (info.iterations < 700) == (memory > 0)


def test_it_converges_wherever_plain_iteration_does():
    def f(x, seed):
        A, b, gain = jnp.split(jax.random.normal(jax.random.key(seed), (6, 4)), [4, 5])
        return 3 * jnp.sin(A @ x / 4 + b[0]) / (1 + abs(gain[0])) + jnp.sqrt(abs(x) + 0.1) / 4

    @functools.partial(jax.jit, static_argnums=0)
    def solve(memory):
        each = jax.vmap(lambda seed: jaxcg.fixed_point(f, jnp.ones(4), (seed,), memory=memory))
        return each(jnp.arange(300))

    plain, (x, info) = solve(0)[1], solve(5)
    assert plain.usable.sum() > 150 and info.usable[plain.usable].all()
    assert info.iterations[plain.usable].mean() < 0.7 * plain.iterations[plain.usable].mean()
    assert abs(jax.vmap(f)(x, jnp.arange(300)) - x)[info.usable].max() < 1e-4


def test_it_leaves_a_point_that_repels():
    solve = jax.vmap(lambda x0: jaxcg.fixed_point(lambda x: 1.2 * x * (1 - x), x0)[0])
    np.testing.assert_allclose(solve(jnp.array([1e-25, 1e-3, 0.05, 0.9])), 1 / 6, rtol=1e-4)


def test_units_and_origins_hide_no_unknown():
    @jax.jit
    def solve(unit):
        def f(x):
            return {"T": 900 + x["T"] / 2, "c": 0.95 * x["c"] + unit, "z": 1 + 0.5j * x["z"]}

        return jaxcg.fixed_point(f, {"T": 1799.0, "c": 0.0, "z": 0j})

    for unit in 1e-9, 1.0, 1e9:
        x, info = solve(unit)
        assert info.usable and x["c"] == pytest.approx(20 * unit, 5e-3)
        assert x["T"] == pytest.approx(1800, abs=0.5) and x["z"] == pytest.approx(0.8 + 0.4j, 1e-3)


def test_maps_without_a_fixed_point_have_their_statuses():
    for f in (lambda x: x + 1, lambda x: x * x + 1, lambda x: 1000 - 3 * jnp.sign(x - 1000.1)):
        x, info = jaxcg.fixed_point(f, 0.5)
        assert not info.usable and not info.converged and "root" in info.message
    assert jaxcg.fixed_point(jnp.log, -1.0)[1].status == Status.NON_FINITE
    with pytest.raises(jaxcg.SolveError, match="MAX_ITERATIONS after 2"):
        jaxcg.fixed_point(jnp.cos, 0.0, maxiter=2, on_failure="raise")
    with pytest.raises(ValueError, match="`memory`"):
        jaxcg.fixed_point(jnp.cos, 0.0, memory=-1)


def test_a_slow_drift_is_not_taken_for_rounding():
    @jax.jit
    def solve(x0, rate, pull):
        return jaxcg.fixed_point(
            lambda x: x + np.array([0.5, 0]) * (1 - x) + (pull - rate * x) * np.eye(2)[1], x0
        )

    for x0, rate, exact in (0.0, 1e-3, 0.01), (1800.0, 1e-4, 1900.0), (1.0, 1e-4, 1.03):
        x, info = solve(jnp.array([0, x0]), rate, rate * exact)
        assert info.usable and abs(x[1] / exact - 1) < 5e-3, (x, info)
    for x0, pull in (300.0, 1e-3), (1e6, 1.0):
        assert not solve(jnp.array([0, x0]), 0.0, pull)[1].usable


def test_a_given_tolerance_is_on_the_residual():
    x, info = jaxcg.fixed_point(lambda x: 0.999 * x + 1e-3, 0.0, memory=0, atol=5e-4)
    assert info.converged and not info.usable and info.residual_norm <= 5e-4 and x < 0.6


def test_a_warm_start_saves_steps_in_both_passes():
    @jax.jit
    def step(u, warm):
        def total(u, warm, monitor):
            options = {"warm_start": warm, "monitor": monitor}
            z, info = jaxcg.fixed_point(lambda z: jnp.tanh(W @ z + u), 0 * u, **options)
            return z.sum(), info.iterations

        return jax.grad(total, (0, 1, 2), has_aux=True)(u, warm, jaxcg.Monitor())

    (_, warm, cold), cold_steps = step(U, jaxcg.WarmStart(U, depth=1))
    (slope, _, seen), steps = step(1.001 * U, warm)
    assert steps < cold_steps and seen.iterations < cold.iterations
    assert relative_error(slope, equilibrium(W, 1.001 * U)[1]) < 1e-4


@both
def test_aux_is_taken_at_the_solution_and_has_its_derivative(solver):
    def square(a):
        return solver(lambda x: (a * jnp.cos(x), {"square": x * x}), 0.0, has_aux=True)[1].aux

    value, slope = jax.value_and_grad(lambda a: square(a)["square"])(1.0)
    np.testing.assert_allclose([value, slope], [0.739085**2, 2 * 0.739085 * 0.441611], rtol=1e-4)
    with pytest.raises(TypeError, match="has_aux"):
        jaxcg.fixed_point(jnp.cos, 0.0, has_aux=True)


@both
def test_a_derivative_at_an_unusable_point_is_a_failure(solver):
    def total(u, monitor):
        return solver(lambda z: jnp.tanh(W @ z + u), 0 * u, maxiter=1, monitor=monitor)[0].sum()

    seen = jax.grad(total, (0, 1))(U, jaxcg.Monitor())[1]
    assert seen.solves == 1 == seen.failures


@both
@pytest.mark.parametrize("on_failure", ["ignore", "nan"])
def test_no_nan_leaks_from_a_lane_that_is_dropped(solver, on_failure):
    @functools.partial(jax.jit, static_argnums=1)
    def gradient(us, drops):
        def loss(W, monitor):
            def lane(u):
                options = {"monitor": monitor, "on_failure": on_failure}
                z, info = solver(lambda z: jnp.tanh(W @ z + jnp.sqrt(u)), jnp.ones(12), **options)
                return jnp.where(info.usable | (not drops), z, 0)

            return (jax.vmap(jax.vmap(lane))(us.reshape(3, 2, 12)) ** 2).sum()

        return jax.grad(loss, (0, 1))(jnp.asarray(W), jaxcg.Monitor())

    good = abs(random((6, 12)))
    mixed = good.copy()
    mixed[0, 3], mixed[2:4] = -1, np.nan
    slope, seen = gradient(mixed, True)
    assert seen.failures == 3 and np.isnan(gradient(mixed, False)[0]).all()
    assert relative_error(slope, gradient(good[[1, 4, 5, 1, 4, 5]], True)[0] / 2) < 1e-5
