"""Time to trace and compile, against jax.scipy and lineax, with JAX's caches cleared."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxcg
from benchmarks import timing
from benchmarks.dense import dense_matrix, lineax_operator, stencil


def with_lineax(A: Any, b: jax.Array) -> jax.Array:
    return lineax.linear_solve(lineax_operator(A, b), b, lineax.CG(rtol=1e-5, atol=0.0)).value


def first_call(cg: Callable[..., Any], parameter: jax.Array, b: jax.Array) -> float:
    def solve(parameter: jax.Array, b: jax.Array) -> Any:
        return cg(parameter if parameter.ndim else lambda u: stencil(parameter, u), b)

    jax.clear_caches()
    return timing.seconds(lambda: jax.jit(solve).lower(parameter, b).compile())


def main() -> None:
    rng = np.random.default_rng(0)
    problems = {f"dense {n}": (dense_matrix(rng, n), np.ones(n)) for n in (32, 512, 4096)}
    problems["stencil 256²"] = (np.array(1e-3), np.ones((256, 256)))
    timing.table(
        "First call, ms", "work", "jaxcg", "jax.scipy", "lineax", "over jax.scipy", "over lineax"
    )
    for name, arguments in problems.items():
        samples = [
            [
                first_call(cg, *map(jnp.asarray, arguments))
                for cg in (jaxcg.cg, jax.scipy.sparse.linalg.cg, with_lineax)
            ]
            for _ in range(7)
        ]
        own, *peers = np.median(samples, axis=0).tolist()
        timing.row(
            name, *(1e3 * seconds for seconds in (own, *peers)), *(own / peer for peer in peers)
        )


if __name__ == "__main__":
    main()
