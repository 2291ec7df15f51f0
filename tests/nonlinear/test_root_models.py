"""`root` on curved valleys, in real units, away from the origin, and inside bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.problems import relative_error

pytestmark = pytest.mark.defaults


def chain(points, stiffness):
    """A stiff chain of springs that swings down from the horizontal."""
    links = jnp.diff(jnp.pad(points, ((1, 0), (0, 0))), axis=0)
    lengths = jnp.linalg.norm(links, axis=1)
    bending = (jnp.diff(links, axis=0, prepend=jnp.eye(2)[:1]) ** 2).sum()
    return stiffness * ((lengths - 1) ** 2).sum() + 30 * bending + points[:, 1].sum()


def test_full_steps_follow_a_curved_valley():
    start = jnp.arange(1.0, 7)[:, None] * jnp.eye(2)[0]
    x, info = jaxcg.root(jax.grad(chain), start, (1e3,), history=True)
    assert info.usable and info.iterations <= 9
    assert info.history.residual_norms[1] > 10 * info.history.residual_norms[0]
    assert abs(jax.grad(chain)(x, 1e3)).max() < 1e-2 and x[-1, 1] < -1


def test_the_watchdog_recovers_from_full_steps_that_diverge():
    solve = jax.vmap(lambda x0: jaxcg.root(lambda x: jnp.arctan(x - jnp.arange(3)), x0))
    x, info = jax.jit(solve)(jnp.linspace(3.5, 40, 20)[:, None] * jnp.ones(3))
    assert info.usable.all() and abs(x - jnp.arange(3)).max() < 1e-5


def test_a_stiff_implicit_step():
    def step(u, dt):
        slow, back, fast = 0.04 * u[0], 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return u - np.eye(3)[0] - dt * jnp.stack([back - slow, slow - back - fast, fast])

    with jax.enable_x64(True):
        x, info = jax.vmap(lambda dt: jaxcg.root(step, jnp.eye(3)[0], (dt,)))(np.logspace(4, 7, 4))
        assert info.usable.all() and (x > 0).all() and abs(x.sum(1) - 1).max() < 1e-7


def test_a_failure_returns_the_best_point():
    for maxiter in 1, 2, 3:
        x, info = jaxcg.root(jnp.arctan, 10.0, maxiter=maxiter)
        assert info.status == Status.MAX_ITERATIONS and abs(x) <= 10
        np.testing.assert_allclose(info.residual_norm, abs(np.arctan(x)), rtol=1e-5)


def test_capped_linear_solves_end_it_early_with_advice():
    def rod(u):
        return jnp.diff(jnp.pad(u, 1), 2) + 1e-5 * (1 + u**2)

    info = jaxcg.root(rod, jnp.zeros(400), inner_maxiter=5)[1]
    assert info.iterations < 20 and not info.usable and "preconditioner" in info.message


def test_moving_the_origin_changes_only_the_rounding():
    @jax.jit
    @jax.vmap
    def solve(origin, offset):
        def rise(heat):
            def balance(T):
                return 4.2 * (T - origin) + 167 * jnp.tanh((T - origin) / 0.5) - heat

            T, info = jaxcg.root(balance, origin + offset)
            return T - origin, info.usable

        return jax.value_and_grad(rise, has_aux=True)(126.0)

    exact = scipy.optimize.brentq(lambda t: 4.2 * t + 167 * np.tanh(2 * t) - 126, 0, 1)
    for origin in 0.0, 300.0, 1800.0:
        (rise, usable), slope = solve(jnp.full(81, origin), jnp.linspace(-20, 20, 81))
        assert usable.all() and abs(rise - exact).max() < 1e-3
        np.testing.assert_allclose(slope, 1 / (4.2 + 334 / np.cosh(2 * exact) ** 2), rtol=1e-2)


def test_a_jump_is_no_root():
    solve = jax.vmap(lambda x0: jaxcg.root(lambda x: x - 1000 + 3 * jnp.sign(x - 1000), x0)[1])
    info = jax.jit(solve)(jnp.linspace(900, 1100, 40))
    assert not info.usable.any() and not info.converged.any()


def test_a_residual_near_the_largest_float_is_not_zero():
    def f(v):
        return jnp.exp(jnp.stack([-1.05986 - v.sum(), 5.93543 - v[1]])) - np.exp([2.57362, 3.45957])

    x, info = jaxcg.root(f, jnp.zeros(2))
    assert info.usable and relative_error(x, np.array([-6.10934, 2.47586])) < 1e-4
    info = jaxcg.root(lambda x: 0 * x + 2.7e38, 1.0)[1]
    assert not info.converged and info.residual_norm > 2e38


@pytest.mark.parametrize("is_warm", [False, True])
def test_an_entry_near_zero_costs_the_others_nothing(is_warm):
    x0 = jnp.array([1, 1, 1, 2, 1 + 2j])
    x, info = jaxcg.root(
        lambda x: x * x - 4, x0, warm_start=jaxcg.WarmStart(x0) if is_warm else None
    )
    assert info.usable and abs(x - 2).max() < 2e-5

    def solve(t):
        def f(x):
            return jnp.stack([x[0] ** 3 + x[0] - t, x[1] ** 3 + x[1] - 2 - t - x[0]])

        return jaxcg.root(f, jnp.ones(2))[0]

    slopes = jax.jit(jax.vmap((jax.jacrev if is_warm else jax.jacfwd)(solve)))(
        jnp.array([0, 1e-10])
    )
    np.testing.assert_allclose(slopes, [[1, 0.5]] * 2, rtol=1e-4)


def test_the_slope_at_a_singular_root_conserves_or_is_nan():
    def solve(k):
        def rates(x):
            return jnp.array([-1, 1]) * (k * x[0] - x[1])

        return jaxcg.root(rates, jnp.array([3.0, 0.0]), on_failure="warn")[0]

    slope = jax.jit(jax.jacfwd(solve))
    np.testing.assert_allclose(slope(2.0), [-1 / 3, 1 / 3], rtol=1e-4)
    with pytest.warns(jaxcg.SolveWarning, match="singular"):
        assert np.isnan(slope(1e3)).all()


def tube(fields, heating, inlet):
    """A temperature, and a concentration that the heat consumes."""

    def transport(v, wall):
        p, n = jnp.pad(v, 1, constant_values=wall), len(v) + 1
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return n * n * (4 * v - around) + 10 * n * (v - p[:-2, 1:-1])

    rate = 2e4 * jnp.exp(-3000 / fields["T"]) * fields["c"]
    heat = heating + 50 * rate / inlet
    return {"T": transport(fields["T"], 400.0) - heat, "c": transport(fields["c"], inlet) + rate}


@pytest.mark.parametrize("side", [2, 10, 28])
def test_the_gradient_is_the_same_in_any_unit(side):
    @jax.jit
    def gradient(start, inlet, M):
        def loss(heating):
            x, info = jaxcg.root(tube, start, (heating, inlet), precondition=M)
            return x["T"].mean() + 300 * x["c"].mean() / inlet, info.usable

        return jax.grad(loss, has_aux=True)(5e3)

    found = []
    for inlet in 1.0, 1e-7, 1e7:
        start, M = {"T": jnp.full((side, side), 400.0), "c": jnp.full((side, side), inlet)}, None
        if side > 20:
            pytest.importorskip("pyamg")
            f = jax.tree_util.Partial(tube, heating=5e3, inlet=inlet)
            M = jaxcg.precond.amg(f, b=start, updatable=True, definite=False)
        found.append(gradient(start, inlet, M))
    slopes, usable = np.transpose(found)
    assert usable.all()
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-3)


def test_a_trace_far_below_its_start_gets_its_digits():
    def f(x):
        return jnp.stack([x[0] * x[1] - 1e-14, x[0] - x[1] - 0.1])

    x, info = jaxcg.root(f, jnp.ones(2), bounds=(0, None))
    assert info.usable and abs(x[1] / 1e-13 - 1) < 1e-4


def test_bounds_keep_the_iterates_inside_and_choose_the_root():
    seen = []

    def solve(total, **options):
        def f(c):
            return jnp.stack([jnp.log(c[0]) - 2 * jnp.log(c[1]) + 9, c[0] + c[1] - total])

        return jaxcg.root(f, jnp.array([5.0, 5.0]), bounds=(0, None), **options)

    x, info = solve(1.0, callback=seen.append)
    assert info.usable and all((step.x > 0).all() for step in seen)
    np.testing.assert_allclose([x[0] / x[1] ** 2, x.sum()], [np.exp(-9), 1], rtol=1e-4)
    slope = jax.grad(lambda total: solve(total)[0][0])(1.0)
    np.testing.assert_allclose(slope, 2 * x[0] / (x[1] + 2 * x[0]), rtol=1e-3)

    within = jax.jit(lambda *bounds: jaxcg.root(lambda x: x * x - 4, 1.0, bounds=bounds))
    assert within(-5.0, -0.5)[0] == pytest.approx(-2) and within(0.0, 2.0)[1].usable
    x, info = within(0.0, 1.999)
    assert x <= 1.999 and not info.usable and "bounds" in info.message
    assert not jaxcg.root(lambda x: x + 1e-6, 1.0, bounds=(0, None))[1].usable
    assert within(3.0, 0.0)[1].status == Status.BAD_BOUNDS
