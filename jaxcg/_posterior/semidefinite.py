"""A root of a dense covariance that may be singular but for rounding.

A jitter that outweighed the rounding would roughen every sample. So where Cholesky's factor fails,
the pivoted one is taken, up to the pivots that are only rounding (Higham, 1990).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg._core import division, loops
from jaxcg._core.flat import matmul


def _pivoted(T: Array, floors: Array) -> tuple[Array, Array]:
    """Return the factor, whose last columns are zero, and the pivot of each column."""
    per_floor = division.inverse(floors)

    def eliminate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, columns, pivots, left = carry
        pivot = jnp.argmax(left * per_floor).astype(np.int32)
        column = (T[pivot] - matmul(columns[:, pivot], columns)) * lax.rsqrt(left[pivot])
        column = jnp.where(left > 0, column, 0).at[pivot].set(jnp.sqrt(left[pivot]))
        left = (left - column**2).at[pivot].set(0)
        return k + 1, columns.at[k].set(column), pivots.at[k].set(pivot), left

    first = jnp.int32(0), jnp.zeros_like(T), jnp.zeros(len(T), np.int32), jnp.diagonal(T)
    end = loops.unstacked_while_loop(lambda v: (v[3] * per_floor > 1).any(), eliminate, first)
    return end[1].T, end[2]


def _factor(T: Array, floors: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(T, symmetrize_input=False)
    return loops.cond(
        jnp.isfinite(lower[-1, -1]),
        lambda: (lower, jnp.arange(len(T), dtype=np.int32)),
        lambda: _pivoted(T, floors),
    )


@jax.custom_jvp
def _with_slope(T: Array, L: Array, pivots: Array) -> Array:
    return L


@_with_slope.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    L, pivots = _with_slope(*primals), primals[2]
    is_kept = jnp.diagonal(L[pivots]) > 0
    top = jnp.where(is_kept[:, None] & is_kept[None], L[pivots], jnp.eye(len(L), dtype=L.dtype))
    half = solve_triangular(top, jnp.where(is_kept[:, None], tangents[0][pivots], 0), lower=True).T
    inner = solve_triangular(top, jnp.where(is_kept[:, None], half[pivots], 0), lower=True)
    return L, half - matmul(L, (jnp.triu(inner) + jnp.triu(inner, 1)) / 2)


def root(T: Array, floors: Array) -> Array:
    """Return L with L Lᵀ = T, but for variances below the `floors`."""
    return _with_slope(T, *_factor(*lax.stop_gradient((T, floors))))
