"""The gradient of a `Monitor` counts the solves of the backward pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests import meshes

pytestmark = pytest.mark.defaults
A, B = np.diag([1.0, 2, 4]), jnp.ones(3)


def counts(seen):
    return [int(seen.solves), int(seen.failures), int(seen.iterations)]


SOLVES = {
    "cg": (lambda b, **k: jaxcg.cg(A, b, **k), [1, 0, 3]),
    "minres": (lambda b, **k: jaxcg.minres(A, b, **k), [1, 0, 3]),
    "gmres": (lambda b, **k: jaxcg.gmres(A, b, **k), [1, 0, 3]),
    "bicgstab": (lambda b, **k: jaxcg.bicgstab(A, b, **k), [1, 0, 3]),
    "directions": (lambda b, **k: jaxcg.conjugate_directions(A, b, **k), [1, 0, 3]),
    "descent": (lambda b, **k: jaxcg.steepest_descent(A, b, maxiter=4, **k), [1, 1, 4]),
    "deflated": (lambda b, **k: jaxcg.deflated_cg(A, b, **k), [1, 0, 3]),
    "block": (lambda b, **k: jaxcg.block_cg(A, jnp.stack([b, b], 1), **k), [2, 0, 6]),
    "shifted": (lambda b, **k: jaxcg.shifted_cg(A, b, [0, 1], **k), [2, 0, 6]),
    "lstsq": (lambda b, **k: jaxcg.lstsq(A, b, **k), [1, 0, 6]),
    "logdet": (lambda b, **k: jaxcg.logdet(jnp.diag(b), key=jax.random.key(0), **k), [0, 0, 0]),
    "minimize": (
        lambda b, **k: jaxcg.minimize(lambda x: x @ A @ x - b @ x, B, derivative_rtol=1e-4, **k),
        [1, 0, 3],
    ),
}


@pytest.mark.parametrize(("solve", "expected"), SOLVES.values(), ids=SOLVES)
def test_every_differentiable_solver_is_counted(solve, expected):
    def loss(b, monitor):
        return solve(b, monitor=monitor)[0].sum()

    program = jax.jit(jax.grad(loss, (0, 1))).lower(B, jaxcg.Monitor())
    assert "callback" not in program.as_text()
    gradient, seen = program.compile()(B, jaxcg.Monitor())
    assert counts(seen) == expected and np.isfinite(gradient).all()


def test_counts_add_up_across_calls_scan_and_vmap():
    def loss(b, monitor):
        def step(x, cap):
            return jaxcg.cg(A, x, maxiter=cap, monitor=monitor)[0], None

        lanes = jax.vmap(lambda b: jax.lax.scan(step, b, jnp.array([1, 9]))[0])(jnp.stack([b] * 5))
        return lanes.sum() + step(b, 2)[0].sum()

    gradient, seen = jax.jit(jax.grad(loss, (0, 1)))(B, jaxcg.Monitor())
    assert counts(seen) == [11, 6, 22]
    np.testing.assert_array_equal(gradient, jax.jit(jax.grad(loss))(B, None))


def test_a_solve_that_is_split_over_devices_counts_once():
    mesh, d = meshes.rows().mesh, jnp.array([1.0, 2, 4, 4])
    (axis,) = mesh.axis_names

    def loss(b, monitor):
        def local(d, b, monitor):
            return jaxcg.cg(lambda v: d * v, b, axis_name=axis, monitor=monitor)[0]

        specs = jax.P(axis), jax.P(axis), jax.P()
        return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[0])(
            d, b, monitor
        ).sum()

    assert counts(jax.jit(jax.grad(loss, 1))(jnp.ones(4), jaxcg.Monitor())) == [1, 0, 3]


def test_a_monitor_must_be_one():
    with pytest.raises(TypeError, match="`monitor`.*Monitor"):
        jaxcg.cg(A, B, monitor=True)
