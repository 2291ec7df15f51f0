"""From SciPy's arrays to the first gradient, and the compiled step, against another checkout.

Each checkout has a process of its own for each problem, and the two take turns.
"""

import argparse
import os
import pathlib
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks import timing
from benchmarks.training_problems import PROBLEMS

_ROUNDS = 9


def serve(name: str, checkout: str) -> None:
    """Print the seconds to the first gradient and the step's bytes; then a step's for each line."""
    sys.path.insert(0, checkout)
    import jax

    import jaxcg

    problem = PROBLEMS[name]()
    first, entries = problem.entries(0), problem.entries(1)

    def loss(entries: jax.Array, assemble: Any, M0: Any, b: jax.Array) -> jax.Array:
        A = assemble(entries)
        x, _ = jaxcg.cg(A, b, M=M0.update(A), rtol=1e-8)
        return x @ x / 2

    def start() -> Any:
        assemble = jaxcg.assembler(problem.rows, problem.columns, (len(problem.b),) * 2)
        M0 = jaxcg.precond.amg(assemble(first), problem.modes, updatable=True)
        arguments = jax.device_put((entries, assemble, M0, problem.b))
        step = jax.jit(jax.grad(loss)).lower(*arguments).compile()
        return step, arguments, step(*arguments)

    (step, arguments, _), seconds = timing.timed(start)
    memory = step.memory_analysis()
    print(seconds, memory.argument_size_in_bytes + memory.temp_size_in_bytes, flush=True)
    for _ in sys.stdin:
        print(timing.seconds(lambda: step(*arguments)), flush=True)


def _answer(server: Any, ask: bool = True) -> list[float]:
    if ask:
        print(file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def compare(name: str, checkouts: list[pathlib.Path]) -> np.ndarray:
    """The first gradient, the bytes and the step, in a row for each checkout."""
    servers, firsts = [], []
    for checkout in checkouts:
        program = f"from {__spec__.name} import serve; serve({name!r}, {os.fspath(checkout)!r})"
        pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        servers.append(subprocess.Popen([sys.executable, "-c", program], **pipes))
        firsts.append(_answer(servers[-1], ask=False))
    steps = np.median([[_answer(server) for server in servers] for _ in range(_ROUNDS)], axis=0)
    for server in servers:
        server.communicate()
    return np.hstack([firsts, steps])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=pathlib.Path, help="the folder of another version")
    checkouts = [pathlib.Path(__file__).parents[1], parser.parse_args().checkout.resolve()]
    timing.table(
        "Seconds, and ratios to the other checkout",
        *("problem", "first gradient", "the other's", "ratio", "memory", "step"),
    )
    ratios = []
    for name in PROBLEMS:
        own, other = compare(name, checkouts)
        ratios.append(own / other)
        timing.row(name, own[0], other[0], *ratios[-1])
    timing.row("geometric mean", "", "", *map(timing.geometric_mean, np.transpose(ratios)))


if __name__ == "__main__":
    main()
