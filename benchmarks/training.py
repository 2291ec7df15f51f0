"""One training step on a sparse matrix whose entries have changed since the set-up.

A step takes the new entries, solves forward and adjoint to 1e-8, and returns the gradient in the
entries. The peers are handed the assembled matrix; jaxcg assembles it within the step.
"""

import argparse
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
from benchmarks.training_problems import PROBLEMS, Problem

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
    matrix = scipy.sparse.csr_array((A.data, A.indices.astype("i4"), A.indptr.astype("i4")))
    matrix = matrix if modes is None else matrix.tobsr((2, 2))

    def prepare() -> Solve:
        levels = pyamg.smoothed_aggregation_solver(matrix, B=modes)
        return lambda rhs: levels.solve(rhs, tol=_RTOL, accel="cg", maxiter=2000)

    prepare.set_up = timing.seconds(prepare)  # type: ignore[attr-defined]
    return prepare


def compare(name: str, problem: Problem) -> float:
    """Print a row, and return the lead over the faster peer."""
    first, A, n = problem.matrix(0), problem.matrix(1), len(problem.b)
    assemble = jaxcg.assembler(problem.rows, problem.columns, (n, n))
    A0 = jax.block_until_ready(assemble(problem.entries(0)))
    M0, set_up = timing.timed(lambda: jaxcg.precond.amg(A0, problem.modes, updatable=True))
    arguments = jnp.asarray(problem.entries(1)), assemble, M0, jnp.asarray(problem.b)
    compiled, compiling = timing.timed(lambda: step.lower(*arguments).compile())
    anew = with_pyamg(A, problem.modes)
    expected, multigrid = timing.timed(by_hand(A, problem.b, anew))
    calls = {"jaxcg": lambda: compiled(*arguments)}
    if not name.startswith("graph"):  # its factor is nearly dense
        calls["direct"] = by_hand(A, problem.b, pardiso(first, A, problem.b))
    slow = {k: seconds for k, call in calls.items() if (seconds := timing.seconds(call)) > 5}
    times = slow | timing.race({k: call for k, call in calls.items() if k not in slow}, rounds=5)
    gradient, info = compiled(*arguments)
    expected = scipy.sparse.csr_array((expected, A.indices, A.indptr))[
        problem.rows, problem.columns
    ]
    assert np.linalg.norm(gradient - expected) < 1e-5 * np.linalg.norm(expected)
    own, direct = times["jaxcg"], times.get("direct")
    timing.row(
        *(name, int(info.iterations), own, direct or "", multigrid),
        *(direct / own if direct else "", multigrid / own, set_up, anew.set_up, compiling),
        sum(leaf.nbytes for leaf in jax.tree.leaves(M0)) / A.nnz,
    )
    return min(direct or np.inf, multigrid) / own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a part of a problem's name")
    timing.table(
        "A training step, seconds",
        *("problem", "iterations", "jaxcg", "PARDISO", "PyAMG", "× PARDISO", "× PyAMG"),
        *("set-up", "PyAMG's", "compile", "bytes a nonzero"),
    )
    chosen = [name for name in PROBLEMS if parser.parse_args().only in name]
    leads = [compare(name, PROBLEMS[name]()) for name in chosen]
    print(f"\nLead over the faster peer: {timing.geometric_mean(leads):.2f} in the geometric mean.")


if __name__ == "__main__":
    main()
