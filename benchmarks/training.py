"""One training step on a sparse matrix whose entries have changed since the set-up.

A step takes the new entries, solves forward and adjoint to 1e-8, and returns the gradient in the
entries. The peers are handed the assembled matrix; jaxcg assembles it within the step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pypardiso
import scipy.sparse

import jaxcg
from benchmarks import timing
from benchmarks.training_problems import PROBLEMS, Problem, diffusion

_RTOL = 1e-8
Solve = Callable[[np.ndarray], np.ndarray]


@jax.jit
def step(entries: jax.Array, assemble: Any, M0: Any, b: jax.Array) -> Any:
    def loss(entries: jax.Array) -> tuple[jax.Array, jaxcg.Info]:
        A = assemble(entries)
        x, info = jaxcg.cg(A, b, M=M0.update(A), rtol=_RTOL)
        return x @ x / 2, info

    return jax.grad(loss, has_aux=True)(entries)


def by_hand(A: Any, b: np.ndarray, prepare: Callable[[], Solve]) -> Callable[[], np.ndarray]:
    rows = A.tocoo().row

    def gradient() -> np.ndarray:
        solve = prepare()
        x = solve(b)
        return -solve(x)[rows] * x[A.indices]

    return gradient


def pardiso(first: Any, A: Any, b: np.ndarray) -> Callable[[], Solve]:
    """Cholesky, with the analysis of the first matrix kept."""
    solver = pypardiso.PyPardisoSolver(mtype=2)
    first, upper = (scipy.sparse.triu(each, format="csr") for each in (first, A))

    def phase(number: int, matrix: Any, rhs: np.ndarray) -> np.ndarray:
        solver.set_phase(number)
        return solver._call_pardiso(matrix, rhs)

    def prepare() -> Solve:
        phases = iter((23, 33))
        return lambda rhs: phase(next(phases), upper, rhs)

    phase(11, first, b)
    return prepare


def with_pyamg(A: Any, modes: np.ndarray | None) -> Callable[[], Solve]:
    matrix = A.copy() if modes is None else A.tobsr((2, 2))

    def prepare() -> Solve:
        levels = pyamg.smoothed_aggregation_solver(matrix, B=modes)
        return lambda rhs: levels.solve(rhs, tol=_RTOL, accel="cg", maxiter=2000)

    return prepare


def ours(problem: Problem) -> tuple[Callable[[], Any], float, float, float, float]:
    """The step, the seconds to set up and to compile, and bytes a nonzero: kept, and in all."""
    assemble = jaxcg.assembler(problem.rows, problem.columns, (len(problem.b),) * 2)
    A0 = assemble(problem.entries(0))
    jax.block_until_ready(A0.values)
    M0, set_up = timing.timed(lambda: jaxcg.precond.amg(A0, problem.modes, updatable=True))
    arguments = jnp.asarray(problem.entries(1)), assemble, M0, jnp.asarray(problem.b)
    compiled, compiling = timing.timed(lambda: step.lower(*arguments).compile())
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(M0))
    in_all = kept + compiled.memory_analysis().temp_size_in_bytes
    return lambda: compiled(*arguments), set_up, compiling, kept / A0.nnz, in_all / A0.nnz


def growth() -> None:
    columns = "unknowns", "iterations", "step, µs", "set-up, µs", "bytes a nonzero, with scratch"
    timing.table("Diffusion in two dimensions, for each unknown", *columns)
    for side in (512, 1620):
        call, set_up, _, _, memory = ours(diffusion(side, side))
        micros = (seconds * 1e6 / side**2 for seconds in (timing.race({"": call}, 3)[""], set_up))
        timing.row(f"{side**2:,}", int(call()[1].iterations), *micros, memory)


def compare(name: str, problem: Problem) -> float:
    """Print a row, and return the lead over the faster peer."""
    first, A = problem.matrix(0), problem.matrix(1)
    call, set_up, compiling, memory, _ = ours(problem)
    anew = with_pyamg(A, problem.modes)
    peer_set_up = timing.seconds(anew)
    expected, multigrid = timing.timed(by_hand(A, problem.b, anew))
    calls = {"jaxcg": call}
    if not name.startswith("graph"):  # its factor is nearly dense
        calls["direct"] = by_hand(A, problem.b, pardiso(first, A, problem.b))
    slow = {k: seconds for k, call in calls.items() if (seconds := timing.seconds(call)) > 5}
    times = slow | timing.race({k: call for k, call in calls.items() if k not in slow}, rounds=5)
    gradient, info = call()
    expected = scipy.sparse.csr_array((expected, A.indices, A.indptr))[
        problem.rows, problem.columns
    ]
    assert np.linalg.norm(gradient - expected) < 1e-5 * np.linalg.norm(expected)
    own, direct = times["jaxcg"], times.get("direct")
    timing.row(
        *(name, int(info.iterations), own, direct or "", multigrid),
        *(direct / own if direct else "", multigrid / own, set_up, peer_set_up, compiling),
        memory,
    )
    return min(direct or np.inf, multigrid) / own


def main() -> None:
    timing.table(
        "A training step, seconds",
        *("problem", "iterations", "jaxcg", "PARDISO", "PyAMG", "× PARDISO", "× PyAMG"),
        *("set-up", "PyAMG's", "compile", "bytes a nonzero"),
    )
    leads = [compare(name, build()) for name, build in PROBLEMS.items()]
    print(f"\nLead over the faster peer: {timing.geometric_mean(leads):.2f} in the geometric mean.")
    growth()


if __name__ == "__main__":
    main()
