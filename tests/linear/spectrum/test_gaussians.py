"""`log_density`, `sqrt` and `sample` against dense factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxcg
from jaxcg import Status, precond
from tests.problems import poisson, random, relative_error, smooth_kernel, spd

KEY = jax.random.key(0)
INVERSES = pytest.mark.parametrize("inverse", [False, True], ids=["root", "inverse"])


def power(A, exponent, xp=np):
    values, vectors = xp.linalg.eigh(A)
    return (vectors * abs(values)[None] ** exponent) @ vectors.conj().T


@pytest.mark.essential
def test_the_log_density_and_its_gradients():
    A, y = spd(), random(20)

    def density(A, y):
        return jaxcg.log_density(A, y, key=KEY, probes=2000, M=precond.jacobi(A), rtol=1e-8)

    (value, info), slopes = jax.value_and_grad(density, (0, 1), has_aux=True)(A, y)
    assert info.usable and 0 < info.standard_error < 0.1
    assert abs(value - scipy.stats.multivariate_normal(cov=A).logpdf(y)) < 4 * info.standard_error
    x = np.linalg.solve(A, y)
    assert relative_error(slopes[1], -x) < 1e-6
    assert relative_error(slopes[0] + slopes[0].T, np.outer(x, x) - np.linalg.inv(A)) < 0.1


def test_it_takes_a_pass_for_each_step_one_for_the_residuals_and_one_for_the_gradient():
    A, passes = spd(), []

    def density(scale):
        def product(v):
            jax.debug.callback(lambda _: passes.append(1), scale)
            return scale * (A @ v)

        return jaxcg.log_density(product, random(20), key=KEY)

    _, info = jax.block_until_ready(jax.jit(jax.grad(density, has_aux=True))(2.0))
    jax.effects_barrier()
    # Two more are passes that nothing uses, and that only the callback keeps XLA from dropping.
    assert info.iterations < len(passes) <= info.iterations + 4


@pytest.mark.parametrize("phase", [1, 1j], ids=["real", "complex"])
def test_with_a_diagonal_it_is_exact_to_the_second_derivative(phase):
    y, sizes = {"a": phase * random(3), "b": phase * random(2)}, {"a": 2.0, "b": 0.5}

    def own(t):
        def product(v):
            return {k: (t + sizes[k]).astype(v[k].dtype) * v[k] for k in v}

        return jaxcg.log_density(product, y, key=KEY, probes=2, rtol=1e-10)[0]

    def exact(t):
        share, circle = (0.5, 2 * np.pi) if phase == 1 else (1, np.pi)
        terms = (abs(y[k]) ** 2 / (t + sizes[k]) + jnp.log(circle * (t + sizes[k])) for k in y)
        return -share * sum(term.sum() for term in terms)

    found, expected = (jax.jit(lambda t, f=f: (f(t), jax.hessian(f)(t)))(0.3) for f in (own, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@INVERSES
@pytest.mark.parametrize("condition, rtol", [(1e2, 1e-3), (1e2, 1e-11), (1e8, 1e-6)])
@pytest.mark.essential("inverse")
def test_a_root_meets_its_tolerance(inverse, condition, rtol):
    A, b = spd(20, condition), random(20)
    x, info = jaxcg.sqrt(A, b, inverse, rtol=rtol, maxiter=2000)
    assert info.converged and info.usable
    assert relative_error(x, power(A, 0.5 - inverse) @ b) < 2 * rtol


@INVERSES
@pytest.mark.defaults
@pytest.mark.parametrize("size, load", [(1, 1), (2e11, 1e-9), (1e-20, 1e5)])
def test_a_root_and_its_gradient_in_single_precision_and_any_units(inverse, size, load):
    A, b, exponent = jaxcg.sparse(size * poisson(15)), load * random(225), 0.5 - inverse
    expected = power(size * poisson(15).toarray(), exponent) @ b

    def total(t):
        x, info = jaxcg.sqrt(A.with_values(t * A.values), b, inverse)
        return x.sum(), (x, info)

    slope, (x, info) = jax.grad(total, has_aux=True)(1.0)
    assert info.usable and relative_error(x, expected) < 1e-4
    assert relative_error(slope, exponent * expected.sum()) < 1e-3


@INVERSES
def test_the_derivatives_of_a_root_in_a_batch(inverse):
    A, change, b = spd(), spd(seed=3), random(20)

    def slopes(root):
        def total(t, b):
            return jnp.sin(root(A + t * change, b)).sum()

        return jax.jit(jax.vmap(jax.grad(total, (0, 1)), (0, None)))(np.array([0.0, 1.0]), b)

    found = slopes(lambda A, b: jaxcg.sqrt(A, b, inverse, rtol=1e-9)[0])
    expected = slopes(lambda A, b: power(A, 0.5 - inverse, jnp) @ b)
    assert max(map(relative_error, found, expected)) < 1e-7


@INVERSES
@pytest.mark.defaults
def test_a_root_has_its_derivative_at_zero(inverse):
    A = spd()
    slope = jax.grad(lambda z: jaxcg.sqrt(A, z, inverse)[0].sum())(jnp.zeros(20))
    assert relative_error(slope, power(A, 0.5 - inverse).sum(axis=0)) < 1e-4


@pytest.mark.defaults
def test_a_semidefinite_matrix_has_a_root_and_no_inverse_one():
    A, b = smooth_kernel(100, 0.0), random(100)
    x, info = jaxcg.sqrt(A, b, rtol=1e-3)  # five digits would take more steps than the cap
    assert info.usable and relative_error(x, power(A, 0.5) @ b) < 1e-2
    assert not jaxcg.sqrt(A, b, inverse=True)[1].usable
    assert not jaxcg.sqrt(np.diag([1, 1e-14]), np.ones(2), inverse=True)[1].usable


@pytest.mark.parametrize("phase", [1, 1j], ids=["real", "complex"])
@pytest.mark.parametrize("build", [None, precond.fsai], ids=["plain", "fsai"])
@INVERSES
@pytest.mark.essential("root-fsai-real")
def test_samples_have_the_covariance(inverse, build, phase):
    twist = phase ** np.arange(9)
    A = twist[:, None] * poisson(3).toarray() * twist.conj()
    samples, info = jaxcg.sample(A, key=KEY, count=4000, M=build and build(A), inverse=inverse)
    whitened = np.asarray(samples) @ power(A, inverse - 0.5).T
    assert info.usable and samples.shape == (4000, 9)
    assert abs(whitened.T @ whitened.conj() / 4000 - np.eye(9)).max() < 5 / 4000**0.5


@pytest.mark.defaults
def test_a_sample_takes_the_steps_of_a_solve_and_scales_with_the_kernel():
    points = np.linspace(0, 9, 400)

    def covariance(size):
        return jaxcg.kernel(lambda p, q: size * jnp.exp(-((p - q) ** 2)), points, size * 1e-2)

    M = precond.vecchia(covariance(1.0), 10, 10)

    def energy(size):
        samples, info = jaxcg.sample(covariance(size), key=KEY, count=3, M=M, rtol=1e-3)
        return (samples**2).sum(), info

    (value, info), slope = jax.value_and_grad(energy, has_aux=True)(1.0)
    assert info.usable and relative_error(slope, value) < 1e-2
    solve = jaxcg.cg(covariance(1.0), random(400), M=M, rtol=1e-3)[1]
    assert info.iterations <= solve.iterations + 3


def test_samples_of_trees_and_of_split_rows():
    like = {"u": np.zeros((2, 2))}
    samples, _ = jaxcg.sample(lambda v: {"u": 4 * v["u"]}, like, key=KEY, count=500)
    assert samples["u"].shape == (500, 2, 2) and abs(samples["u"].std() - 2) < 0.2
    split = jax.NamedSharding(jax.make_mesh((4,), ("x",)), jax.P("x"))
    whole, parts = poisson(3), jaxcg.sparse(poisson(3), sharding=split)
    for call in (
        lambda A: jaxcg.sample(A, key=KEY, count=2, inverse=True, M=precond.jacobi(A)),
        lambda A: jaxcg.sqrt(A, random(9)),
        lambda A: jaxcg.log_density(A, random(9), key=KEY, M=precond.jacobi(A)),
    ):
        assert relative_error(call(parts)[0], np.asarray(call(whole)[0])) < 1e-4


CALLS = {
    "log_density": lambda A, **options: jaxcg.log_density(A, random(20), key=KEY, **options),
    "sqrt": lambda A, **options: jaxcg.sqrt(A, random(20), **options),
    "sample": lambda A, **options: jaxcg.sample(A, key=KEY, **options),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.nans
def test_faults_have_their_statuses(call):
    A = np.array(spd())
    for matrix, cap, status in (
        (A, 2, Status.MAX_ITERATIONS),
        (A - np.median(np.linalg.eigvalsh(A)) * np.eye(20), 200, Status.NOT_POSITIVE_DEFINITE),
        (-A, 200, Status.NOT_POSITIVE_DEFINITE),
        (A + np.diag([np.nan] + [0] * 19), 200, Status.NON_FINITE),
    ):
        info = call(matrix, maxiter=cap)[1]
        assert info.status == status and not info.usable
        with pytest.raises(jaxcg.SolveError):
            call(matrix, maxiter=cap, on_failure="raise")


def squared_exponential(n, scale):
    t = np.linspace(0, 1, n)
    return t, np.exp(-((t[:, None] - t[None]) ** 2) / (2 * scale**2))


@pytest.mark.defaults
@pytest.mark.parametrize(("constant", "noise"), [(100, 0.01), (0, 0.01), (100, 0.1)])
def test_data_that_is_not_centred_gets_its_density(constant, noise):
    t, K = squared_exponential(400, 0.1)
    y, identity = 300 + np.sin(9 * t) + noise**0.5 * random(400), np.eye(400)

    def density(log_noise):
        return jaxcg.log_density(K + constant + jnp.exp(log_noise) * identity, y, key=KEY)

    (value, info), slope = jax.value_and_grad(density, has_aux=True)(np.log(noise))
    A = K + constant + noise * identity
    x = np.linalg.solve(A, y)
    expected = scipy.stats.multivariate_normal(cov=A).logpdf(y)
    assert info.usable and abs(value - expected) < 4 * info.standard_error + 1e-4 * abs(expected)
    assert slope == pytest.approx(noise * (x @ x - np.trace(np.linalg.inv(A))) / 2, 0.01, abs=5)


@pytest.mark.defaults
@pytest.mark.parametrize("kind", ["diagonal", "two outputs", "function", "precision"])
def test_samples_are_right_in_each_entrys_own_units(kind):
    A = np.diag(np.where(np.arange(60) < 15, 1e8, 1))
    if kind in ("two outputs", "function"):
        A = np.kron([[1e6, 500], [500, 1]], squared_exponential(30, 0.2)[1] + 0.1 * np.eye(30))
    given = (lambda v: jnp.asarray(A) @ v) if kind == "function" else A
    samples, info = jaxcg.sample(
        given, np.ones(60), key=KEY, count=2000, inverse=kind == "precision"
    )
    A = np.linalg.inv(A) if kind == "precision" else A
    units = np.outer(*[np.diag(A) ** 0.5] * 2)
    assert info.usable and abs((np.cov(samples.T) - A) / units).max() < 0.15


@pytest.mark.defaults
def test_a_root_that_loses_its_small_rows_is_not_usable():
    d = np.where(np.arange(60) < 15, 1e8, 1)
    x, info = jaxcg.sqrt(np.diag(d), np.ones(60))
    assert not info.usable or abs(x / d**0.5 - 1).max() < 0.02


@pytest.mark.defaults
def test_the_slope_of_a_root_sees_a_low_eigenvalue():
    null, b, pull = random((3, 60))
    null /= np.linalg.norm(null)
    P = np.eye(60) - np.outer(null, null)
    slope = jax.grad(lambda r: pull @ jaxcg.sqrt(P + r * jnp.eye(60), b)[0])(1e-4)
    assert slope == pytest.approx(pull @ power(P + 1e-4 * np.eye(60), -0.5) @ b / 2, 0.01)


@pytest.mark.defaults
def test_samples_of_a_smooth_kernel_with_a_small_jitter_are_usable():
    t, _ = squared_exponential(1000, 0.3)
    A = jaxcg.kernel(lambda p, q: jnp.exp(-((p - q) ** 2) / 0.18), t, 1e-4)
    for M in None, precond.vecchia(A):
        samples, info = jaxcg.sample(A, key=KEY, count=8, M=M)
        assert info.usable and 0.3 < np.diff(samples, 3).var() / 20 / 1e-4 < 1.2
