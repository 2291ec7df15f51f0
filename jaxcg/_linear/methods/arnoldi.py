"""Orthogonalises a vector against the first rows of a basis, in two passes over those rows.

Classical Gram–Schmidt done twice would take four. But the second projection's coefficients follow
from the basis's own small defect, whose newest column the first pass finds for free.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, flat, loops, precision, reductions, rows, trees
from jaxcg._core.pytrees import PyTree

_BLOCK = 4  # rows that one kernel reads together
_BY_BLOCKS_FROM = 8192  # entries; below this one product with all rows costs less than a loop
_CANCELLED = 2.0**-12  # a square that falls this far is projected again in full


class Basis(NamedTuple):
    rows: PyTree  # those beyond the count are stale
    defect: Array  # VᴴV − I


def empty(like: PyTree, length: int) -> Basis:
    length = -(-length // _BLOCK) * _BLOCK
    return Basis(rows.zeros(like, length), jnp.zeros((length, length), precision.field_dtype(like)))


def _is_tuned(V: PyTree) -> bool:
    """Whether loops may spare the CPU work. On a GPU their tests would wait for the host."""
    return reductions.is_tuning() and not devices.in_shard_map() and not devices.is_spread(V)


def _is_large(V: PyTree) -> bool:
    sizes = [leaf.size // len(leaf) for leaf in jax.tree.leaves(V)]
    return all(isinstance(size, int) for size in sizes) and max(sizes) >= _BY_BLOCKS_FROM


def _over_blocks(V: PyTree, count: Array, visit: Any, start: PyTree) -> PyTree:
    def body(block: Array, carry: PyTree) -> PyTree:
        def row(k: int) -> PyTree:
            return jax.tree.map(lambda m: lax.dynamic_index_in_dim(m, first + k, 0, False), V)

        first = _BLOCK * block
        return visit(carry, first, [row(k) for k in range(_BLOCK)])

    return lax.fori_loop(np.int32(0), (count + _BLOCK - 1) // _BLOCK, body, start)


def _products(
    V: PyTree, count: Array, u: PyTree, w: PyTree, by_blocks: bool
) -> tuple[Array, Array]:
    """Vᴴu and Vᴴw."""
    dtype, length = precision.field_dtype(V), rows.count(V)

    def of_leaf(u: Array, w: Array, *block: Array) -> Array:
        sums = jnp.stack(reductions.totals([trees.conj(row) * v for row in block for v in (u, w)]))
        return precision.cast(sums if dtype.kind == "c" else sums.real, dtype)

    def visit(found: Array, first: Array, block: list[PyTree]) -> Array:
        sums = trees.total(jax.tree.leaves(jax.tree.map(of_leaf, u, w, *block)))
        return lax.dynamic_update_slice_in_dim(found, sums.reshape(_BLOCK, 2), first, 0)

    if by_blocks:
        found = jnp.unstack(_over_blocks(V, count, visit, jnp.zeros((length, 2), dtype)), axis=1)
    else:
        found = rows.inner(V, u), rows.inner(V, w)
    first, second = (jnp.where(lax.iota(np.int32, length) < count, v, 0) for v in found)
    return first, second


def _combined(
    start: PyTree, V: PyTree, count: Array, weights: Array, by_blocks: bool = False
) -> PyTree:
    """`start` plus a weighted sum of the rows. Weights beyond the count must be zero."""

    def visit(total: PyTree, first: Array, block: list[PyTree]) -> PyTree:
        for k, row in enumerate(block):
            total = trees.add_scaled(total, weights[first + k], row)
        return total

    if by_blocks:
        return _over_blocks(V, count, visit, start)
    return trees.add(start, rows.combine(V, weights))


class Projected(NamedTuple):
    rest: PyTree
    square: Array  # of its norm
    coefficients: Array
    defect: Array
    passes: Array


def extended(basis: Basis, index: Array, v: PyTree, w: PyTree) -> tuple[Basis, Projected]:
    """The basis with v as that row, and w less its part in the rows up to there."""
    V, own = rows.write(basis.rows, index, v), lax.iota(np.int32, len(basis.defect)) == index

    def project(old: Projected, by_blocks: bool = False) -> Projected:
        overlaps, first = _products(V, index + 1, v, old.rest, by_blocks)
        overlaps = overlaps - precision.cast(own, overlaps.dtype)
        defect = jnp.where(own[None], overlaps[:, None], old.defect)
        defect = jnp.where(own[:, None], overlaps.conj()[None], defect)
        stale = lax.iota(np.int32, len(own)) > index
        weights = jnp.where(stale, 0, first - flat.matmul(defect, first))
        rest = _combined(old.rest, V, index + 1, -weights, by_blocks)
        square = trees.dot(rest, rest)
        return Projected(rest, square, old.coefficients + weights, defect, old.passes + 1)

    def is_due(found: Projected) -> Array:
        lost = found.square < _CANCELLED * (lax.abs(found.coefficients) ** 2).sum()
        return (found.passes == 0) | (found.passes == 1) & lost

    def as_needed() -> Projected:
        return loops.while_loop(is_due, functools.partial(project, by_blocks=_is_large(V)), first)

    def twice() -> Projected:
        return loops.repeated(project, 2)(first)

    square, none = jnp.zeros((), precision.scalar_dtype(w)), jnp.zeros((), np.int32)
    first = Projected(w, square, jnp.zeros_like(basis.defect[0]), basis.defect, none)
    found = lax.platform_dependent(cpu=as_needed, default=twice) if _is_tuned(V) else twice()
    return Basis(V, found.defect), found
