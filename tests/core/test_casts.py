"""Input keeps its values on the way to JAX's dtypes, or a warning says that it did not."""

import numpy as np
import pytest

import jaxcg
from tests.problems import poisson

pytestmark = pytest.mark.defaults


def test_large_integers_do_not_wrap_around():
    b = [3_000_000_000, 1]
    for given in (b, np.array(b), np.array(b, np.uint64)):
        np.testing.assert_allclose(jaxcg.cg(np.eye(2), given)[0], b)
    np.testing.assert_allclose(jaxcg.cg(np.diag([2**40, 2**40]), [2**70, 0])[0], [2**30, 0])
    np.testing.assert_allclose(jaxcg.cg(lambda v: v, {"n": 2**40})[0]["n"], 2**40)
    x, _ = jaxcg.minimize(lambda x, c: ((x - c / 1e9) ** 2).sum(), np.zeros(2), (np.array(b),))
    np.testing.assert_allclose(x, [3, 0], atol=1e-5)


@pytest.mark.parametrize(("size", "fate"), [(1e-40, "zero"), (1e-60, "zero"), (1e40, "infinite")])
@pytest.mark.essential
def test_a_cast_that_loses_the_values_is_named(size, fate):
    with pytest.warns(RuntimeWarning, match=f"`b`.*become {fate}.*from float64 to float32"):
        jaxcg.cg(np.eye(2), np.full(2, size))
    with pytest.warns(RuntimeWarning, match=f"`A`.*become {fate}"):
        jaxcg.sparse(size * poisson(2))
    assert jaxcg.cg(np.eye(2) + 1e-300, np.array([1, 1e-60]))[1].converged
