"""Fits are right in float32, or say why not; and their uncertainties are SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.problems import random, relative_error

pytestmark = pytest.mark.defaults
both_ways = pytest.mark.parametrize("dense", [True, False], ids=["dense", "products"])
T = np.linspace(0, 10, 41, dtype=np.float32)
NOISE = 0.05 * random(41, np.float32)


@both_ways
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_the_size_of_an_outlier_does_not_matter(loss, dense):
    @jax.jit
    def fit(outlier, f_scale):
        def slope(y):
            x, info = jaxcg.least_squares(
                lambda x: x[0] * T + x[1] - y, jnp.zeros(2), loss=loss, f_scale=f_scale, dense=dense
            )
            return x[0], (x, info)

        return jax.grad(slope, has_aux=True)(jnp.asarray(2 * T + 1 + NOISE).at[30].set(outlier))

    for f_scale in 1.0, 0.03:
        y = np.where(np.arange(41) == 30, 1e5, 2 * T + 1 + NOISE)
        expected = scipy.optimize.least_squares(
            lambda x, y=y: x[0] * T + x[1] - y, [2, 1], "cs", loss=loss, f_scale=f_scale, ftol=None
        ).x
        usual = fit(1e3, f_scale)[0]
        for outlier in 1e3, 1e7, 1e12, 1e37:
            gradient, (x, info) = fit(outlier, f_scale)
            assert info.converged and info.usable and relative_error(x, expected) < 2e-4, outlier
            assert relative_error(gradient, usual) < 1e-2
        cost = f_scale**2 * np.log(1e37 / f_scale) if loss == "cauchy" else f_scale * 1e37
        np.testing.assert_allclose(info.value, cost, rtol=0.3 if loss == "cauchy" else 1e-5)


@both_ways
def test_a_peak_is_found_from_any_small_height(dense):
    def peak(p):
        return p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3]

    truth = np.float32([3, 5.5, 1.2, 0.5])
    fit = jax.jit(lambda p: jaxcg.least_squares(lambda p: peak(p) - peak(truth), p, dense=dense))
    for height in 0, 1e-20, 1e-9, 1e-5, 1e-3, 0.03, 1:
        x, info = fit(np.float32([height, 5, 1, 0]))
        assert info.usable and relative_error(abs(x), truth) < 1e-4, height


def test_a_start_far_above_the_data_hides_nothing():
    fit = jax.jit(
        lambda a: jaxcg.least_squares(
            lambda p: p[0] * jnp.exp(-p[1] * T) - a * jnp.exp(-1.5 * T), jnp.ones(2)
        )
    )
    for height in 3e-9, 3e-13, 3e-17:
        x, info = fit(height)
        assert info.usable and relative_error(x / np.array([height, 1.5]), np.ones(2)) < 1e-3


@pytest.mark.essential
def test_unknowns_that_the_data_no_longer_determine_are_named():
    @jax.jit
    def fit(y, rate):
        start = {"a": 1.0, "b": 1.0, "c": rate, "unused": 1.0}
        return jaxcg.least_squares(
            lambda p: p["a"] - p["b"] * jnp.exp(-p["c"] * T) - y, start, covariance=True
        )

    step = np.where(T > 0, 2 + 0.1 * np.exp(-T), 0)
    for y, rate in (step, 1.0), (2 - np.exp(-T), 100.0), (2 - np.exp(-T), 1000.0):
        x, info = fit(y, rate)
        if abs(x["c"] - 1) > 1e-3:
            assert not info.usable and "no longer determine x['c']:" in info.message
            assert info.standard_errors["c"] == np.inf > info.standard_errors["a"]
    assert not fit(step, 1.0)[1].usable
    x, info = fit(2 - np.exp(-T) + NOISE, 3.0)
    assert info.usable and info.standard_errors["unused"] == np.inf


def test_terms_that_merge_are_not_usable_but_a_model_with_unknowns_to_spare_is():
    def two_rates(x, y):
        return x[0] * jnp.exp(-x[1] * T) + x[2] * jnp.exp(-x[3] * T) - y

    _, info = jaxcg.least_squares(two_rates, [1, 0.3, -1, 2], ((1 + T) * np.exp(-T),))
    assert not info.usable
    x, info = jaxcg.least_squares(lambda x: x[0] * x[1] * T - 2 * T + NOISE, [1, 3])
    assert info.converged and info.usable and abs(x[0] * x[1] - 2) < 0.01


@both_ways
def test_a_jacobian_that_is_not_finite_is_located(dense):
    def stretched(p):
        return jnp.exp(-((T / p["a"]) ** p["k"])) - np.exp(-((T / 3) ** 0.6))

    fit = jax.jit(lambda k: jaxcg.least_squares(stretched, {"a": 2.0, "k": k}, dense=dense)[1])
    for k, status in (0.8, Status.NON_FINITE), (1.0, Status.STAGNATED), (2.0, Status.STAGNATED):
        info = fit(k)
        assert info.status == status and not info.usable and "jnp.where" in info.message
        assert "Jacobian is not finite" in info.message and "x['a']" in info.message
        assert "entry 0" in info.message or not dense


def test_the_derivative_of_a_fit_through_diffrax_names_the_adjoint():
    diffrax = pytest.importorskip("diffrax")

    def rate(y, **adjoint):
        def misfit(k):
            term = diffrax.ODETerm(lambda t, u, _: -k * u)
            return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.02, 1.0, **adjoint).ys - y

        return jaxcg.least_squares(misfit, 0.5)[0]

    with pytest.raises(TypeError, match=r"ForwardMode\(\)"):
        jax.grad(rate)(0.4)
    np.testing.assert_allclose(jax.grad(rate)(0.4, adjoint=diffrax.ForwardMode()), -2.5, rtol=1e-2)


def decay(t, a, k, c, xp=np):
    return a * xp.exp(-k * t) + c


@pytest.mark.essential
@pytest.mark.parametrize(
    "options",
    [{}, {"dense": False}, {"covariance": "absolute"}, {"loss": "soft_l1", "f_scale": 0.5}],
    ids=str,
)
def test_covariances_are_those_of_curve_fit(options):
    units, sigma = np.float32([1e9, 1, 1e-9]), 0.05 + T / 100
    ys = decay(T, 3, 0.7, 1) + sigma * random((3, 41), np.float32)

    def fit(y):
        return jaxcg.least_squares(
            lambda x: (decay(T, *x / units, jnp) - y) / sigma,
            units,
            **{"covariance": True, **options},
        )[1]

    info = jax.vmap(fit)(ys)
    robust = {k: v for k, v in options.items() if k in ("loss", "f_scale")}
    for y, found, errors in zip(ys, info.covariance, info.standard_errors, strict=True):
        given = T.astype(float), y, np.ones(3), sigma, "covariance" in options
        expected = scipy.optimize.curve_fit(decay, *given, method="trf", ftol=1e-14, **robust)[1]
        np.testing.assert_allclose(found / np.outer(units, units), expected, rtol=3e-3)
        np.testing.assert_allclose(errors / units, np.diag(expected) ** 0.5, rtol=2e-3)


def test_a_held_unknown_has_no_error_and_an_undetermined_one_an_infinite_error():
    y, start = decay(T, 3, 0.7, 1) + NOISE, {"a": jnp.ones(2), "k": 0.2, "c": 1.0, "name": "fit"}
    _, info = jaxcg.least_squares(
        lambda p: decay(T, p["a"].sum(), p["k"], p["c"], jnp) - y,
        start,
        bounds=(None, {"a": None, "k": 0.5, "c": None, "name": None}),
        covariance=True,
    )
    expected = scipy.optimize.curve_fit(lambda t, a, c: decay(t, a, 0.5, c), T, y)[1][1, 1]
    np.testing.assert_allclose(np.diag(info.covariance), [np.inf, np.inf, expected, 0], rtol=1e-3)
    errors = info.standard_errors
    assert np.isinf(errors["a"]).all() and errors["k"] == 0 and errors["name"] is None
    assert info.usable and info.to_dict()["standard_errors"]["a"] == ["Infinity"] * 2


@pytest.mark.parametrize("rows", [50, 2000, 10**6])
@pytest.mark.essential("2000")
def test_dependent_columns_have_infinite_errors_at_any_size(rows):
    u, t = np.random.default_rng(0).random((2, rows), np.float32)
    y = 300 + t + 0.1 * random(rows, np.float32)

    @jax.jit
    def fit(J):
        return jaxcg.least_squares(lambda x: J @ x - y, jnp.zeros(4), covariance=True)[1]

    info = fit(np.stack([u**0, u < 0.3, u >= 0.3, t], 1))
    assert info.usable and np.isinf(info.standard_errors).tolist() == [True, True, True, False]
    np.testing.assert_allclose(info.standard_errors[3], 0.1 * (12 / rows) ** 0.5, rtol=0.3)
    # The second unknown has only a thousandth of the null vector.
    info = fit(np.stack([u**0, u - 0.5, 1 + 3e-3 * (u - 0.5), t], 1))
    assert np.isinf(info.standard_errors).tolist() == [True, True, True, False]


@both_ways
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_missing_data_are_no_degrees_of_freedom(loss, dense):
    y = np.where(np.arange(41) % 5 == 1, 3 * np.exp(-T / 2) + NOISE, np.nan)

    def misfit(p):
        return jnp.where(np.isnan(y), 0, p[0] * jnp.exp(-p[1] * T) - np.nan_to_num(y))

    _, info = jaxcg.least_squares(misfit, jnp.ones(2), loss=loss, dense=dense, covariance=True)
    _, expected = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), T.astype(float), y, nan_policy="omit"
    )
    np.testing.assert_allclose(info.covariance, expected, rtol=1e-2)


def test_a_null_space_that_was_there_all_along_is_no_fault():
    """Each dependent column rests on the ones before it, which a triangular factor hides."""
    mixing = random((60, 29)) @ (np.eye(29, 30) - 0.6 * np.eye(29, 30, 1))
    with jax.enable_x64(True):
        y = mixing @ np.sinh(random(30, seed=1)) + 0.1 * random(60, seed=2)
        x, info = jaxcg.least_squares(lambda x: mixing @ jnp.sinh(x) - y, np.zeros(30))
        assert info.converged and info.usable
    np.testing.assert_allclose(mixing @ np.sinh(x), mixing @ np.linalg.lstsq(mixing, y)[0], 1e-6)
