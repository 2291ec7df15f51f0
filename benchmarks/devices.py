"""Sharded solves on one, two and four devices; the pipelined variant; and mixed precision."""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.scipy.sparse.linalg import cg as jax_cg

import jaxcg
from benchmarks import timing
from tests import programs
from tests.problems import poisson

SIDE, STEPS, VARIANTS = 1000, 40, ("standard", "pipelined")


def sharded_iterations() -> None:
    matrix, calls, counts = poisson(SIDE), {}, {}
    for count in (n for n in (1, 2, 4) if n <= jax.device_count()):
        mesh = jax.sharding.Mesh(jax.devices()[:count], ("x",))
        op = jaxcg.sparse(matrix, sharding=jax.NamedSharding(mesh, jax.P("x")))
        given = op, jaxcg.precond.jacobi(op), op.pad(np.ones(SIDE**2))
        for variant in VARIANTS:
            solve = jax.jit(
                lambda A, M, b, v=variant: jaxcg.cg(A, b, M=M, maxiter=STEPS, variant=v)
            )
            name = f"{count} | {variant}"
            calls[name] = lambda solve=solve, given=given: solve(*given)
            loop = programs.loops(solve, *given)[0] if count > 1 else []
            received = sum(c.bytes for c in loop if c.kind != "all-reduce")
            counts[name] = programs.count(loop, "all-reduce"), f"{received:,}"
    columns = "devices", "variant", "all-reduces", "bytes received by a device", "ms"
    timing.table(f"An iteration on Poisson {SIDE}², with Jacobi", *columns)
    for name, seconds in timing.race(calls, 7).items():
        timing.row(name, *counts[name], 1e3 * seconds / STEPS)


def cost_model(side: int = 10_000) -> None:
    """Nothing here is measured: docs/benchmarks.md explains the assumptions."""
    per_row, halo = 160 / 2e6, 8 * side / 5e4  # µs
    columns = "standard, µs", "pipelined, µs", "it pays below this many rows a device"
    print(f"\nA model of Poisson {side:,}²\n")
    timing.row("devices", *columns)
    timing.row(*["---"] * 4)
    for count in (8, 32, 128, 256, 512, 1024):
        work, reduction = per_row * side**2 / count, 5 * np.log2(count)
        standard = work + (5 + halo) + 2 * reduction
        pipelined = 2 * work + (5 + 2 * halo) + max(reduction - 0.7 * work, 0)
        timing.row(count, standard, pipelined, round((2 * reduction - halo) / per_row, -4))


def pipelined_iterations(folder: pathlib.Path | None) -> None:
    timing.table("Iterations to 1e-8 with Jacobi", "matrix", *VARIANTS, "ratio")
    for name, matrix in timing.symmetric_matrices(folder).items():
        op, b = jaxcg.sparse(matrix), matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
        infos = [
            jaxcg.cg(op, b, M=jaxcg.precond.jacobi(matrix), rtol=1e-8, variant=v)[1]
            for v in VARIANTS
        ]
        assert all(info.converged for info in infos)
        steps = [int(info.iterations) for info in infos]
        timing.row(name, *steps, steps[1] / steps[0])


def mixed_precision(n: int = 8192) -> None:
    random = np.random.default_rng(0)
    # The cosine transform is an orthogonal basis that is quick to apply.
    dense = scipy.fft.dctn(np.diag(random.permutation(np.geomspace(1, 1e3, n))), norm="ortho")
    A, b = jnp.asarray((dense + dense.T) / 2), jnp.asarray(random.normal(size=n))
    cheap = A.astype("float32")
    ours = jax.jit(lambda A, cheap, b: jaxcg.cg(A, b, rtol=1e-10, low_precision=cheap))
    peer = jax.jit(lambda A, b: jax_cg(A, b, tol=1e-10))
    calls = {
        "jaxcg, with a float32 copy": lambda: ours(A, cheap, b),
        "jax.scipy": lambda: peer(A, b),
    }
    solutions = {}

    def keep(name: str) -> jax.Array:
        solutions[name] = calls[name]()[0]
        return solutions[name]

    first = {name: timing.seconds(call) for name, call in calls.items()}
    times = timing.race({name: functools.partial(keep, name) for name in calls}, 2)
    timing.table(
        f"Dense, n = {n}, κ = 1000, to 1e-10",
        "solver",
        "residual",
        "seconds",
        "×",
        "× at a first call",
    )
    for name, seconds in times.items():
        residual = jnp.linalg.norm(b - A @ solutions[name]) / jnp.linalg.norm(b)
        timing.row(
            name,
            float(residual),
            seconds,
            times["jax.scipy"] / seconds,
            first["jax.scipy"] / first[name],
        )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    pipelined_iterations(timing.matrix_folder(__doc__))
    sharded_iterations()
    mixed_precision()
    cost_model()
