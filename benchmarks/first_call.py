"""Time to trace and compile, against jax.scipy, with JAX's caches cleared before each call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import timing
from benchmarks.dense import dense_matrix, stencil


def first_call(cg: Callable[..., Any], parameter: jax.Array, b: jax.Array) -> float:
    def solve(parameter: jax.Array, b: jax.Array) -> Any:
        return cg(parameter if parameter.ndim else lambda u: stencil(parameter, u), b)

    jax.clear_caches()
    return timing.seconds(lambda: jax.jit(solve).lower(parameter, b).compile())


def main() -> None:
    rng = np.random.default_rng(0)
    problems = {f"dense {n}": (dense_matrix(rng, n), np.ones(n)) for n in (32, 512, 4096)}
    problems["stencil 256²"] = (np.array(1e-3), np.ones((256, 256)))
    timing.table("First call, ms", "work", "jaxcg", "jax.scipy", "ratio")
    for name, arguments in problems.items():
        samples = [
            [
                first_call(cg, *map(jnp.asarray, arguments))
                for cg in (jaxcg.cg, jax.scipy.sparse.linalg.cg)
            ]
            for _ in range(7)
        ]
        own, peer = np.median(samples, axis=0).tolist()
        timing.row(name, own * 1e3, peer * 1e3, own / peer)


if __name__ == "__main__":
    main()
