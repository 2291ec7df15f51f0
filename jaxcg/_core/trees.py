"""Arithmetic on pytrees of arrays, seen as vectors of a real inner-product space."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, precision, reductions
from jaxcg._core.pytrees import PyTree


def size(tree: PyTree) -> int:
    return sum(leaf.size * devices.parts(leaf) for leaf in jax.tree.leaves(tree))


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_across(terms: Iterable[Array]) -> Array:
    """The total over terms and devices, with one exchange for all terms that are split alike."""
    groups: dict[Any, list[Array]] = {}
    for term in terms:
        groups.setdefault(devices.split_axes(term), []).append(term)
    return total(devices.summed(total(group)) for group in groups.values())


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.full_like(leaf, 0), tree)


def conj(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.conj(leaf) if jnp.iscomplexobj(leaf) else leaf, tree)


def split_complex(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: (lax.real(v), lax.imag(v)) if jnp.iscomplexobj(v) else v, tree)


def join_complex(parts: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda v, p: lax.complex(*p) if jnp.iscomplexobj(v) else p, like, parts)


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lax.add, x, y)


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lax.sub, x, y)


def scale(factor: Array, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.mul(precision.cast(factor, leaf.dtype), leaf), x)


def add_scaled(x: PyTree, factor: Array, y: PyTree) -> PyTree:
    """x + factor y"""
    return add(x, scale(factor, y))


def magnitudes(x: PyTree) -> PyTree:
    return jax.tree.map(lax.abs, x)


def weighted(weights: PyTree, x: PyTree) -> PyTree:
    """The product entry by entry. `None` stands for ones."""
    if weights is None:
        return x
    return jax.tree.map(lambda w, leaf: lax.mul(precision.cast(w, leaf.dtype), leaf), weights, x)


def where(condition: Array, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda yes, no: lax.select(condition, yes, no), x, y)


def dot(x: PyTree, y: PyTree) -> Array:
    """The real part of xᴴy, which is all that a Hermitian problem needs."""
    dtype = precision.scalar_dtype(x)
    products = jax.tree.leaves(jax.tree.map(_real_product, x, y))
    return sum_across(precision.cast(reductions.total(p), dtype) for p in products)


def dots(*pairs: tuple[PyTree, PyTree]) -> list[Array]:
    """Several of `dot`, in one pass over the vectors."""
    dtype = precision.scalar_dtype(pairs[0][0])
    products = (jax.tree.leaves(jax.tree.map(_real_product, *pair)) for pair in pairs)
    by_leaf = [reductions.totals(list(terms)) for terms in zip(*products, strict=True)]
    return [
        sum_across(precision.cast(v, dtype) for v in sums) for sums in zip(*by_leaf, strict=True)
    ]


class Pair(NamedTuple):
    """Two trees whose `dot` is wanted."""

    x: PyTree
    y: PyTree


def square(x: PyTree) -> Pair:
    return Pair(x, x)


def with_dots(pairs: PyTree) -> PyTree:
    """Return a tree of `Pair`s with the `dot` of each in its place, all found in one pass."""
    leaves, structure = jax.tree.flatten(pairs, lambda node: isinstance(node, Pair))
    return jax.tree.unflatten(structure, dots(*leaves))


def inners(*pairs: tuple[PyTree, PyTree]) -> list[Array]:
    """xᴴy for each pair, in the `field_dtype`."""
    if precision.field_dtype(pairs[0][0]).kind != "c":
        return dots(*pairs)
    turned = [(jax.tree.map(lambda v: lax.complex(-v.imag, v.real), x), y) for x, y in pairs]
    parts = dots(*pairs, *turned)  # as a TPU may fail to sum complex numbers over devices
    return list(map(lax.complex, parts[: len(pairs)], parts[len(pairs) :]))


def _real_product(x: Array, y: Array) -> Array:
    if jnp.iscomplexobj(x):
        return lax.real(x) * lax.real(y) + lax.imag(x) * lax.imag(y)
    return lax.mul(x, y)


def norm(x: PyTree) -> Array:
    """The 2-norm of a tree whose entries are already of moderate size."""
    return lax.sqrt(dot(x, x))


def safe_norm(x: PyTree) -> Array:
    """The 2-norm, for entries of any size."""
    peak = max_abs(x)
    # The inverse of a larger number is subnormal, and XLA flushes those to zero.
    peak = lax.min(peak, lax.full_like(peak, 1 / jnp.finfo(peak.dtype).tiny))
    return peak * norm(scale(division.inverse(peak), x))


def all_finite(x: PyTree) -> Array:
    finite = functools.reduce(operator.and_, (jnp.isfinite(v).all() for v in jax.tree.leaves(x)))
    return (
        devices.summed(precision.cast(~finite, np.int32)) == 0 if devices.reduced_axes() else finite
    )


def finite_part(x: PyTree) -> PyTree:
    """With zero for each entry that is not finite."""
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), x)


def max_abs(x: PyTree) -> Array:
    """It may overlook a NaN, as XLA does in a large array."""
    dtype = precision.scalar_dtype(x)
    leaves = [leaf for leaf in jax.tree.leaves(x) if leaf.size]
    peaks = [precision.cast(reductions.largest(lax.abs(leaf)), dtype) for leaf in leaves]
    return devices.largest(functools.reduce(lax.max, peaks)) if peaks else jnp.zeros((), dtype)


def max_abs_of_each(*trees: PyTree) -> list[Array]:
    """For trees of one shape, in one pass."""
    dtype, by_leaf = (
        precision.scalar_dtype(trees[0]),
        zip(*map(jax.tree.leaves, trees), strict=True),
    )
    peaks = [
        reductions.largest_of_each([precision.cast(lax.abs(v), dtype) for v in each])
        for each in by_leaf
    ]
    return [devices.largest(functools.reduce(lax.max, each)) for each in zip(*peaks, strict=True)]
