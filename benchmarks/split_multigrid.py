"""Multigrid on split rows: its iterations, what a device holds and receives, and a cost model."""

from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import timing
from benchmarks.training_problems import PROBLEMS
from tests import programs
from tests.problems import poisson

PARTS = (1, 2, 4, 8)


def split(matrix: Any, parts: int) -> Any:
    if parts == 1:
        return jaxcg.sparse(matrix)
    mesh = jax.sharding.Mesh(jax.devices()[:parts], ("x",))
    return jaxcg.sparse(matrix, sharding=jax.NamedSharding(mesh, jax.P("x")))


def iterations() -> None:
    def row(name: str, matrix: Any, b: np.ndarray, modes: Any = None) -> None:
        operators = (split(matrix, parts) for parts in PARTS)
        infos = [jaxcg.cg(A, b, M=jaxcg.precond.amg(A, modes), rtol=1e-8)[1] for A in operators]
        assert all(info.usable for info in infos)
        timing.row(name, *(int(info.iterations) for info in infos))

    timing.table("Iterations to 1e-8, by the number of parts", "problem", *map(str, PARTS))
    row("Poisson 512²", poisson(512), np.random.default_rng(0).normal(size=512**2))
    for name, build in PROBLEMS.items():
        problem = build()
        row(name, problem.matrix(1.0), problem.b, problem.modes)


def on_each_device(side: int = 512) -> None:
    def gradient(values: jax.Array, A: Any, M: Any, b: jax.Array) -> jax.Array:
        def loss(values: jax.Array) -> jax.Array:
            new = A.with_values(values)
            return jaxcg.cg(new, b, M=M.update(new))[0].sum()

        return jax.grad(loss)(values)

    columns = "devices", "MB of arguments", "MB of scratch", "largest message in a loop, entries"
    timing.table(f"A training step on Poisson {side}², for each device", *columns)
    for parts in (2, 8):
        A = split(poisson(side), parts)
        given = A.sharded_values, A, jaxcg.precond.amg(A, updatable=True), A.pad(np.ones(side**2))
        compiled = jax.jit(gradient).lower(*given).compile()
        memory, messages = compiled.memory_analysis(), sum(programs.loops_of(compiled), [])
        sizes = memory.argument_size_in_bytes / 1e6, memory.temp_size_in_bytes / 1e6
        timing.row(parts, *sizes, f"{max(each.entries for each in messages):,}")


def cost_model(unknowns: float = 1e9, devices: int = 256, steps: int = 15) -> None:
    """Nothing here is measured: docs/benchmarks.md explains the assumptions."""
    rows, side, reduction = unknowns / devices, unknowns**0.5, 5 * np.log2(devices)
    levels = int(np.ceil(np.log(8 * devices) / np.log(9)))
    products = [7, 6, *[10] * (levels - 2)]
    exchanges = sum(n * (5 + 8 * side / 3**level / 5e4) for level, n in enumerate(products))
    bottom = reduction + unknowns / 9**levels * (8 / 5e4 + 900 / 2e6)
    terms = {
        "arithmetic on split levels": 2 * steps * 900 * rows / 2e6,
        "halos": 2 * steps * exchanges,
        "the whole levels, with their gather": 2 * steps * bottom,
        "CG's all-reduces": 2 * steps * 2 * reduction,
        "assembly, update and gradient": 3000 * rows / 2e6,
    }
    print(f"\nA model: {unknowns:.0e} unknowns, {devices} devices, {levels} split levels\n")
    timing.row("term", "ms")
    timing.row("---", "---")
    for name, microseconds in (terms | {"the step": sum(terms.values())}).items():
        timing.row(name, float(microseconds / 1e3))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 8)
    iterations()
    on_each_device()
    cost_model()
