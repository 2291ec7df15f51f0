"""A gradient is right, or merely inaccurate, or NaN: never plausible and wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxcg
from tests.problems import random, relative_error, spd

pytestmark = pytest.mark.defaults
PATH = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)


def pulled(A, cotangent, **options):
    return jax.vjp(lambda b: jaxcg.cg(A, b, **options)[0], cotangent)[1](cotangent)[0]


def test_a_singular_system_needs_its_null_space_for_a_gradient():
    def gradient(solver, **options):
        return jax.grad(lambda b: solver(PATH, b - b.mean(), **options)[0][0])(jnp.arange(4.0))

    assert np.isnan(gradient(jaxcg.cg)).all()
    for found in gradient(jaxcg.deflated_cg, null_space=np.ones(4)), gradient(jaxcg.lstsq):
        np.testing.assert_allclose(found, [0.875, 0.125, -0.375, -0.625], atol=1e-4)


@pytest.mark.parametrize("rtol", [1e-5, 0.0])
def test_a_cotangent_in_the_range_keeps_its_gradient(rtol):
    A = np.kron(PATH, np.eye(4)) + np.kron(np.eye(4), PATH)
    for seed in range(10):
        c = random(16, np.float32, seed)
        found = pulled(A, c - c.mean(), rtol=rtol)
        assert relative_error(found - found.mean(), np.linalg.pinv(A) @ c) < 1e-3


def test_a_solve_with_no_correct_digit_gives_nan_and_a_capped_one_its_numbers():
    c = random(20, np.float32)
    assert np.isnan(pulled(spd(20, 1e10, np.float32), c, maxiter=10_000)).all()
    for condition in (1e2, 1e4, 1e6):
        A = spd(20, condition, np.float32)
        for cap in (1, 5, 20):
            np.testing.assert_array_equal(pulled(A, c, maxiter=cap), jaxcg.cg(A, c, maxiter=cap)[0])


def test_a_root_whose_jacobian_is_far_from_symmetric_gives_nan():
    @jax.jit
    @jax.grad
    def gradient(c, A):
        def solve(f, x):
            return jnp.linalg.solve(A, c)

        return jax.lax.custom_root(lambda x: A @ x - c, c, solve, lambda g, y: jaxcg.cg(g, y)[0])[0]

    for seed in range(5):
        A = np.eye(30) + 0.15 * random((30, 30), seed=seed)
        assert np.isnan(gradient(jnp.ones(30), A)).all()


@pytest.mark.parametrize("shape", [(7, 4), (4, 4), (4, 7)])
def test_lstsq_has_the_derivative_of_the_pseudo_inverse_at_constant_rank(shape):
    factors = random((shape[0], 2)), random((2, shape[1]), seed=1), random(shape[0], seed=2)
    tangents = tuple(random(factor.shape, seed=3) for factor in factors)

    def ours(U, V, b):
        return jaxcg.lstsq(U @ V, b, rtol=1e-11, on_failure="nan")[0]

    def exact(U, V, b):
        return np.linalg.pinv(U @ V, rtol=1e-10) @ b

    cotangent = random(shape[1], seed=4)
    with jax.enable_x64(True):
        pushed, pulls = jax.jit(
            lambda *at: (jax.jvp(ours, at, tangents)[1], jax.vjp(ours, *at)[1](cotangent))
        )(*factors)
    above, below = (
        exact(*(f + h * t for f, t in zip(factors, tangents, strict=True))) for h in (1e-6, -1e-6)
    )
    expected = (above - below) / 2e-6
    assert relative_error(pushed, expected) < 1e-6
    along = sum(np.vdot(pull, tangent) for pull, tangent in zip(pulls, tangents, strict=True))
    np.testing.assert_allclose(along, cotangent @ expected, rtol=1e-6)


def test_weights_on_equal_columns():
    def first(w):
        return jaxcg.lstsq(w[:, None] * jnp.ones((2, 2)), w * jnp.array([0, 1.0]))[0][0]

    np.testing.assert_allclose(jax.grad(first)(jnp.ones(2)), [-0.25, 0.25], rtol=1e-5)


def test_a_validation_loss_has_its_gradient_on_unscaled_features():
    X, y = load_breast_cancer(return_X_y=True)
    signed = X * (2 * y - 1)[:, None]
    train, held = signed[:400], signed[400:]

    def validation(ridges):
        def loss(w):
            return jax.nn.softplus(-train @ w).mean() + (ridges * w**2).sum() / 2

        w, _ = jaxcg.minimize(loss, jnp.zeros(30))
        return jax.nn.softplus(-held @ w).mean(), w

    found, w = jax.jit(jax.grad(validation, has_aux=True))(jnp.full(30, 1e-4))
    w = np.asarray(w, float)
    p, q = (np.exp(-np.logaddexp(0, rows @ w)) for rows in (train, held))
    H = train.T * (p * (1 - p)) @ train / 400 + 1e-4 * np.eye(30)
    assert relative_error(found, np.linalg.solve(H, q @ held / len(held)) * w) < 0.02


def test_a_minimum_with_a_free_direction_keeps_its_gradient():
    @jax.jit
    @jax.grad
    def gradient(target):
        def loss(w):
            return -jax.nn.softmax(target) @ jax.nn.log_softmax(w)

        w, _ = jaxcg.minimize(loss, jnp.zeros(6))
        return jax.nn.log_softmax(w)[0]

    for seed in range(10):
        target = random(6, np.float32, seed)
        assert relative_error(gradient(target), np.eye(6)[0] - jax.nn.softmax(target)) < 1e-2


def test_a_nan_in_a_long_cotangent_is_not_overlooked():
    d = jnp.linspace(1, 2, 5000)
    assert np.isnan(pulled(lambda v: d * v, jnp.zeros(5000).at[7].set(np.nan))).all()
