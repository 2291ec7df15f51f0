"""Solves and differentiates a Poisson problem that no process holds whole.

Run it once on each host. Under Slurm, Open MPI or Cloud TPU, JAX finds the first three options.
"""

import argparse

import jax
import numpy as np
import scipy.sparse

import jaxcg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
parser.add_argument("--side", type=int, default=1000)
options = parser.parse_args()
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(options.coordinator, options.processes, options.process)
side, n, built = options.side, options.side**2, []


def poisson_rows(rows: slice) -> scipy.sparse.coo_array:
    i = np.arange(rows.start, rows.stop)
    built.append(len(i))
    columns = np.stack([i, i - 1, i + 1, i - side, i + side])
    exists = np.stack([i >= 0, i % side > 0, i % side < side - 1, i >= side, i < n - side])
    entries = np.where(columns == i, 4.0, -1.0)[exists], (np.nonzero(exists)[1], columns[exists])
    return scipy.sparse.coo_array(entries, (len(i), n))


mesh = jax.make_mesh((jax.device_count(),), ("rows",))
jax.set_mesh(mesh)
A = jaxcg.sparse(poisson_rows, shape=(n, n), sharding=jax.NamedSharding(mesh, jax.P("rows")))
b = A.pad(lambda rows: np.ones(rows.stop - rows.start))
M = jaxcg.precond.fsai(A)


@jax.jit
@jax.value_and_grad
def mean_temperature(heat_loss: float, A: object, M: object, b: jax.Array) -> jax.Array:
    x, _ = jaxcg.cg(lambda v: A @ v + heat_loss * v, b, M=M, rtol=1e-10, on_failure="nan")
    return x.sum() / n


mean, slope = mean_temperature(0.01, A, M, b)
print(f"rows built here: {sum(built)}\nmean: {mean}\nslope: {slope}")
jax.distributed.shutdown()
