"""Random vectors that every backend can make."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree


def random_share(like: PyTree) -> Any:
    """The share of a random vector's norm that lies along any one direction."""
    count = trees.size(like)
    if isinstance(count, int):
        return max(count, 1) ** -0.5
    return lax.rsqrt(jnp.asarray(count, precision.scalar_dtype(like)))  # a symbolic size


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Drawn in single precision, as a TPU cannot make a float64 from random bits."""
    single = np.complex64 if np.dtype(dtype).kind == "c" else np.float32
    return precision.cast(jax.random.normal(key, shape, single), dtype)


def random_signs(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return precision.cast(
        jnp.where(jax.random.bernoulli(key, np.float32(0.5), shape), 1, -1), dtype
    )


def random_like(key: Array, tree: PyTree) -> PyTree:
    """Standard normal entries."""
    leaves, structure = jax.tree.flatten(tree)
    keys = jax.random.split(key, len(leaves))
    drawn = [normal(k, v.shape, v.dtype) for k, v in zip(keys, leaves, strict=True)]
    return jax.tree.unflatten(structure, drawn)


def noise_like(like: PyTree, seed: Array) -> PyTree:
    """Real entries spread over (−1, 1), by a hash that is one small kernel."""

    def hashed(number: int, leaf: Array) -> Array:
        bits = lax.iota(np.uint32, leaf.size) + (
            precision.cast(seed, np.uint32) + np.uint32(number << 16)
        ) * np.uint32(0x9E3779B9)
        for factor in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
            bits = (bits ^ (bits >> 15)) * np.uint32(factor)
        return (precision.cast(bits, np.float32) * 2.0**-31 - 1).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return precision.cast_like(
        jax.tree.unflatten(structure, [hashed(*each) for each in enumerate(leaves)]), like
    )


def hashed_normal(like: PyTree, seed: int) -> PyTree:
    """Real, standard normal entries from `noise_like`, which compiles far sooner than a key."""

    def of_leaf(uniform: Array) -> Array:
        inside = precision.cast(jnp.real(uniform), np.float32) * np.float32(1 - 1e-6)
        return precision.cast(lax.erf_inv(inside) * np.float32(2**0.5), uniform.dtype)

    return jax.tree.map(of_leaf, noise_like(like, jnp.uint32(seed)))
