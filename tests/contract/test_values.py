"""The right values for the cells of the contract that a trace alone cannot judge."""

import functools

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests import meshes
from tests.contract.test_contract import check
from tests.problems import random, relative_error, spd

pytestmark = pytest.mark.defaults


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("gmres", "in_shardings"),
        ("cg", "in_shardings"),
        ("minres", "in_shardings"),
        ("least_squares", "in_shardings"),
        ("gmres", "grad of grad"),
        ("root", "shard_map"),
        ("logdet", "shard_map, one matrix"),
        ("log_density of a matrix", "explicit axes, eagerly"),
        ("precond.vecchia, updated", "shard_map"),
        ("precond.amg, applied", "linear_transpose"),
        ("precond.amg, updated", "size 0"),
        ("sample", "size 0"),
        ("least_squares, covariance", "size 0"),
    ],
)
@pytest.mark.essential
def test_the_cell_has_the_value_of_plain_jax(name, how):
    check(name, how, with_values=True)


def test_a_root_has_its_second_derivative():
    curvature = jax.grad(jax.grad(lambda a: jaxcg.root(lambda x: x**3 - a, 1.0)[0]))(8.0)
    np.testing.assert_allclose(curvature, -2 / 9 * 8 ** (-5 / 3), rtol=1e-4)


@pytest.mark.essential
def test_a_monitor_counts_under_filter_grad():
    def loss(model):
        return jaxcg.cg(np.diag([1.0, 2.0]), model["b"], monitor=model["monitor"])[0].sum()

    seen = equinox.filter_grad(loss)({"b": jnp.ones(2), "monitor": jaxcg.Monitor()})["monitor"]
    assert seen.to_dict() == {"solves": 1, "failures": 0, "iterations": 2}


def test_a_warm_start_inside_custom_root_is_named():
    def tangent_solve(product, b):
        return jaxcg.cg(product, b, warm_start=jaxcg.WarmStart(b))[0]

    def total(a):
        return lax.custom_root(lambda x: x * x - a, a, lambda _, x: x**0.5, tangent_solve).sum()

    np.testing.assert_allclose(jax.jvp(total, (jnp.full(2, 4.0),), (jnp.ones(2),))[1], 0.5, 1e-5)
    with pytest.raises(TypeError, match="`warm_start`"):
        jax.grad(total)(jnp.full(2, 4.0))


def test_in_shardings_gather_no_matrix():
    def solve(A, b):
        return jaxcg.cg(A, b, M=jaxcg.precond.pivoted_cholesky(A, rank=4))[0]

    A, b = spd(64, dtype=np.float32), random(64, np.float32)
    compiled = jax.jit(solve, in_shardings=meshes.rows()).lower(A, b).compile()
    assert "[64,64]" not in compiled.as_text() and "[4096]" not in compiled.as_text()
    assert relative_error(compiled(A, b), np.linalg.solve(A, b)) < 1e-3


@pytest.mark.parametrize("shape", [(), (1, 2)])
def test_a_kernel_takes_each_devices_own_points(shape):
    def local(points, v):
        K = jaxcg.kernel(lambda p, q: jnp.exp(-abs(p - q).sum()), points, 0.5, memory=0)
        return K.T @ v + jaxcg.precond.jacobi(K) @ v

    points, v = random((12, *shape), np.float32), random(12, np.float32)
    specs = dict.fromkeys(["in_specs", "out_specs"], jax.P("x"))
    found = jax.jit(jax.shard_map(local, mesh=meshes.rows().mesh, **specs))(points, v)
    parts = zip(np.split(points.reshape(12, -1), 4), np.split(v, 4), strict=True)
    expected = [np.exp(-abs(p[:, None] - p).sum(2)) @ u + u / 2 + u / 1.5 for p, u in parts]
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-5)


@pytest.mark.essential
def test_info_is_jax_scipys_flag():
    solve = jax.jit(functools.partial(jaxcg.gmres, np.diag([1.0, 2.0, 3.0]), restart=2))
    b = np.ones(3)
    good, capped, spoilt = (
        solve(v, maxiter=k)[1] for v, k in [(b, 1e3), (b, 1.0), (b * np.nan, 1e30)]
    )
    assert [int(good), int(capped), int(spoilt), capped.iterations] == [0, 1, -1, 2]
    for zero in 0, 0.0, np.int32(0), np.array(0), jnp.array(0):
        assert good == zero and zero == good and capped != zero and zero != spoilt
        assert spoilt < zero < capped and good >= zero and good <= zero
    assert spoilt == -1 and spoilt == jaxcg.Status.NON_FINITE and good != "0" and good == good
    assert jax.jit(lambda info: jnp.where(info < 0, 1, 2))(spoilt) == 1
