"""A training step on a heat problem that no process holds whole, with multigrid across hosts.

Run it once on each host. Under Slurm, Open MPI or Cloud TPU, JAX finds the first three options.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
parser.add_argument("--side", type=int, default=1000)
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(options.coordinator, options.processes, options.process)

mesh = jax.make_mesh((jax.device_count(),), ("rows",))
jax.set_mesh(mesh)
split = jax.NamedSharding(mesh, jax.P("rows"))
side, n, built = options.side, options.side**2, []
count = -(-2 * side * (side + 1) // mesh.size) * mesh.size  # of edges, with a few unused ones


def cell(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """−1 beyond the walls, which are held at zero."""
    return np.where((i >= 0) & (i < side) & (j >= 0) & (j < side), i * side + j, -1)


def ends_of_edges(index: Any) -> np.ndarray:
    """Edges are numbered along the rows of the grid, as the cells are, so most stay on a device."""
    i, k = np.divmod(np.arange(*index[0].indices(count)), 2 * side + 1)
    built.append(len(i))
    is_across = k < side
    j = np.where(is_across, k, k - side)
    return np.stack([cell(i, j), cell(i - is_across, j - ~is_across)], axis=1)


ends = jax.make_array_from_callback((count, 2), split, ends_of_edges)
rows, columns = jnp.repeat(ends, 2, axis=1), jnp.concatenate([ends, ends], axis=1)
assemble = jaxcg.assembler(rows, columns, (n, n), sharding=split)


def matrix(log_conductivity: jax.Array, assemble: Any) -> Any:
    return assemble(jnp.exp(log_conductivity)[:, None] * jnp.array([1.0, -1, -1, 1]))


@functools.partial(jax.jit, donate_argnames=("M", "warm"))
def step(params: jax.Array, M: Any, warm: jaxcg.WarmStart, assemble: Any, b: jax.Array) -> Any:
    def mean_temperature(params: jax.Array, warm: jaxcg.WarmStart) -> Any:
        A = matrix(params, assemble)
        kept = M.update(A, drift=0.25)
        x, info = jaxcg.cg(A, b, M=kept, warm_start=warm, rtol=1e-10, on_failure="nan")
        return x.sum() / n, (kept, info.iterations)

    with_slope = jax.value_and_grad(mean_temperature, (0, 1), has_aux=True)
    (mean, (M, iterations)), (gradient, warm) = with_slope(params, warm)
    return params - 0.1 * gradient / abs(gradient).max(), M, warm, mean, gradient.sum(), iterations


params = jnp.zeros(count, out_sharding=split)
A = matrix(params, assemble)
M = jaxcg.precond.amg(A, updatable=True)
b = A.pad(lambda rows: np.ones(rows.stop - rows.start))
params, M, warm, mean, total, iterations = step(params, M, jaxcg.WarmStart(b), assemble, b)
print(f"edges built here: {sum(built)}\npreconditioner: {M}\niterations: {iterations}")
print(f"mean: {mean}\nsum of the gradient: {total}")
*_, mean, _, iterations = step(params, M, warm, assemble, b)
print(f"mean after a step: {mean}\niterations then: {iterations}")
jax.distributed.shutdown()
