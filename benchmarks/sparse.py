"""Time per iteration on sparse matrices, against SciPy's CSR cg and jax.scipy's on BCOO."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import timing

# Read or written in an iteration: 2 by the product, 3 by the dot products, 9 by the updates.
_VECTOR_PASSES = 14
_FIRST_SOLVE = 1000  # steps


def memory_bandwidth() -> float:
    """GB/s of y ← y + a x in place, on vectors far larger than the caches."""
    x, sweeps = jnp.ones(20_000_000), 20
    sweep = jax.jit(lambda x: jax.lax.fori_loop(0, sweeps, lambda _, y: y + 1e-3 * x, x))
    return 3 * sweeps * x.nbytes / timing.race({"": lambda: sweep(x)}, rounds=3)[""] / 1e9


@functools.partial(jax.jit, static_argnums=2)
def ours(op: Any, b: jax.Array, steps: int) -> tuple[jax.Array, jaxcg.Info]:
    return jaxcg.cg(op, b, rtol=0.0, maxiter=steps)


@functools.partial(jax.jit, static_argnums=2)
def jax_scipy(A: BCOO, b: jax.Array, steps: int) -> jax.Array:
    return jax.scipy.sparse.linalg.cg(lambda v: A @ v, b, tol=0.0, maxiter=steps)[0]


def compare(name: str, A: Any, steps: int) -> float:
    """Print a row, and return the lead over the faster peer."""
    host_b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    op, laying_out = timing.timed(lambda: jaxcg.sparse(A))
    bcoo, b = BCOO.from_scipy_sparse(A), jnp.asarray(host_b)
    peer_first = timing.seconds(lambda: jax_scipy(bcoo, b, steps))
    first = timing.seconds(lambda: ours(op, b, steps))
    assert ours(op, b, steps)[1].iterations == steps
    times = timing.race(
        {
            "jaxcg": lambda: ours(op, b, steps),
            "scipy": lambda: scipy.sparse.linalg.cg(A, host_b, rtol=0.0, maxiter=steps),
            "jax": lambda: jax_scipy(bcoo, b, steps),
        },
        rounds=5 if A.nnz > 1e6 else 15,
    )
    own = times["jaxcg"]
    more = _FIRST_SOLVE / steps - 1
    totals = (more + 1) * times["scipy"], peer_first + more * times["jax"]
    moved = sum(leaf.nbytes for leaf in jax.tree.leaves(op._layout)) + _VECTOR_PASSES * b.nbytes
    timing.row(
        name,
        op._layout.name,
        *(seconds / steps * 1e6 for seconds in times.values()),
        times["scipy"] / own,
        times["jax"] / own,
        moved * steps / own / 1e9,
        first - own,
        *(total / (laying_out + first + more * own) for total in totals),
    )
    return min(times["scipy"], times["jax"]) / own


def main() -> None:
    matrices = timing.symmetric_matrices(timing.matrix_folder(__doc__))
    timing.table(
        f"Sparse CG, µs an iteration; memory streams at {memory_bandwidth():.1f} GB/s",
        *("matrix", "layout", "jaxcg", "SciPy", "jax.scipy", "× SciPy", "× jax.scipy"),
        *("GB/s", "first call, s", "first solve, × SciPy", "× jax.scipy"),
    )
    leads = [compare(name, A, steps=300) for name, A in matrices.items()]
    compare("Poisson 1000²", pyamg.gallery.poisson((1000, 1000), format="csr"), steps=60)
    compare("Poisson 100³", pyamg.gallery.poisson((100, 100, 100), format="csr"), steps=60)
    compare("elasticity 200²", pyamg.gallery.linear_elasticity((200, 200))[0].tocsr(), steps=200)
    if leads:
        print(
            f"\nLead over the faster peer on the files: {timing.geometric_mean(leads):.2f} in the "
            f"geometric mean, {min(leads):.2f} at worst."
        )


if __name__ == "__main__":
    main()
