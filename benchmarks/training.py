"""Thirty steps of Adam on a sparse matrix, of which the last twenty are timed.

A step takes the new entries, solves forward and adjoint to 1e-6, and returns the gradient in the
entries. The file of problems is as docs/benchmarks.md describes.
"""

import argparse
import functools
import runpy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pypardiso
import scipy.sparse

import jaxcg
from benchmarks import timing

_RTOL, _DRIFT, _UNTIMED, _ROUNDS = 1e-6, 0.25, 10, 3
_HIERARCHY_KEPT = 4  # steps, by PyAMG
_FAR_BEHIND = 2  # a peer that is this much slower than the other runs only its first steps
Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from a right-hand side and a guess


class Run(NamedTuple):
    matrices: list[Any]
    b: np.ndarray
    target: np.ndarray | None  # without one, the loss is the compliance
    modes: np.ndarray | None


def by_hand(run: Run, solvers: Iterator[Solve]) -> Iterator[np.ndarray]:
    rows, columns = run.matrices[0].tocoo().coords
    x = adjoint = np.zeros_like(run.b)
    for solve in solvers:
        x = solve(run.b, x)
        adjoint = x if run.target is None else solve(x - run.target, adjoint)
        yield -adjoint[rows] * x[columns]


def pardiso(uppers: list[Any]) -> Iterator[Solve]:
    """Cholesky, with the analysis of the first matrix kept."""
    solver = pypardiso.PyPardisoSolver(mtype=2)

    def phase(numbers: Iterator[int], upper: Any, rhs: np.ndarray, _: Any = None) -> np.ndarray:
        solver.set_phase(next(numbers))
        return solver._call_pardiso(upper, rhs)

    phase(iter([11]), uppers[0], np.zeros(uppers[0].shape[0]))
    yield from (functools.partial(phase, iter([23, 33]), upper) for upper in uppers)
    solver.free_memory(everything=True)


def multigrid(matrices: list[Any], modes: np.ndarray | None, rtol: float) -> Iterator[Solve]:
    for k, A in enumerate(matrices):
        if k % _HIERARCHY_KEPT == 0:
            blocks = A.copy() if modes is None else A.tobsr((2, 2))
            M = pyamg.smoothed_aggregation_solver(blocks, B=modes).aspreconditioner()
        yield lambda rhs, x0, A=A, M=M: pyamg.krylov.cg(A, rhs, x0, rtol, maxiter=2000, M=M)[0]


@functools.partial(jax.jit, donate_argnums=(1, 2))
def step(
    entries: jax.Array, M: Any, warm: Any, A0: Any, b: jax.Array, pull: Any, target: Any
) -> Any:
    def loss(entries: jax.Array, warm: Any, monitor: jaxcg.Monitor) -> Any:
        A = A0.with_values(entries)
        kept, rtol = M.update(A, drift=_DRIFT), _RTOL if b.dtype == np.float64 else 1e-5
        x, info = jaxcg.cg(A, b, M=kept, warm_start=warm, monitor=monitor, rtol=rtol)
        return pull @ x if target is None else ((x - target) ** 2).sum() / 2, (
            kept,
            info.iterations,
        )

    gradient = jax.grad(loss, (0, 1, 2), has_aux=True)
    (slope, warm, seen), (M, iterations) = gradient(entries, warm, jaxcg.Monitor())
    return slope, M, warm, (iterations, seen.iterations)


def ours(run: Run, entries: list[Any], is_warm: bool = True, loads: Any = None) -> Iterator[Any]:
    """Each step's gradient and iterations. `loads` gives each step a new b and a new loss."""
    dtype = entries[0].dtype
    A0 = jaxcg.sparse(run.matrices[0].astype(dtype))
    M, b = jaxcg.precond.amg(A0, run.modes, updatable=True), jnp.asarray(run.b, dtype)
    warm = jaxcg.WarmStart(b) if is_warm else None
    target = None if run.target is None or loads else jnp.asarray(run.target, dtype)
    for k, values in enumerate(entries):
        given = loads[k] if loads else (b, b)
        slope, M, warm, iterations = step(values, M, warm, A0, *given, target)
        yield slope, iterations


def _timed(steps: Iterator[Any], count: int) -> tuple[list[float], Any]:
    """The seconds of each step, the first with its set-up; and the last result."""
    seconds = []
    for _ in range(count):
        last, took = timing.timed(lambda: next(steps))
        seconds.append(took)
    return seconds, last


def later_step(steps: Iterator[Any], count: int) -> float:
    """The mean seconds of the timed steps."""
    return float(np.mean(_timed(steps, count)[0][_UNTIMED:]))


def _race(runners: dict[str, Callable[[], Iterator[Any]]], count: int) -> dict[str, Any]:
    """For each: the seconds of its very first step, those of a later one, and its last result."""
    rounds = [{k: _timed(run(), count) for k, run in runners.items()} for _ in range(_ROUNDS)]
    return {
        name: (
            rounds[0][name][0][0],
            float(np.median([np.mean(each[name][0][_UNTIMED:]) for each in rounds])),
            rounds[-1][name][1],
        )
        for name in runners
    }


def _overtaken(own: Any, peer: Any) -> Any:
    """The steps after which the whole run is ahead."""
    if peer is None or peer[1] <= own[1]:
        return "" if peer is None else "never"
    return 1 + max(0, int(np.ceil((own[0] - peer[0]) / (peer[1] - own[1]))))


def compare(name: str, run: Run, exact: np.ndarray) -> tuple[list[Any], list[Any], float]:
    """A row for each of the two tables, and the lead over the faster peer."""
    uppers = [scipy.sparse.triu(A, format="csr") for A in run.matrices]
    peers = {"PyAMG": lambda: by_hand(run, multigrid(run.matrices, run.modes, _RTOL))}
    if not name.startswith("graph"):  # its factor is nearly dense
        peers["PARDISO"] = lambda: by_hand(run, pardiso(uppers))
    early = {k: _timed(peer(), 1 + _HIERARCHY_KEPT)[0] for k, peer in peers.items()}
    found = {k: (seconds[0], float(np.mean(seconds[1:]))) for k, seconds in early.items()}
    best = min(each[1] for each in found.values())
    runners = {k: peer for k, peer in peers.items() if found[k][1] < _FAR_BEHIND * best}
    double, single = ([jnp.asarray(A.data, dtype) for A in run.matrices] for dtype in "df")
    random = np.random.default_rng(0)
    loads = [tuple(jnp.asarray(random.normal(size=(2, len(run.b))))) for _ in run.matrices]
    runners["own"], runners["single"] = (lambda: ours(run, double)), (lambda: ours(run, single))
    found |= _race(runners, len(run.matrices))
    both = [ours(run, double, is_warm, loads) for is_warm in (True, False)]
    useless = np.sum([[_timed(v, 1)[0][0] for v in both] for _ in double][_UNTIMED:], axis=0)
    own, direct, amg = found["own"], found.get("PARDISO"), found["PyAMG"]
    errors = [
        f"{np.linalg.norm(found[k][2][0] - exact) / np.linalg.norm(exact):.0e}"
        for k in ("own", "single")
    ]
    lead = min(peer[1] for peer in (direct, amg) if peer) / own[1]
    iterations = " + ".join(str(int(v)) for v in own[2][1])
    speeds = [name, iterations, own[1], direct[1] if direct else "", amg[1], lead, errors[0]]
    others = [name, own[0], _overtaken(own, direct), _overtaken(own, amg)]
    others += [found["single"][1], errors[1], float(useless[0] / useless[1])]
    return speeds, others, lead


def _accurate(name: str, modes: np.ndarray | None) -> Callable[[Any, np.ndarray], np.ndarray]:
    if name.startswith("graph") or name.endswith("³"):
        return lambda A, b: next(multigrid([A], modes, 1e-10))(b, 0 * b)
    return pypardiso.spsolve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", help="a Python file of training problems")
    given, results = runpy.run_path(parser.parse_args().problems), []
    for name, build in given["GIVEN"].items():
        problem = build()
        solve = _accurate(name, problem.near_null_space)
        matrices, target = given["training_run"](problem, solve)
        run = Run(matrices, problem.b, target, problem.near_null_space)
        exact = next(by_hand(run, iter([lambda b, _, s=solve, A=matrices[-1]: s(A, b)])))
        results.append(compare(name, run, exact))
    speeds, others, leads = zip(*results, strict=True)
    timing.table(
        "A training step, seconds",
        *("problem", "last iterations", "jaxcg", "PARDISO", "PyAMG", "lead", "gradient's error"),
    )
    for cells in speeds:
        timing.row(*cells)
    print(f"\nLead over the faster peer: {timing.geometric_mean(leads):.2f} in the geometric mean.")
    timing.table(
        "The whole run, float32, and a useless past",
        *("problem", "first step, s", "steps to pass PARDISO", "to pass PyAMG", "float32, s"),
        *("its error", "useless past"),
    )
    for cells in others:
        timing.row(*cells)


if __name__ == "__main__":
    main()
