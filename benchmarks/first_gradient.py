"""From SciPy's arrays to the first gradient, and the compiled step, against another checkout.

Each checkout has a process of its own for each problem, and the two take turns.
"""

import argparse
import pathlib
from collections.abc import Generator
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import checkouts, timing
from benchmarks.training_problems import PROBLEMS

_ROUNDS = 9


def serve(name: str) -> Generator[Any, None, None]:
    """The seconds to the first gradient and the step's bytes; then a step's seconds."""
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
    yield seconds, memory.argument_size_in_bytes + memory.temp_size_in_bytes
    while True:
        yield [timing.seconds(lambda: step(*arguments))]


def compare(name: str, other: pathlib.Path) -> np.ndarray:
    """The first gradient, the bytes and the step, in a row for each checkout."""
    servers = [checkouts.Server(v, __spec__.name, name) for v in (checkouts.OWN, other)]
    steps = np.median([[server.ask() for server in servers] for _ in range(_ROUNDS)], axis=0)
    for server in servers:
        server.close()
    return np.hstack([[server.first for server in servers], steps])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=pathlib.Path, help="the folder of another version")
    checkout = parser.parse_args().checkout.resolve()
    timing.table(
        "Seconds, and ratios to the other checkout",
        *("problem", "first gradient", "the other's", "ratio", "memory", "step"),
    )
    ratios = []
    for name in PROBLEMS:
        own, other = compare(name, checkout)
        ratios.append(own / other)
        timing.row(name, own[0], other[0], *ratios[-1])
    timing.row("geometric mean", "", "", *map(timing.geometric_mean, np.transpose(ratios)))


if __name__ == "__main__":
    main()
