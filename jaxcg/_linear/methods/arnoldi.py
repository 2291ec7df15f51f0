"""Orthogonalises a vector against the first rows of a basis, in two passes over those rows.

Classical Gram–Schmidt done twice would take four. But the second projection's coefficients follow
from the basis's own small defect, whose newest column the first pass finds for free.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, flat, loops, reductions, rows, trees
from jaxcg._core.trees import PyTree

_BLOCK = 4  # rows that one kernel reads together
_BY_BLOCKS_FROM = 8192  # entries; below this one product with all rows costs less than a loop
_RUN = 512  # entries that are summed one after another, which gathers rounding
_CANCELLED = 2.0**-12  # a square that falls this far is projected again in full


class Basis(NamedTuple):
    rows: PyTree  # those beyond the count are stale
    defect: Array  # VᴴV − I


def empty(like: PyTree, length: int) -> Basis:
    length = -(-length // _BLOCK) * _BLOCK
    return Basis(rows.zeros(like, length), jnp.zeros((length, length), trees.field_dtype(like)))


def _goes_by_blocks(V: PyTree) -> bool:
    sizes = [leaf.size // len(leaf) for leaf in jax.tree.leaves(V)]
    is_large = all(isinstance(size, int) for size in sizes) and max(sizes) >= _BY_BLOCKS_FROM
    is_whole = not devices.in_shard_map() and not devices.is_spread(V)
    return is_large and is_whole and reductions.is_tuning()


def _over_blocks(V: PyTree, count: Array, visit: Any, start: PyTree) -> PyTree:
    def body(block: Array, carry: PyTree) -> PyTree:
        def row(k: int) -> PyTree:
            return jax.tree.map(lambda m: lax.dynamic_index_in_dim(m, first + k, 0, False), V)

        first = _BLOCK * block
        return visit(carry, first, [row(k) for k in range(_BLOCK)])

    return lax.fori_loop(np.int32(0), (count + _BLOCK - 1) // _BLOCK, body, start)


def _sums(terms: list[Array]) -> Array:
    """Of each of several arrays, in one pass."""
    zeros, cut = [np.zeros((), terms[0].dtype)] * len(terms), terms[0].size // _RUN * _RUN

    def along_rows(parts: list[Array]) -> Array:
        found = lax.reduce(parts, zeros, lambda a, b: list(map(lax.add, a, b)), (1,))
        return jnp.stack(found).sum(axis=1)

    runs = along_rows([term.ravel()[:cut].reshape(cut // _RUN, _RUN) for term in terms])
    return runs + along_rows([term.ravel()[None, cut:] for term in terms])


def _products(V: PyTree, count: Array, u: PyTree, w: PyTree) -> tuple[Array, Array]:
    """Vᴴu and Vᴴw."""
    dtype, length = trees.field_dtype(V), rows.count(V)

    def of_leaf(u: Array, w: Array, *block: Array) -> Array:
        sums = _sums([trees.conj(row) * v for row in block for v in (u, w)])
        return trees.cast(sums if dtype.kind == "c" else sums.real, dtype)

    def visit(found: Array, first: Array, block: list[PyTree]) -> Array:
        sums = trees.total(jax.tree.leaves(jax.tree.map(of_leaf, u, w, *block)))
        return lax.dynamic_update_slice_in_dim(found, sums.reshape(_BLOCK, 2), first, 0)

    if _goes_by_blocks(V):
        found = jnp.unstack(_over_blocks(V, count, visit, jnp.zeros((length, 2), dtype)), axis=1)
    else:
        found = rows.inner(V, u), rows.inner(V, w)
    first, second = (jnp.where(lax.iota(np.int32, length) < count, v, 0) for v in found)
    return first, second


def combined(start: PyTree, V: PyTree, count: Array, weights: Array) -> PyTree:
    """`start` plus a weighted sum of the rows. Weights beyond the count must be zero."""

    def visit(total: PyTree, first: Array, block: list[PyTree]) -> PyTree:
        for k, row in enumerate(block):
            total = trees.add_scaled(total, weights[first + k], row)
        return total

    if _goes_by_blocks(V):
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
    V, own = rows.overwrite(basis.rows, index, v), lax.iota(np.int32, len(basis.defect)) == index

    def project(old: Projected) -> Projected:
        overlaps, first = _products(V, index + 1, v, old.rest)
        overlaps = overlaps - trees.cast(own, overlaps.dtype)
        defect = jnp.where(own[None], overlaps[:, None], old.defect)
        defect = jnp.where(own[:, None], overlaps.conj()[None], defect)
        stale = lax.iota(np.int32, len(own)) > index
        weights = jnp.where(stale, 0, first - flat.matmul(defect, first))
        rest = combined(old.rest, V, index + 1, -weights)
        square = trees.dot(rest, rest)
        return Projected(rest, square, old.coefficients + weights, defect, old.passes + 1)

    def is_due(found: Projected) -> Array:
        lost = found.square < _CANCELLED * (lax.abs(found.coefficients) ** 2).sum()
        return (found.passes == 0) | (found.passes == 1) & lost

    zero: Any = jnp.zeros((), trees.scalar_dtype(w)), jnp.zeros_like(basis.defect[0])
    first = Projected(w, zero[0], zero[1], basis.defect, jnp.zeros((), np.int32))
    found = (
        loops.while_loop(is_due, project, first)
        if reductions.is_tuning()
        else project(project(first))
    )
    return Basis(V, found.defect), found
