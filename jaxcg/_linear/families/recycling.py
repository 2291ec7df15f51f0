"""Learns the eigenvectors of M A that slow CG down, from the directions that it takes anyway.

A pool holds the best vectors so far at both ends of the spectrum, and a window of new directions.
When the window is full, a Rayleigh–Ritz step in the A inner product folds it into the rest. That
needs A and M A times each vector, both of which follow from the recurrence.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import division, gram, loops, powers, precision, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.recurrence import State
from jaxcg._operators.convert import Product, apply_to_rows

_SHORTEST_WINDOW = 16
# Low Ritz values converge slowly, and make a dense cluster look like separate eigenvalues. So only
# this power of the gain that they promise is believed.
_TRUST = 0.25


class Pool(NamedTuple):
    vectors: PyTree
    images: PyTree  # A times each
    preconditioned: PyTree  # M times each image; None without M
    last_z: PyTree  # M times the last residual; None without M
    filled: Array  # rows that are complete


def _kept(rank: int) -> int:
    """The rows that outlast a fold. One more at each end shows what deflating the others gains."""
    return 2 * (rank + 1)


def _padded(vectors: PyTree, length: int) -> PyTree:
    def pad(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))

    return jax.tree.map(pad, vectors)


def pool(W: PyTree, AW: PyTree, M: Product | None) -> Pool:
    rank = rows.count(W)
    MAW, z = None, None
    if M is not None:
        MAW, z = apply_to_rows(M, AW), trees.zeros_like(rows.read(W, 0))
    W, AW, MAW = _padded((W, AW, MAW), _kept(rank) + max(rank, _SHORTEST_WINDOW))
    return Pool(W, AW, MAW, z, jnp.int32(rank))


def _ritz_pairs(pool: Pool) -> tuple[Array, Array, Array]:
    """Rising Ritz values, the weights that give their vectors, and how many of them exist."""
    size = rows.count(pool.vectors)
    complete = jnp.arange(size, dtype=pool.filled.dtype) < pool.filled
    both = complete[:, None] & complete[None, :]
    energies = jnp.where(both, rows.inner(pool.vectors, pool.images), 0)
    weights = gram.spectrum(energies).whitening(precision.epsilon(pool.vectors) ** 0.5)
    MA = pool.images if pool.preconditioned is None else pool.preconditioned
    projected = jnp.where(both, rows.inner(pool.images, MA), 0)
    projected, _ = powers.normalised(matmul(weights.conj().T, matmul(projected, weights)))
    exists = (weights != 0).any(axis=0)
    # Dropped rows get a value above all others, which sorts them last.
    projected += jnp.diag(precision.cast(jnp.where(exists, 0, 4 * size), projected.dtype))
    values, rotation = jnp.linalg.eigh(jnp.where(jnp.isfinite(projected), projected, 0))
    return values, matmul(weights, rotation), exists.sum(dtype=pool.filled.dtype)


def _ends(weights: Array, existing: Array, lowest: Array | int, total: int) -> Array:
    """`total` columns: the `lowest` first and then the highest, or all that exist and zeros."""
    slots = jnp.arange(total, dtype=existing.dtype)
    chosen = jnp.where(slots < lowest, slots, slots + jnp.maximum(existing - total, 0))
    return jnp.where((chosen < existing)[None, :], weights[:, chosen], 0)


def _folded(kept: int, pool: Pool) -> Pool:
    _, weights, existing = _ritz_pairs(pool)
    stored = rows.combine(pool[:3], _ends(weights, existing, kept // 2, kept))
    vectors, images, preconditioned = _padded(stored, rows.count(pool.vectors))
    return Pool(vectors, images, preconditioned, pool.last_z, jnp.int32(kept))


def with_direction(pool: Pool | None, state: State, Ap: PyTree) -> Pool | None:
    """Note the step just taken, with unit A-norm. Its row is complete only after the next turn."""
    if pool is None:
        return None
    new = trees.scale(division.inverse_root(state.curvature), (state.p, Ap))
    new = trees.where(state.alpha != 0, new, trees.zeros_like(new))
    vectors, images = rows.overwrite((pool.vectors, pool.images), pool.filled, new)
    return pool._replace(vectors=vectors, images=images)


def with_next_residual(pool: Pool | None, state: State, z: PyTree, rank: int) -> Pool | None:
    """Complete the last step's row, where z is M times the residual that it left."""
    if pool is None:
        return None
    has_stepped = jnp.isfinite(state.alpha) & (state.alpha != 0)
    if pool.preconditioned is not None:
        factor = division.quotient(division.inverse_root(state.curvature), state.alpha)
        row = trees.scale(factor, trees.subtract(pool.last_z, z))
        preconditioned = rows.overwrite(pool.preconditioned, pool.filled, row)
        pool = pool._replace(preconditioned=preconditioned, last_z=z)
    pool = pool._replace(filled=pool.filled + precision.cast(has_stepped, pool.filled.dtype))
    fold = functools.partial(_folded, _kept(rank))
    return loops.when(lambda pool: pool.filled == rows.count(pool.vectors), fold, pool)


def troublesome(pool: Pool, rank: int) -> PyTree:
    """The Ritz vectors, from either end, that leave the lowest condition number behind."""
    values, weights, existing = _ritz_pairs(pool)
    lowest = jnp.arange(rank + 1, dtype=existing.dtype)
    top = values[jnp.maximum(existing - 1 - rank + lowest, 0)]
    conditions = division.quotient(
        top, jnp.abs(jnp.maximum(values[lowest], precision.epsilon(values) * top)) ** _TRUST
    )
    best = precision.cast(jnp.argmin(conditions), existing.dtype)
    return rows.combine(pool.vectors, _ends(weights, existing, best, rank))
