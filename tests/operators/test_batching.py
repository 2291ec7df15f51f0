"""JAX 0.10.2 miscompiles some batched sums on a CPU. What jaxcg batches must be right anyway."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._operators.flattened import as_matrix
from tests.problems import random, relative_error

pytestmark = [pytest.mark.defaults, pytest.mark.essential]
S = np.asarray(jax.nn.softmax(random((1000, 10), np.float32)))


def gauss_newton(u):
    return S * (u - (S * u).sum(-1, keepdims=True)) + 0.1 * u


NESTED = {
    "plain": gauss_newton,
    "in a call": jax.jit(gauss_newton),
    "in a loop": lambda u: jax.lax.fori_loop(0, 1, lambda _, v: gauss_newton(v), u),
    "in a branch": lambda u: jax.lax.cond(jnp.asarray(S)[0, 0] > 0, gauss_newton, jnp.negative, u),
}


@pytest.mark.parametrize("function", NESTED.values(), ids=NESTED)
def test_a_function_multiplies_columns_as_it_does_vectors(function):
    U = random((32, *S.shape), np.float32)
    found = jax.jit(lambda A, U: A @ U.reshape(32, -1).T)(as_matrix(function, S), U)
    assert relative_error(found.T.reshape(U.shape), gauss_newton(U)) < 1e-5


def test_logdet_of_a_softmax_curvature():
    blocks = S[:, :, None] * (np.eye(10) - S[:, None]) + 0.1 * np.eye(10)
    value, info = jaxcg.logdet(gauss_newton, S, key=jax.random.key(0))
    assert info.usable
    assert abs(value - np.linalg.slogdet(blocks)[1].sum()) < 4 * info.standard_error < 50


def test_a_batch_of_least_squares_problems():
    d, B = 1 + random(5000, np.float32) ** 2, random((32, 5000), np.float32)
    X = jax.vmap(lambda b: jaxcg.lstsq(lambda v: d * v, b, damp=1.0)[0])(B)
    assert relative_error(X, d * B / (d**2 + 1)) < 1e-3


def test_diagnose_compares_a_batch_with_single_products():
    def is_reported(function, b):
        return "vmap" in jaxcg.diagnose(function, b, steps=5).advice[0]

    U = random((32, *S.shape), np.float32)
    is_wrong = relative_error(jax.jit(jax.vmap(gauss_newton))(U), gauss_newton(U)) > 1e-3
    assert is_reported(gauss_newton, S) == is_wrong

    doubled = jax.custom_batching.custom_vmap(lambda v: 2 * v)
    doubled.def_vmap(lambda size, batched, v: (3 * v, True))
    assert is_reported(doubled, np.ones(3))
    assert not is_reported(lambda v: jax.pure_callback(np.copy, v, v), np.ones(3))
