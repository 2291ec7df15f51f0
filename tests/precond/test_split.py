"""Multigrid, low-rank factors and log-determinants on rows that are split over devices."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from jaxcg import Status, precond
from tests import meshes, programs
from tests.meshes import both_kinds_of_axis
from tests.problems import convection, poisson, random, relative_error, smooth_kernel

low_rank = pytest.mark.parametrize("build", [precond.nystrom, precond.pivoted_cholesky])


def largest_array(compiled):
    """The most entries of any array on a device."""
    shapes = re.findall(r"[fsu]\d+\[([\d,]+)\]", compiled.as_text())
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


@low_rank
@both_kinds_of_axis
@pytest.mark.essential
def test_a_low_rank_factor_is_that_of_one_device_and_is_never_gathered(build, kind):
    sharding, t, v = meshes.rows(kind), np.linspace(0, 1, 512), random(512)

    def preconditioned(features, v):
        def product(u):
            weights = (u[:, None] * features).sum(axis=0)
            return (features * weights[None]).sum(axis=1)

        M = build(product, v, rank=40, ridge=0.1, **extra(features))
        return M @ v, M.update(lambda u: 2 * product(u), ridge=0.2, **extra(2**0.5 * features)) @ v

    def extra(features):
        return {} if build is precond.nystrom else {"diagonal": (features**2).sum(axis=1)}

    features = np.cos(np.outer(t, np.arange(1, 4)))
    given = jax.device_put((features, v), sharding)
    compiled = jax.jit(preconditioned).lower(*given).compile()
    first, second = compiled(*given)
    expected = np.linalg.solve(features @ features.T + 0.1 * np.eye(512), v)
    assert relative_error(first, expected) < 1e-8 and relative_error(second, expected / 2) < 1e-8
    assert largest_array(compiled) <= 512 * 40 / 4 and meshes.is_split(first, sharding)


@pytest.mark.defaults
@pytest.mark.parametrize(
    ("build", "kind"), [(precond.nystrom, "Explicit"), (precond.pivoted_cholesky, "Auto")]
)
def test_a_gaussian_process_trains_across_devices(build, kind):
    K, y, sharding = smooth_kernel(256, 0), random(256), meshes.rows(kind)

    def likelihood(noise, K, y):
        def kernel(v):
            return K @ v if kind == "Auto" else jnp.matmul(K, v, out_sharding=sharding)

        def product(v):
            return kernel(v) + noise * v

        M = build(K, rank=30, ridge=noise)
        x, info = jaxcg.cg(product, y, M=M)
        return (x * y).sum() + jaxcg.logdet(product, y, key=jax.random.key(0), M=M)[0], info

    with jax.set_mesh(sharding.mesh):
        step = jax.jit(jax.value_and_grad(likelihood, has_aux=True))
        (value, info), slope = step(0.1, *jax.device_put((K, y), sharding))
    inverse = np.linalg.inv(K + 0.1 * np.eye(256))
    x = inverse @ y
    assert info.usable and info.iterations < 9
    np.testing.assert_allclose(value, x @ y - np.linalg.slogdet(inverse)[1], rtol=1e-3)
    np.testing.assert_allclose(slope, np.trace(inverse) - x @ x, rtol=1e-2)


@pytest.mark.parametrize(
    ("build", "kind"),
    [
        (lambda _: None, "Explicit"),
        (precond.fsai, "Auto"),
        (functools.partial(precond.pivoted_cholesky, rank=9), "Explicit"),
    ],
)
def test_the_padding_adds_nothing_to_a_log_determinant(build, kind):
    matrix = 1e9 * poisson(15)
    op = jaxcg.sparse(matrix, sharding=meshes.rows(kind))
    value, info = jaxcg.logdet(op, key=jax.random.key(0), M=build(op))
    assert info.converged and info.standard_error < 3
    assert abs(value - np.linalg.slogdet(matrix.toarray())[1]) < 4 * info.standard_error


@pytest.mark.defaults
@both_kinds_of_axis
def test_multigrid_updates_on_split_levels_and_exchanges_only_halos(kind):
    first, b = poisson(75), np.ones(75**2)
    scales = scipy.sparse.diags_array(np.exp(np.sin(np.arange(75**2) / 999)))
    A, second = jaxcg.sparse(first, sharding=meshes.rows(kind)), (scales @ first @ scales).tocsr()
    second.sort_indices()
    M = precond.amg(A, updatable=True)

    def solve(values, A, M, b):
        new = A.with_values(values)
        return jaxcg.cg(new, b, M=M.update(new), rtol=1e-3)

    given = A, M, A.pad(b)
    compiled = jax.jit(solve).lower(A.sharded_values, *given).compile()
    for matrix in first, second:
        x, info = compiled(A.with_values(matrix.data).sharded_values, *given)
        alone = jaxcg.cg(matrix, b, M=precond.amg(first, updatable=True).update(matrix), rtol=1e-3)[
            1
        ]
        assert info.converged and relative_error(matrix @ np.asarray(x)[: len(b)], b) < 1.1e-3
        assert info.iterations <= 1.3 * int(alone.iterations)
    assert compiled(-A.sharded_values, *given)[1].status == Status.BAD_PRECONDITIONER
    assert max(c.entries for c in sum(programs.loops_of(compiled), [])) < len(b) / 8


def test_multigrid_keeps_the_modes_of_a_split_elastic_body():
    pyamg = pytest.importorskip("pyamg")
    matrix, modes = pyamg.gallery.linear_elasticity((27, 27), format="csr")
    op, b = jaxcg.sparse(matrix, sharding=meshes.rows()), random(len(modes))
    split, alone = (jaxcg.cg(A, b, M=precond.amg(A, modes), rtol=1e-8)[1] for A in (op, matrix))
    assert split.converged and int(split.iterations) <= 1.5 * int(alone.iterations)


def test_auto_picks_split_multigrid_for_a_flow_and_the_gradient_is_right():
    matrix, b = convection(35, 1.0), random(35**2)
    op = jaxcg.sparse(matrix, sharding=meshes.rows())
    M = precond.auto(op, definite=False)
    x, pull = jax.vjp(lambda b: jaxcg.gmres(op, b, M=M, rtol=1e-9, maxiter=1)[0], jnp.asarray(b))
    assert "split levels" in repr(M) and relative_error(matrix @ x, b) < 1e-9
    assert relative_error(matrix.T @ pull(x)[0], x) < 1e-9


def test_another_pattern_is_refused():
    op = jaxcg.sparse(poisson(26), sharding=meshes.rows())
    M, wider = precond.amg(op, updatable=True), poisson(26) + scipy.sparse.eye_array(676, k=3)
    with pytest.raises(ValueError, match="pattern"):
        M.update(jaxcg.sparse(wider, sharding=op.sharding))
