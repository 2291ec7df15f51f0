"""Truncated CG stays within its trust region."""

import jax
import numpy as np
import pytest

import jaxcg
from tests.problems import random, relative_error, spd, with_spectrum


@pytest.mark.parametrize("M", [None, spd(condition=4, seed=3)], ids=["plain", "preconditioned"])
@pytest.mark.parametrize("lowest", [1.0, -5.0])
@pytest.mark.essential
def test_steihaug_stops_inside_or_on_the_boundary(M, lowest):
    A, b = with_spectrum(np.linspace(lowest, 30, 20)), random(20)
    metric, last = np.eye(20) if M is None else np.linalg.inv(M), 0
    for radius in (0.01, 0.3, 100):
        x, info = jaxcg.steihaug(A, b, radius, M=M, rtol=1e-10)
        x = np.asarray(x)
        assert info.converged and info.decrease > last
        last = info.decrease
        np.testing.assert_allclose(info.decrease, b @ x - x @ A @ x / 2)
        np.testing.assert_allclose(info.residual_norm, np.linalg.norm(b - A @ x), atol=1e-12)
        assert info.on_boundary == (radius < 100 or lowest < 0)
        if info.on_boundary:
            np.testing.assert_allclose(np.sqrt(x @ metric @ x), radius)
        else:
            assert relative_error(x, np.linalg.solve(A, b)) < 1e-8
    assert info.negative_curvature == (lowest < 0)


def test_steihaug_refuses_a_derivative():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda b: jaxcg.steihaug(spd(), b, 1.0)[0].sum())(random(20))


@pytest.mark.parametrize("condition", [10, 1e3])
def test_steihaug_estimates_its_error_and_not_its_residual(condition):
    A = spd(60, condition=condition)
    exact = random(60)
    x, info = jaxcg.steihaug(A, A @ exact, 1e6, rtol=1e-3)
    assert 0.5 < info.error_estimate / relative_error(x, exact) < 2
    assert jaxcg.steihaug(A, A @ exact, 0.1)[1].error_estimate == 1
