"""Scaling by powers of two, which rounds nothing and keeps squares within range."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree


def unit_near(magnitude: Array, tree: PyTree) -> Array:
    """A power of two near `magnitude` by which every leaf can be divided without rounding."""
    limits = jnp.finfo(magnitude.dtype)
    tiny = max(
        float(jnp.finfo(precision.working_dtype(leaf.dtype)).tiny) for leaf in jax.tree.leaves(tree)
    )
    least, most = limits.dtype.type(tiny), limits.dtype.type(1 / tiny)
    if limits.bits == 64:  # a TPU cannot read the bits of these
        bounded = lax.clamp(least, lax.stop_gradient(0.75 * magnitude), most)
        return lax.reduce_precision(bounded, limits.nexp, 0)
    bits = lax.bitcast_convert_type(lax.clamp(least, magnitude, most), f"int{limits.bits}")
    exponent = lax.bitwise_and(bits, bits.dtype.type(-1 << limits.nmant))
    return lax.bitcast_convert_type(exponent, magnitude.dtype)


def reciprocal(unit: Array) -> Array:
    """1 / `unit` for a power of two. Arithmetic on the exponent fuses, as a quotient does not."""
    limits = jnp.finfo(unit.dtype)
    if limits.bits == 64:
        return lax.div(lax.full_like(unit, 1), lax.stop_gradient(unit))
    bits = lax.bitcast_convert_type(unit, f"int{limits.bits}")
    twice_the_bias = bits.dtype.type(2 * (limits.maxexp - 1) << limits.nmant)
    return lax.bitcast_convert_type(lax.sub(twice_the_bias, bits), unit.dtype)


def opaque(x: PyTree) -> PyTree:
    """x, hidden from XLA, which would square a constant before it is scaled into range."""
    return jax.tree.map(lax.optimization_barrier, x)  # one barrier would mix their sharding


def normalised(x: PyTree) -> tuple[PyTree, Array]:
    """x over a power of two that brings its largest entry near 1, and that power."""
    x = opaque(x)
    unit = unit_near(trees.max_abs(lax.stop_gradient(x)), x)
    return trees.scale(reciprocal(unit), x), unit
