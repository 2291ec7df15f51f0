"""Time per unknown, and the solve's own memory, from one to ten million unknowns."""

import functools

import jax.numpy as jnp
import numpy as np
import pyamg

import jaxcg
from benchmarks import timing
from benchmarks.sparse import ours

_STEPS = 60


def main() -> None:
    calls, vectors = {}, {}
    for side in (1000, 3163):
        op = jaxcg.sparse(pyamg.gallery.poisson((side, side), format="csr"))
        b = jnp.asarray(np.random.default_rng(0).standard_normal(side**2))
        memory = ours.lower(op, b, _STEPS).compile().memory_analysis()
        assert memory is not None
        vectors[side**2] = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / b.nbytes
        calls[str(side**2)] = functools.partial(ours, op, b, _STEPS)
    times = timing.race(calls, rounds=3)
    timing.table("Poisson", "unknowns", "ns an unknown and iteration", "vectors, with the answer")
    for n, count in vectors.items():
        timing.row(f"{n:,}", times[str(n)] / _STEPS / n * 1e9, count)


if __name__ == "__main__":
    main()
