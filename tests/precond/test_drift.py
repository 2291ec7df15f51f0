"""A preconditioner that bad entries have killed is computed again, however near the good ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcg
from jaxcg import precond
from tests.problems import random

pytestmark = pytest.mark.defaults
N = 40


def chain(diagonal):
    pattern = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
    return jaxcg.sparse(pattern).with_values(jnp.where(pattern.data > 0, diagonal, pattern.data))


def is_usable_after(build, matrix, first, bad, good, drift):
    @jax.jit
    def step(M, value):
        M = M.update(matrix(value), drift=drift)
        return M, jaxcg.cg(matrix(value), random(N, np.float32), M=M)[1]

    M, info = step(build(matrix(first)), bad)
    assert not info.usable
    return step(M, good)[1].usable


@pytest.mark.essential
def test_direct_after_a_slightly_indefinite_matrix():
    assert is_usable_after(precond.direct, chain, 3.0, 1.8, 2.1, 0.25)


def test_vecchia_after_a_bad_point_that_it_does_not_watch():
    def matrix(value):
        variances = jnp.ones(200).at[1].set(value)
        points = np.linspace(0, 9, 200), variances
        return jaxcg.kernel(lambda p, q: p[1] * (p[0] == q[0]), points, 0.5)

    M = precond.vecchia(matrix(1.0), 0, 2).update(matrix(-1.0))
    assert not M(np.ones(200)).any()
    np.testing.assert_allclose(M.update(matrix(1.0), drift=0.25)(np.ones(200)), 1 / 1.5, 1e-3)


@pytest.mark.parametrize(
    "build",
    [
        precond.jacobi,
        precond.block_jacobi,
        precond.chebyshev,
        functools.partial(precond.fsai, updatable=True),
    ],
    ids=["jacobi", "block_jacobi", "chebyshev", "fsai"],
)
def test_the_others_after_a_negative_diagonal(build):
    assert is_usable_after(build, chain, 2.1, -0.5, 3.0, 10.0)
