"""A pytree as one vector, for methods that keep a matrix of vectors."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import devices, precision, trees
from jaxcg._core.pytrees import PyTree


def _splits(leaf: Array, tree: PyTree) -> bool:
    """A tree with real and complex leaves is a real vector space, so its complex leaves split."""
    return jnp.iscomplexobj(leaf) and not all(map(jnp.iscomplexobj, jax.tree.leaves(tree)))


def length(tree: PyTree) -> int:
    return sum(trees.size(leaf) * (1 + _splits(leaf, tree)) for leaf in jax.tree.leaves(tree))


def flatten(tree: PyTree) -> Array:
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [leaf.real, leaf.imag] if _splits(leaf, tree) else [leaf]
    dtype = precision.promote(*(part.dtype for part in parts))
    return jnp.concatenate([precision.cast(part.ravel(), dtype) for part in parts])


def unflatten(vector: Array, like: PyTree) -> PyTree:
    start = 0

    def take(leaf: Array) -> Array:
        nonlocal start
        start += leaf.size
        return vector[start - leaf.size : start].reshape(leaf.shape)

    def rebuild(leaf: Array) -> Array:
        part = lax.complex(take(leaf), take(leaf)) if _splits(leaf, like) else take(leaf)
        return precision.cast(part, leaf.dtype)

    return jax.tree.map(rebuild, like)


def adjoint_times(left: Array, right: Array) -> Array:
    """leftᴴ right, whole on every device even if the rows of both are split."""
    sharding = devices.sharding_for((left, right), *[None] * (left.ndim + right.ndim - 2))
    return devices.contracted(left.conj(), right, ((0,), (0,)), sharding)


def matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
