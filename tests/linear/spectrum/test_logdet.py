import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from jax import lax

import jaxcg
from jaxcg import Status, precond
from tests.problems import poisson, random, spd, with_spectrum

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).uniform(size=(150, 2))
DISTANCES = ((POINTS[:, None] - POINTS) ** 2).sum(axis=-1)
K = np.exp(-DISTANCES / 0.2)
A = K + 0.01 * np.eye(150)


@pytest.mark.parametrize(
    ("dtype", "scale", "condition", "error"),
    [
        (np.float64, 1, 1e10, 1e-8),
        (np.float64, 1e-100, 1e3, 1e-8),
        (np.float32, 1e20, 1e3, 1e-3),
        (np.float32, 1e-20, 1e3, 1e-3),
    ],
)
def test_the_quadrature_is_exact_where_the_probes_do_not_matter(dtype, scale, condition, error):
    d = scale * np.geomspace(1, condition, 12)
    rtol = 1e-9 if dtype == np.float64 else 1e-4
    value, info = jaxcg.logdet(np.diag(d).astype(dtype), key=KEY, rtol=rtol, maxiter=1000)
    assert info.converged and value.dtype == dtype and info.standard_error <= error
    assert value == pytest.approx(np.log(d).sum(), abs=error)


def test_a_truncated_run_gives_the_gauss_quadrature_of_its_lanczos_matrix():
    D = np.diag(np.geomspace(1, 100, 12))
    value, info = jaxcg.logdet(D, key=KEY, maxiter=3)
    _, solve = jaxcg.cg(D, np.ones(12), maxiter=3, history=True)
    nodes, vectors = scipy.linalg.eigh_tridiagonal(*jaxcg.lanczos_tridiagonal(solve))
    assert info.status == Status.MAX_ITERATIONS
    assert value == pytest.approx(12 * vectors[0] ** 2 @ np.log(nodes), rel=1e-9)


def over_keys(A, count, **options):
    keys = jax.random.split(KEY, count)
    values, info = jax.jit(jax.vmap(lambda key: jaxcg.logdet(A, key=key, **options)))(keys)
    assert info.converged.all()
    return np.asarray(values), np.sqrt(np.mean(np.square(info.standard_error)))


def test_the_standard_error_is_the_scatter_and_a_preconditioner_cuts_it():
    errors = []
    for M in (None, precond.nystrom(K, rank=60, ridge=0.01)):
        values, error = over_keys(A, 100, probes=8, M=M)
        assert 0.8 < values.std(ddof=1) / error < 1.25
        assert abs(values.mean() - np.linalg.slogdet(A)[1]) < 3.5 * error / 10
        errors.append(error)
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("build", [precond.jacobi, precond.block_jacobi, precond.fsai])
def test_each_factored_preconditioner_is_accounted_for(build):
    scales = np.geomspace(1, 30, 49) * np.exp(1j * np.arange(49))
    matrix = (poisson(7) * scales[:, None] * scales.conj()).tocsr()
    value, info = jaxcg.logdet(matrix, key=KEY, M=build(matrix), probes=200)
    assert abs(value - np.linalg.slogdet(matrix.toarray())[1]) < 3.5 * info.standard_error < 1.5


def test_derivatives_to_second_order_through_a_function_of_a_tree():
    d = {"u": jnp.array([1.0, 2.0]), "v": jnp.array([[5.0]])}

    def value(t):
        return jaxcg.logdet(lambda x: jax.tree.map(lambda d, x: (d + t**2) * x, d, x), d, key=KEY)[
            0
        ]

    def exact(t):
        return jnp.log(jnp.array([1.0, 2.0, 5.0]) + t**2).sum()

    for derivative in (jax.jacfwd, jax.grad, jax.hessian):
        np.testing.assert_allclose(
            derivative(value)(0.7), jax.jit(derivative(exact))(0.7), rtol=1e-8
        )


def test_the_gradient_in_the_entries_estimates_the_inverse():
    matrix = spd(5, 5, np.complex128)
    found = jax.grad(lambda A: jaxcg.logdet(A, key=KEY, probes=4000)[0])(matrix)
    np.testing.assert_allclose(found, np.linalg.inv(matrix).T, atol=0.04)


@pytest.mark.nans
def test_failures_have_a_status_and_follow_the_policy():
    indefinite = with_spectrum(np.linspace(-1, 5, 12))
    value, info = jaxcg.logdet(indefinite, key=KEY)
    assert info.status == Status.NOT_POSITIVE_DEFINITE and np.isfinite(value)
    assert np.isnan(jaxcg.logdet(indefinite, key=KEY, on_failure="nan")[0])
    with pytest.raises(jaxcg.SolveError, match="NOT_POSITIVE_DEFINITE"):
        jaxcg.logdet(indefinite, key=KEY, on_failure="raise")
    assert jaxcg.logdet(np.nan * indefinite, key=KEY)[1].status == Status.NON_FINITE
    for estimate in jaxcg.logdet, jaxcg.log_density:
        slope, _ = jax.grad(estimate, has_aux=True)(indefinite, np.ones(12), key=KEY)
        assert np.isnan(slope).all()

    @jax.jit
    def with_negative_M(A):
        return jaxcg.logdet(A, key=KEY, M=jaxcg.precond.jacobi(-A), on_failure="raise")

    with pytest.raises(Exception, match="BAD_PRECONDITIONER"):
        jax.block_until_ready(with_negative_M(spd(12)))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_operator_that_is_linear_over_the_reals_shows_both_its_eigenvalues(sign):
    value, _ = jaxcg.logdet(lambda z: 3 * z + sign * z.conj(), np.ones(3, complex), key=KEY)
    assert float(value) == pytest.approx(1.5 * np.log(2 * 4))


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"key": 0}, TypeError, "`key` must be one key"),
        ({"probes": 1}, ValueError, "at least 2"),
        ({"M": np.eye(150)}, TypeError, "known determinant"),
    ],
)
def test_wrong_arguments_are_named(options, error, text):
    with pytest.raises(error, match=text):
        jaxcg.logdet(A, **{"key": KEY, **options})


@jax.numpy_dtype_promotion("standard")  # for optax
def test_a_gaussian_process_trained_by_optax_reaches_the_cholesky_optimum():
    y = np.linalg.cholesky(K + 0.05 * np.eye(150)) @ random(150, seed=3)

    def parts(logs):
        return jnp.exp(-DISTANCES / (2 * jnp.exp(2 * logs[0]))), jnp.exp(logs[1])

    def estimated(logs, key):
        K, noise = parts(logs)
        M, A = precond.pivoted_cholesky(K, rank=20, ridge=noise), K + noise * jnp.eye(150)
        return y @ jaxcg.cg(A, y, M=M)[0] + jaxcg.logdet(A, key=key, M=M, probes=8)[0]

    @jax.jit
    def exact(logs):
        K, noise = parts(logs)
        L = jnp.linalg.cholesky(K + noise * jnp.eye(150))
        return y @ jax.scipy.linalg.cho_solve((L, True), y) + 2 * jnp.log(jnp.diagonal(L)).sum()

    optimiser, start = optax.adam(optax.cosine_decay_schedule(0.2, 200, 0.02)), jnp.zeros(2)

    def step(carry, key):
        gradient = jax.grad(estimated)(carry[0], key)
        updates, state = optimiser.update(gradient, carry[1])
        return (carry[0] + updates, state), gradient

    (found, _), gradients = lax.scan(
        step, (start, optimiser.init(start)), jax.random.split(KEY, 200)
    )
    best = scipy.optimize.minimize(jax.jit(jax.value_and_grad(exact)), start, jac=True)
    # One gradient's noise, carried through the inverse Hessian to the parameters.
    noise = np.sqrt(np.diag(best.hess_inv @ np.cov(gradients[-50:].T) @ best.hess_inv))
    assert (abs(found - best.x) < noise).all() and (noise < 0.1).all()
    assert exact(found) - best.fun < 0.05


@pytest.mark.defaults
@pytest.mark.parametrize(("noise", "usable"), [(1e-4, True), (1e-7, False)])
@pytest.mark.essential
def test_it_is_judged_by_the_error_of_the_value_and_not_of_the_solves(noise, usable):
    t = np.random.default_rng(0).random(600)
    distances = 3.5 * abs(t[:, None] - t)
    matrix = (1 + distances) * np.exp(-distances) + noise * np.eye(600)
    value, info = jaxcg.logdet(matrix, key=KEY, probes=4)
    assert not info.converged and info.usable == usable
    if usable:
        assert value == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-2)
        assert not jaxcg.cg(matrix, np.sign(random(600)))[1].usable
        jaxcg.logdet(matrix, key=KEY, probes=4, on_failure="raise")
