"""30 steps of Adam on the compliance of a beam of quadratic tetrahedra, from the import on.

Each solver has a process of its own. The element matrices are made first, and are not timed.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg
import skfem
from skfem.models import elasticity

_STEPS = 30
Gradient = Callable[[np.ndarray], Any]


def beam() -> tuple[np.ndarray, ...]:
    """Ten times as long as it is wide: rows, columns and element matrices, and a load."""
    side = np.linspace(0, 1, 4)
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 10, 31), side, side)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()))
    local = elasticity.linear_elasticity(*elasticity.lame_parameters(2e11, 0.3)).elemental(basis)
    free = basis.doflocs[0] > 0
    unknowns = np.where(free, np.cumsum(free) - 1, -1)[basis.element_dofs.T]
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    load = 1e3 * (basis.doflocs[0, free] == 10) * (np.arange(free.sum()) % 3 == 2)
    return rows, columns, local.tolocal(), load


def with_jaxcg(rows: Any, columns: Any, local: Any, b: Any) -> Gradient:
    import jax

    import jaxcg

    jax.config.update("jax_enable_x64", True)
    assemble = jaxcg.assembler(rows, columns, (len(b),) * 2)
    M0 = jaxcg.precond.auto(assemble(local), updatable=True)

    def compliance(logs: Any, local: Any, assemble: Any, M0: Any) -> Any:
        A = assemble(jax.numpy.exp(logs)[:, None, None] * local)
        return b @ jaxcg.cg(A, b, M=M0.update(A), rtol=1e-8)[0]

    slope, local = jax.jit(jax.grad(compliance)), jax.device_put(local)
    return lambda logs: np.asarray(slope(logs, local, assemble, M0))


def with_spsolve(rows: Any, columns: Any, local: Any, b: Any) -> Gradient:
    kept = (rows >= 0) & (columns >= 0)
    places, unknowns = (rows[kept], columns[kept]), rows[:, :, 0]

    def slope(logs: np.ndarray) -> np.ndarray:
        matrices = np.exp(logs)[:, None, None] * local
        A = scipy.sparse.csc_array((matrices[kept], places))
        x = np.append(scipy.sparse.linalg.spsolve(A, b), 0)[unknowns]
        return -np.einsum("ei,eij,ej->e", x, matrices, x)

    return slope


def train(prepare: Callable[..., Gradient]) -> None:
    problem = beam()
    start, (logs, mean, square) = time.perf_counter(), np.zeros((3, len(problem[0])))
    gradient = prepare(*problem)
    for k in range(1, _STEPS + 1):
        slope = gradient(logs)
        slope = slope - np.median(slope)
        mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
        logs -= 0.05 * mean / (1 - 0.9**k) / (np.sqrt(square / (1 - 0.999**k)) + 1e-12)
    seconds = time.perf_counter() - start
    print(f"| {prepare.__name__} | {len(problem[-1]):,} | {seconds:.3g} | {logs.std():.4f} |")


if __name__ == "__main__":
    if sys.argv[1:]:
        train(globals()[sys.argv[1]])
    else:
        print("| solver | unknowns | seconds | spread of the result |\n| --- | --- | --- | --- |")
        for name in ("with_jaxcg", "with_spsolve"):
            sys.stdout.flush()
            subprocess.run([sys.executable, "-P", __file__, name], check=True)
