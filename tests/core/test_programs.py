"""The size of a compiled solve, and the trick that keeps its kernels few."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._core import scalars

pytestmark = [pytest.mark.defaults, pytest.mark.essential]


def test_a_plain_dense_solve_does_not_grow():
    text = jax.jit(jaxcg.cg).lower(jnp.eye(64), jnp.ones(64)).as_text()
    assert len(re.findall(r"stablehlo\.\w+", text)) <= 1000


def test_scalars_in_one_kernel_have_their_plain_values():
    def compute(a, b, flag):
        return a / b, (a > b) | flag, jnp.where(flag, 1, 2).astype(np.int8)

    def fused(a, b, flag):
        a, b, flag = a.sum(), b.sum(), flag.all()
        return scalars.in_one_kernel(lambda: compute(a, b, flag))

    a, b, flag = np.float32([[1, 2], [5, 1]]), np.float32([[2, 2], [1, 2]]), np.eye(2) > [[-1], [0]]
    expected = compute(a.sum(1), b.sum(1), flag.all(1))
    np.testing.assert_array_equal(jax.jit(jax.vmap(fused))(a, b, flag), expected)
    for lane in range(2):
        found = jax.jit(fused)(a[lane], b[lane], flag[lane])
        np.testing.assert_array_equal(found, [values[lane] for values in expected])


def test_one_kernel_takes_constants_and_arguments_that_xla_finds_no_use_for():
    def doubled(a, b):
        a, b, three = a.sum(), b.sum(), jnp.ones(()) + 2
        return scalars.in_one_kernel(lambda: jax.lax.select(True, 2 * a, b) + three)

    assert jax.jit(doubled)(np.ones(4), np.ones(4)) == 11


@pytest.mark.parametrize("platform", ["cuda", "tpu", "cpu"])
def test_only_the_cpu_is_asked_for_one_kernel(platform):
    traced = jax.jit(lambda a: scalars.in_one_kernel(lambda: (a / 3, a + 1))).trace(1.0)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("small_call" in text) == (platform == "cpu")
