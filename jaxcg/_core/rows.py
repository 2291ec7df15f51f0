"""Several vectors as one tree, whose leaves have a leading axis with a row for each vector."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import devices, precision, trees
from jaxcg._core.pytrees import PyTree


def count(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def repeat(vector: PyTree, times: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (times,)), vector)


def zeros(like: PyTree, times: int) -> PyTree:
    return repeat(trees.zeros_like(like), times)


def from_columns(columns: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), columns)


def to_columns(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def read(rows: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def write(rows: PyTree, index: Array, row: PyTree) -> PyTree:
    """Set one row. An index out of range, −1 too, writes nothing."""

    def write_leaf(leaf: Array, value: Array) -> Array:
        if len(leaf) == 0:
            return leaf
        value = precision.cast(value, leaf.dtype)
        kept = lax.dynamic_index_in_dim(leaf, index, keepdims=False)
        return overwrite(leaf, index, trees.where((index >= 0) & (index < len(leaf)), value, kept))

    return jax.tree.map(write_leaf, rows, row)


def overwrite(rows: PyTree, index: Array, row: PyTree) -> PyTree:
    """Set one row, which must exist."""
    return jax.tree.map(lambda m, v: lax.dynamic_update_index_in_dim(m, v, index, 0), rows, row)


def inner(rows: PyTree, other: PyTree) -> Array:
    """Each row's inner product with a vector, or with each of other rows."""
    dtype = precision.field_dtype(rows)

    def products(left: Array, right: Array) -> Array:
        axes = tuple(range(1, left.ndim)), tuple(range(right.ndim - left.ndim + 1, right.ndim))
        whole = devices.sharding_for((left, right), *[None] * (right.ndim - left.ndim + 2))
        found = devices.contracted(left, trees.conj(right), axes, whole)
        return precision.cast(found.conj() if dtype.kind == "c" else found.real, dtype)

    return trees.sum_across(jax.tree.leaves(jax.tree.map(products, rows, other)))


def combine(rows: PyTree, weights: Array) -> PyTree:
    """The weighted sum of the rows, or one such sum for each column of weights."""

    def combination(leaf: Array) -> Array:
        axes = ((0,), (0,)), ((), ())
        return lax.dot_general(
            precision.cast(weights, leaf.dtype), leaf, axes, lax.Precision.HIGHEST
        )

    return jax.tree.map(combination, rows)
