"""`posterior` against a dense factor in float64."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxcg
from jaxcg import Status, precond
from tests.problems import random, relative_error

KEY, N = jax.random.key(0), 600
SMALL = {"rank": 48, "neighbours": 128}


def matern(p, q, scale=0.3, xp=jnp):
    squares = 3 * ((p - q) ** 2).sum(axis=-1)
    r = xp.sqrt(xp.where(squares > 0, squares, 1)) * xp.sign(squares) / scale
    return (1 + r) * xp.exp(-r)


def smooth(p, q, scale=0.5, xp=jnp):
    return xp.exp(-((p - q) ** 2).sum(axis=-1) / (2 * scale**2))


def data(n=N, dimensions=2, noise=0.01):
    rng = np.random.default_rng(0)
    X, new = rng.uniform(size=(n, dimensions)), rng.uniform(-0.1, 1.1, (40, dimensions))
    return X, np.sin(4 * X).sum(axis=1) + noise**0.5 * rng.normal(size=n), new


def exact(function, X, y, new, ridge, xp=np):
    def between(left, right):
        return function(left[:, None], right[None], xp=xp)

    weights = xp.linalg.solve(between(X, X) + xp.eye(len(X)) * ridge, between(X, new)).T
    return weights @ y, between(new, new) - weights @ between(X, new)


def errors(model, new, mean, covariance):
    deviations = np.sqrt(np.diag(covariance))
    return abs(model.mean(new) - mean) / deviations, model.variance(new) ** 0.5 / deviations - 1


@pytest.mark.essential("rough")
@pytest.mark.defaults
@pytest.mark.parametrize(
    ("function", "dimensions"), [(matern, 2), (smooth, 3)], ids=["rough", "smooth"]
)
def test_predictions_are_accurate_and_variances_err_upwards(function, dimensions):
    X, y, new = data(dimensions=dimensions)
    model, info = jaxcg.posterior(jaxcg.kernel(function, X, 0.01), y, **SMALL)
    of_means, of_deviations = errors(model, new, *exact(function, X, y, new, 0.01))
    assert info.usable and "deviations within" in info.message and info.to_dict()["rank"] <= 48
    assert of_means.max() < 0.05 and -2e-3 < of_deviations.min() <= of_deviations.max() < 0.04


@pytest.mark.defaults
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_it_takes_any_units(unit):
    X, y, new = data()
    size = jnp.float32(unit**2)
    A = jaxcg.kernel(lambda p, q: size * matern(p, q), X, 0.01 * size)
    model, info = jaxcg.posterior(A, unit * y, **SMALL)
    mean, covariance = exact(matern, X, y, new, 0.01)
    assert (
        info.usable
        and abs(np.array(errors(model, new, unit * mean, unit**2 * covariance))).max() < 0.05
    )


def test_too_little_conditioning_is_reported_and_a_tolerance_cures_it():
    X, y, new = data()
    A, (mean, covariance) = jaxcg.kernel(matern, X, 0.01), exact(matern, X, y, new, 0.01)
    model, info = jaxcg.posterior(A, y, rank=1, neighbours=4)
    worst = errors(model, new, mean, covariance)[1].max()
    assert not info.usable and "`neighbours`" in info.message
    assert worst / 3 < info.deviation_error < 3 * worst
    np.testing.assert_allclose(model.variance(new, rtol=1e-5), np.diag(covariance), rtol=1e-5)
    samples, refined = model.sample(new, key=KEY, count=4000, rtol=1e-3)
    assert refined.usable and relative_error(np.cov(samples.T), covariance) < 0.1
    with pytest.raises(jaxcg.SolveError):
        jaxcg.posterior(A, y, rank=1, neighbours=4, on_failure="raise")


@pytest.mark.defaults
@pytest.mark.parametrize("memory", [0, 2**30], ids=["in blocks", "stored"])
def test_samples_have_the_covariance_even_at_equal_points(memory):
    X, y, new = data()
    new = np.concatenate([new, new[:5], new[:5] + 0.01, X[:3]])
    mean, covariance = exact(matern, X, y, new, 0.01)
    model, _ = jaxcg.posterior(jaxcg.kernel(matern, X, 0.01, memory=memory), y, **SMALL)
    samples, info = model.sample(new, key=KEY, count=20_000)
    deviations = np.sqrt(np.diag(covariance))
    assert info.usable and abs((samples.mean(axis=0) - mean) / deviations).max() < 0.06
    assert abs((np.cov(samples.T) - covariance) / np.outer(deviations, deviations)).max() < 0.08
    assert abs((samples[:, :5] - samples[:, 40:45]) / deviations[:5]).max() < 0.2


@pytest.mark.nans  # where Cholesky's factor of equal points fails
def test_its_derivatives_in_the_points_and_the_parameters():
    X, y, new = data(60)
    new = np.concatenate([new[:4], new[:1]])

    def own(scale, noise, y, new):
        A = jaxcg.kernel(lambda p, q: matern(p, q, scale), X, noise)
        model, _ = jaxcg.posterior(A, y, rank=4, neighbours=480)
        return model.mean(new), model.variance(new), model.sample(new, key=KEY)[0][0, :4]

    def dense(scale, noise, y, new):
        function = lambda p, q, xp: matern(p, q, scale)  # noqa: E731
        mean, covariance = exact(function, X, y, new, noise, jnp)
        return mean, jnp.diagonal(covariance)

    def total(predict):
        return lambda *given: sum((v**2).sum() for v in predict(*given)[:2])

    given = 0.3, 0.01, y, new
    slopes = (jax.jit(jax.grad(total(f), range(4)))(*given) for f in (own, dense))
    for found, expected in zip(*slopes, strict=True):
        assert relative_error(found, expected) < 1e-3


@pytest.mark.nans
@pytest.mark.parametrize("rank", [6, 3])
def test_a_dense_root_has_the_derivative_of_its_square(rank):
    from jaxcg._posterior.semidefinite import root

    def square(F):
        L = root(F @ F.T - 1e-13 * np.eye(6), jnp.full(6, 1e-9))
        return L @ L.T

    F, change = random((2, 6, rank))
    value, slope = jax.jvp(square, (F,), (change,))
    np.testing.assert_allclose(value, F @ F.T, atol=1e-9)
    np.testing.assert_allclose(slope, F @ change.T + change @ F.T, atol=1e-7)


@pytest.mark.defaults
def test_missing_observations_are_left_out_whatever_they_hold():
    X, y, new = data()
    seen = random(N) > 0
    ridge, holes = np.where(seen, 0.01, np.inf), np.where(seen, y, np.nan)
    A = jaxcg.kernel(matern, X, ridge)
    M = precond.vecchia(A)
    model, info = jaxcg.posterior(A, holes, M, **SMALL)
    found = errors(model, new, *exact(matern, X[seen], y[seen], new, 0.01))
    assert info.usable and abs(np.array(found)).max() < 0.05

    def density(scale, ridge):
        A = jaxcg.kernel(lambda p, q: matern(p, q, scale), X, ridge)
        return jaxcg.log_density(A, holes, key=KEY, M=M.update(A, drift=0.25))

    def dense(scale, noise):
        K = matern(X[seen, None], X[None, seen], scale) + noise * np.eye(seen.sum())
        return jax.scipy.stats.multivariate_normal.logpdf(y[seen], 0 * y[seen], K)

    (value, info), slopes = jax.value_and_grad(density, (0, 1), has_aux=True)(0.3, ridge)
    expected, wanted = jax.value_and_grad(dense, (0, 1))(0.3, 0.01)
    assert info.usable and info.iterations < 10 and abs(value - expected) < 0.5
    assert abs(slopes[0] - wanted[0]) < 0.05 * abs(wanted[0]) and not slopes[1][~seen].any()
    assert abs(slopes[1].sum() - wanted[1]) * 0.01 < 3


@pytest.mark.defaults
def test_padding_that_is_not_finite_stays_out_of_the_derivatives():
    X, y, new = data(60)
    seen = np.arange(60) % 3 > 0

    @jax.jit
    def slope(X, y, ridge):
        model, info = jaxcg.posterior(jaxcg.kernel(smooth, X, ridge), y, rank=4, neighbours=480)
        return jax.grad(lambda p: (model.mean(p) + model.variance(p)).sum())(new), info.usable

    def dense(p):
        mean, covariance = exact(smooth, X[seen], y[seen], p, 0.1, jnp)
        return mean.sum() + jnp.trace(covariance)

    padded = np.where(seen[:, None], X, np.nan), np.where(seen, y, np.nan)
    found, usable = slope(*padded, np.where(seen, 0.1, np.inf))
    assert usable and relative_error(found, jax.grad(dense)(new)) < 1e-2


@pytest.mark.defaults
@pytest.mark.parametrize("build", [precond.jacobi, precond.pivoted_cholesky])
def test_other_preconditioners_leave_out_what_is_missing(build):
    X, y, _ = data(60)
    seen = np.arange(60) % 3 > 0
    A = jaxcg.kernel(smooth, np.where(seen[:, None], X, np.inf), np.where(seen, 0.1, np.inf))
    value, info = jaxcg.log_density(A, y, key=KEY, M=build(A).update(A))
    K = smooth(X[seen, None], X[None, seen], xp=np) + 0.1 * np.eye(40)
    expected = scipy.stats.multivariate_normal.logpdf(y[seen], cov=K)
    assert info.usable and abs(value - expected) < 4 * info.standard_error + 0.01
    nothing = jaxcg.kernel(smooth, X, np.inf)
    assert abs(jaxcg.log_density(nothing, y, key=KEY, M=build(nothing))[0]) < 1e-3


@pytest.mark.defaults
def test_models_are_built_and_used_under_jit_and_vmap():
    X, y, new = data(200)

    def build(X, scale):
        return jaxcg.posterior(jaxcg.kernel(lambda p, q: matern(p, q, scale), X, 0.01), y, **SMALL)

    models, infos = jax.jit(jax.vmap(build, (None, 0)))(X, jnp.array([0.3, 0.1]))
    variances = jax.jit(jax.vmap(lambda model: model.variance(new)))(models)
    assert infos.usable.all()
    for scale, found in zip((0.3, 0.1), variances, strict=True):
        covariance = exact(lambda p, q, xp, s=scale: matern(p, q, s, xp), X, y, new, 0.01)[1]
        np.testing.assert_allclose(found, np.diag(covariance), rtol=0.08)


@pytest.mark.defaults
def test_a_kernel_of_gpjax():
    with warnings.catch_warnings(), jax.enable_x64(False):
        warnings.simplefilter("ignore")
        import gpjax

        own = gpjax.kernels.Matern32(lengthscale=jnp.array([0.3, 0.3]), variance=1.0)
    X, y, new = data()
    model, info = jaxcg.posterior(jaxcg.kernel(own, X, 0.01), y, **SMALL)
    found = errors(model, new, *exact(matern, X, y, new, 0.01))
    assert info.usable and abs(np.array(found)).max() < 0.05
    assert np.isfinite(jax.grad(lambda p: model.variance(p).sum())(jnp.asarray(new))).all()


@pytest.mark.defaults
def test_bad_input_is_refused_or_reported():
    X, y, new = data()
    A = jaxcg.kernel(matern, X, 0.01)
    with pytest.raises(TypeError, match="`jaxcg.kernel`"):
        jaxcg.posterior(np.eye(N), y)
    with pytest.raises(ValueError, match=r"\(600,\)"):
        jaxcg.posterior(A, y[:, None])
    model, info = jaxcg.posterior(A, np.where(y > 1, np.nan, y), **SMALL)
    assert info.status == Status.NON_FINITE and np.isnan(model.mean(new)).all()
    with pytest.raises(ValueError, match=r"p\[None\]"):
        model.mean(new[0])
    assert model.variance(new[:0]).shape == model.mean(new[:0]).shape == (0,)
