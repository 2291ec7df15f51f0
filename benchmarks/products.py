"""The sparse product on an unstructured mesh, with one column and with 16, against SciPy's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import timing, training_problems


def main() -> None:
    A = training_problems.triangles(200_000).matrix(1)
    op, product = jaxcg.sparse(A), jax.jit(lambda op, v: op @ v)
    timing.table("A product on 200,000 triangle nodes, ms", "columns", "jaxcg", "SciPy", "×")
    for columns in ((), (16,)):
        v = np.random.default_rng(0).standard_normal((A.shape[0], *columns))
        ours = functools.partial(product, op, jnp.asarray(v))
        own, peer = timing.race({"jaxcg": ours, "SciPy": lambda v=v: A @ v}, rounds=15).values()
        timing.row(*(columns or (1,)), own * 1e3, peer * 1e3, peer / own)


if __name__ == "__main__":
    main()
