"""`least_squares`, against SciPy's and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests import meshes
from tests.problems import laplacian, random, relative_error

T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.3 * random(40)
START = np.array([1.0, 0.2, 0])
both_ways = pytest.mark.parametrize("dense", [True, False], ids=["dense", "products"])


def decay(x, y):
    # A new array, as JAX remembers the dtype that it gave one under the other x64 setting.
    return x[0] * jnp.exp(-x[1] * T.astype(x.dtype)) + x[2] - y


def scipys(y=Y, **options):
    def misfit(x):
        return x[0] * np.exp(-x[1] * T) + x[2] - y

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(misfit, START, "cs", **tight, **options)


@pytest.mark.defaults
@both_ways
def test_a_batch_of_fits_and_their_gradients_in_float32(dense):
    ys = Y + 0.2 * random((8, 40), seed=1)

    def rate(y):
        x, info = jaxcg.least_squares(decay, START.copy(), (y,), dense=dense, on_failure="nan")
        return x[1], (x, info)

    slopes, (x, info) = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(ys)
    assert info.converged.all() and x.dtype == np.float32
    assert relative_error(x, [scipys(y).x for y in ys]) < 1e-4
    change = 1e-3 * random(40, seed=2)
    by_differences = (scipys(ys[0] + change).x[1] - scipys(ys[0] - change).x[1]) / 2
    np.testing.assert_allclose(slopes[0] @ change, by_differences, rtol=2e-3)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.essential
def test_robust_losses_are_scipys(loss):
    y = Y + 5 * (np.arange(40) % 9 == 4)
    x, info = jaxcg.least_squares(decay, START, (y,), loss=loss, f_scale=0.5)
    expected = scipys(y, loss=loss, f_scale=0.5)
    assert info.converged and relative_error(x, expected.x) < 1e-6
    np.testing.assert_allclose(info.value, expected.cost, rtol=1e-12)


@both_ways
def test_bounds_are_kept_and_scipys_solution_is_found(dense):
    def guarded(x, lower, upper):
        return jnp.where(((x < lower) | (x > upper)).any(), 1e9, decay(x, Y))

    for lower, upper in (
        ([0, 0, -1], [2, 9, 9]),
        ([0, 0, -1], [9, 0.5, 0.1]),
        ([0, 0, 0], [9, 0.3, 9]),
    ):
        bounds = np.array(lower, float), np.array(upper, float)
        x, info = jaxcg.least_squares(
            guarded, START + 5, bounds, bounds=bounds, dense=dense, ftol=1e-16
        )
        assert info.converged and relative_error(x, scipys(bounds=bounds).x) < 1e-6


def test_derivatives_in_the_data_the_loss_and_the_bounds_match_finite_differences():
    @jax.jit
    def total(t):
        options = {
            "loss": lambda z: jnp.log1p(t * z),
            "f_scale": t,
            "bounds": (None, [2 * t, 9, 9]),
        }
        x, info = jaxcg.least_squares(decay, START, (t * Y,), **options)
        return x @ x + info.value

    h = 1e-3
    values = np.array([total(1 + k * h) for k in (-1.0, 0.0, 1.0)])
    found = jax.jit(jax.value_and_grad(jax.grad(total)))(1.0)
    np.testing.assert_allclose(
        found, [values @ [-1, 0, 1] / (2 * h), values @ [1, -2, 1] / h**2], rtol=1e-3
    )


@pytest.mark.defaults
@both_ways
def test_units_change_neither_the_answer_nor_its_gradient(dense):
    @jax.jit
    def solve(units, size):
        def rate(y):
            x, info = jaxcg.least_squares(
                lambda x: size * decay(x / units, y), START.astype(units.dtype) * units, dense=dense
            )
            return x[1] / units[1], (x / units, info.converged)

        return jax.grad(rate, has_aux=True)(Y.astype(np.float32))

    slope, (x, _) = solve(np.ones(3), 1.0)
    for units, size in ([1e-9, 1e9, 1], 1.0), ([1, 1, 1], 1e-20), ([1e5, 1e-5, 1e10], 1e20):
        other_slope, (other, converged) = solve(np.array(units, float), size)
        assert (
            converged
            and relative_error(other, x) < 1e-4
            and relative_error(other_slope, slope) < 1e-3
        )


HARD = {
    "zero": (lambda x: jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], 0),
    "rank one": (lambda x: (x[0] + x[1]) * np.array([1.0, 1]) - np.array([1.0, 3]), [5, 1], 1),
    "wide": (lambda x: x @ x - 1, [3, 4], 0),
    "singular at the end": (lambda x: x**2 + 1, [3, -2], 1),
    "at the origin": (lambda x: x**2 + x[::-1] ** 2 / 2, [3, 1], 0),
    "NaN at a trial": (lambda x: jnp.log(x - 9) + 5, [11, 12], 0),
    "far": (lambda x: jnp.exp(x) - 2, [60, 1], 0),
}


@pytest.mark.defaults
@both_ways
@pytest.mark.parametrize(("residual", "start", "cost"), HARD.values(), ids=HARD)
def test_hard_kinds_of_residual(residual, start, cost, dense):
    _, info = jaxcg.least_squares(residual, start, dense=dense)
    assert info.converged and abs(info.value - cost) < 1e-6


@pytest.mark.nans
def test_failures_have_their_statuses():
    _, info = jaxcg.least_squares(decay, START, (Y,), maxiter=2)
    assert info.status == Status.MAX_ITERATIONS and info.iterations == 2 and not info.usable
    assert jaxcg.least_squares(decay, START, (Y * np.nan,))[1].status == Status.NON_FINITE
    _, info = jaxcg.least_squares(decay, START, (Y,), ftol=0.0, xtol=0.0)
    assert info.status in (Status.STAGNATED, Status.CONVERGED) and info.usable
    x, info = jaxcg.least_squares(lambda x: jnp.where(x > 1, x, np.nan), 3.0)
    assert info.status == Status.STAGNATED and not info.usable and x > 1


@pytest.mark.defaults
def test_trees_complex_numbers_aux_and_watching():
    def residual(x):
        return {"a": x["z"] ** 2 - 2j, "b": (x["r"] - 3, x["r"] - 5)}, x["r"] + 1

    steps, x0 = [], {"z": 2 + 1j, "r": jnp.zeros(2), "name": "fit"}
    x, info = jaxcg.least_squares(
        residual, x0, has_aux=True, history="full", maxiter=30, callback=steps.append
    )
    np.testing.assert_allclose(
        [x["z"], *x["r"], *info.aux, info.value], [1 + 1j, 4, 4, 5, 5, 2], rtol=1e-4
    )
    assert len(steps) == info.iterations and steps[-1].x["z"] == x["z"]
    assert info.history.iterates["z"][info.iterations] == x["z"]


@both_ways
def test_a_residual_with_only_a_reverse_rule(dense):
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda v: (jnp.exp(v),) * 2, lambda value, pull: (value * pull,))
    x, _ = jaxcg.least_squares(lambda x: x[0] * exp(-x[1] * T) + x[2] - Y, START, dense=dense)
    assert relative_error(x, scipys().x) < 1e-5


def test_a_large_fit_holds_few_vectors():
    n = 20_000

    def residual(x):
        edged = jnp.pad(x, 1)
        return (3 - 2 * x) * x - edged[:-2] - 2 * edged[2:] + 1

    compiled = jax.jit(lambda x0: jaxcg.least_squares(residual, x0)).lower(-np.ones(n)).compile()
    x, info = compiled(-np.ones(n))
    assert info.converged and abs(residual(x)).max() < 1e-9
    assert compiled.memory_analysis().temp_size_in_bytes < 29 * x.nbytes


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "shard_map"])
def test_data_that_is_split_over_devices(kind):
    sharding = meshes.rows("Auto" if kind == "shard_map" else kind)

    def solve(t, y, axis_name=None):
        return jaxcg.least_squares(
            lambda x: x[0] * jnp.exp(-x[1] * t) + x[2] - y, START, axis_name=axis_name
        )[0]

    specs = {"mesh": sharding.mesh, "in_specs": jax.P("x"), "out_specs": jax.P()}
    mapped = (
        jax.shard_map(lambda *given: solve(*given, "x"), **specs) if kind == "shard_map" else solve
    )
    with jax.set_mesh(sharding.mesh):
        x, slope = jax.jit(jax.value_and_grad(lambda *given: mapped(*given)[2], 1))(
            *jax.device_put((T, Y), sharding)
        )
    np.testing.assert_allclose([x, slope.sum()], [scipys().x[2], 1], rtol=1e-5)


def test_unknowns_that_are_split_and_a_rectangular_split_matrix():
    sharding, A, b = meshes.rows("Explicit"), laplacian(30)[:, :21], random(30)
    with jax.set_mesh(sharding.mesh):
        op = jaxcg.sparse(A, sharding=sharding)
        given = op.padded(), op.pad(b)
        x, info = jaxcg.least_squares(lambda x, A, b: A @ x - b, op.T.pad(np.zeros(21)), given)
    assert info.converged and meshes.is_split(x, sharding)
    assert relative_error(np.asarray(x)[:21], np.linalg.lstsq(A.toarray(), b)[0]) < 1e-4


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"loss": "l1"}, "soft_l1"),
        ({"f_scale": 0}, "positive"),
        ({"has_aux": True}, "aux"),
        ({"loss": jnp.sum}, "shape"),
    ],
)
def test_mistakes_are_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        jaxcg.least_squares(decay, START, (Y,), **options)


@pytest.mark.defaults
@both_ways
def test_a_large_unknown_hides_no_step(dense):
    t = np.arange(60, dtype=np.float32)

    def peak(p):
        return p[0] * jnp.exp(-(((1e6 + t - p[1]) / p[2]) ** 2)) - 3 * np.exp(
            -(((t - 30) / 5) ** 2)
        )

    x, info = jaxcg.least_squares(peak, [1, 1e6 + 27, 8], dense=dense)
    assert info.converged
    np.testing.assert_allclose(np.asarray(x) - [0, 1e6, 0], [3, 30, 5], rtol=1e-4)


@pytest.mark.defaults
def test_fits_that_end_on_a_bound_converge():
    def fit(a):
        return jaxcg.least_squares(
            decay, np.ones(3), (a * jnp.exp(-2 * T.astype(a.dtype)) + 1.2,), bounds=(0, 2.5)
        )

    x, info = jax.vmap(fit)(jnp.linspace(2.55, 3, 200))
    assert info.converged.all() and (x[:, 0] == 2.5).all()


def test_a_residual_with_only_a_forward_mode():
    def cube(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]

    slope = jax.grad(lambda y: jaxcg.least_squares(lambda x: cube(x) - y, 1.0)[0])(8.0)
    np.testing.assert_allclose(slope, 1 / 12)
