"""A negative definite system is solved, though its status still says what A is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcg
from jaxcg import Status
from tests.problems import poisson, random, relative_error, spd


@pytest.mark.defaults
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.essential
def test_the_preconditioner_may_have_either_sign(sign):
    x, info = jaxcg.cg([[-2, 1], [1, -2]], [3, 0], M=sign * np.diag([0.5, 0.25]), history="full")
    np.testing.assert_allclose([x, info.history.iterates[2]], [[-2, -1]] * 2, rtol=1e-5)
    np.testing.assert_allclose(jaxcg.ritz_values(info).sum(), -1.5 * sign, rtol=1e-5)


@pytest.mark.defaults
def test_a_pressure_projection_removes_the_divergence():
    A = poisson(12)
    A = (scipy.sparse.diags_array(A.sum(axis=1)) - A).astype(np.float32)
    b = random(144, np.float32)
    b -= b.mean()
    expected = np.linalg.pinv(A.toarray().astype(float), rtol=1e-10) @ b
    for x, info in jaxcg.cg(A, b), jaxcg.deflated_cg(A, b, null_space=np.ones(144)):
        assert info.status == Status.NOT_POSITIVE_DEFINITE and relative_error(x, expected) < 1e-4


def test_a_capped_solve_says_that_it_misses_the_tolerance():
    x, info = jaxcg.cg(-spd(), random(20), maxiter=3)
    np.testing.assert_allclose(x, -jaxcg.cg(spd(), random(20), maxiter=3)[0])
    assert "does not meet the tolerance" in info.message and "MAX_ITERATIONS" in info.message


def test_curvature_that_changes_sign_ends_at_the_start():
    x, info = jaxcg.cg(np.diag([-2.0, 1]), np.ones(2))
    assert info.status == Status.NOT_POSITIVE_DEFINITE and "indefinite" in info.message
    assert info.iterations == 0 and not np.asarray(x).any()


def test_each_lane_has_its_own_sign():
    x, info = jax.vmap(lambda s: jaxcg.cg(s * spd(), random(20), rtol=1e-10))(jnp.array([1.0, -1]))
    np.testing.assert_allclose(x[0], -x[1])
    assert info.converged.tolist() == [True, False]
