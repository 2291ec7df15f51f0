"""What a warm training step costs beside its iterations, against another checkout and PARDISO.

The fixed part is a step of 1 + 1 iterations, less twice what each further iteration adds. The
file of problems is that of `benchmarks.training`.
"""

import argparse
import collections
import pathlib
import re
import tempfile
from collections.abc import Callable, Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pypardiso
import scipy.sparse

import jaxcg
from benchmarks import checkouts, timing, training

_ROUNDS, _STEPS, _FEW, _MANY = 5, 9, 1, 6
# The first of these that a kernel's name holds gives its part.
_PARTS = {
    "iterations": r"iterate\)/while/body/while",
    "entries and gradient": r"_fill|checkpoint",
    "drift test": r"_entries_moved|_same|diagonal",
    "verdict": r"jit\(iterate\)",
    "warm start, and the rest": "",
}


def _capped(entries: jax.Array, M: Any, warm: Any, A0: Any, b: jax.Array, cap: jax.Array) -> Any:
    """`training.step`, with two solves of exactly `cap` iterations."""

    def loss(entries: jax.Array, warm: Any) -> Any:
        kept = M.update(A := A0.with_values(entries), drift=0.25)
        x, _ = jaxcg.cg(
            A, b, M=kept, warm_start=warm, rtol=1e-14, maxiter=cap, derivative_maxiter=cap
        )
        return x @ x, kept

    (slope, warm), M = jax.grad(loss, (0, 1), has_aux=True)(entries, warm)
    return slope, M, warm


def _by_part(steps: Callable[[], Any], program: str) -> dict[str, float]:
    """The kernels' seconds, of which some overlap."""
    lines = re.findall(r"%(\S+) = .*? ([a-z-]+)\((?:.*op_name=\"([^\"]*))?", program)
    names = {op: name for op, kind, name in lines if kind not in ("while", "call", "conditional")}
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            steps()
        (path,) = pathlib.Path(folder).rglob("*.xplane.pb")
        profile = jax.profiler.ProfileData.from_file(str(path))
    found: dict[str, float] = collections.defaultdict(float)
    for event in (e for plane in profile.planes for line in plane.lines for e in line.events):
        if event.name in names:
            part = next(k for k, pattern in _PARTS.items() if re.search(pattern, names[event.name]))
            found[part] += event.duration_ns / 1e9 / _STEPS
    return found


def serve(run: training.Run) -> Generator[Any, str, None]:
    """The step's compilation; then its seconds or its profile, as asked."""
    entries, b = [jnp.asarray(A.data) for A in run.matrices], jnp.asarray(run.b)
    A0 = jaxcg.sparse(run.matrices[0])
    M0 = jaxcg.precond.amg(A0, run.modes, updatable=True)
    lowered = jax.jit(_capped, donate_argnums=(1, 2)).lower(
        entries[0], M0, jaxcg.WarmStart(b), A0, b, 0
    )
    step, seconds = timing.timed(lowered.compile)

    def steps(cap: int, drifts: bool = False) -> float:
        M, warm, took = jax.tree.map(jnp.copy, M0), jaxcg.WarmStart(b), []
        for k in range(_STEPS):
            # The latest solution must not solve the next system.
            values = entries[-(k % 2)] if drifts else entries[0]
            load = jax.block_until_ready(b + np.random.default_rng(k).normal(size=len(b)))
            (_, M, warm), once = timing.timed(lambda: step(values, M, warm, A0, load, cap))  # noqa: B023
            took.append(once)
        return float(np.median(took))

    def times() -> list[float]:
        many, few, updating = steps(_MANY), steps(_FEW), steps(_FEW, drifts=True)
        each = (many - few) / (2 * (_MANY - _FEW))
        whole = training.later_step(training.ours(run, entries), len(entries))
        return [each, few - 2 * _FEW * each, updating - few, whole]

    text, scratch = step.as_text() or "", step.memory_analysis().temp_size_in_bytes
    question = yield text.count(" fusion("), seconds, scratch / 2**20
    while True:
        question = yield times() if question == "times" else _by_part(lambda: steps(_MANY), text)


def compare(run: training.Run, other: pathlib.Path) -> tuple[Any, ...]:
    """Return each checkout's compilation and times, PARDISO's step, and our own profile."""
    servers = [checkouts.Server(v, __spec__.name, run) for v in (checkouts.OWN, other)]
    uppers = [scipy.sparse.triu(A, format="csr") for A in run.matrices]
    times, direct = [], []
    for _ in range(_ROUNDS):
        times.append([server.ask("times") for server in servers])
        steps = training.by_hand(run, training.pardiso(uppers))
        direct.append(training.later_step(steps, len(uppers)))
    parts = servers[0].ask("profile")
    for server in servers:
        server.close()
    return [v.first for v in servers], np.median(times, axis=0), np.median(direct), parts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", type=pathlib.Path, help="a Python file of training problems")
    parser.add_argument("checkout", type=pathlib.Path, help="the folder of another version")
    arguments = parser.parse_args()
    given, found = timing.imported(arguments.problems), {}
    problems = {
        "triangles 150,000": given.triangles(150_000),
        "cantilever 320 × 160": given.cantilever(320, 160),
        "diffusion 600 × 380": given.diffusion((600, 380)),
    }
    for name, problem in problems.items():
        matrices, target = given.training_run(problem, pypardiso.spsolve)
        run = training.Run(matrices, problem.b, target, problem.near_null_space)
        found[name] = compare(run, arguments.checkout.resolve())
    timing.table(
        "Milliseconds, with the other checkout's in brackets",
        *("problem", "an iteration", "fixed", "an update", "steps 11 to 30", "lead over it"),
        *("over PARDISO", "kernels", "compiling, s", "scratch, MB"),
    )
    for name, (firsts, times, direct, _) in found.items():
        pairs = [f"{a:.3g} ({b:.3g})" for a, b in np.hstack([1000 * times, firsts]).T]
        timing.row(name, *pairs[:4], *(v / times[0, 3] for v in (times[1, 3], direct)), *pairs[4:])
    timing.table("Milliseconds in the kernels of a step of 6 + 6", "problem", *_PARTS)
    for name, (*_, parts) in found.items():
        timing.row(name, *(1000 * parts[part] for part in _PARTS))


if __name__ == "__main__":
    main()
