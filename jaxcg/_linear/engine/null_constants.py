"""The constants that a Neumann or periodic problem leaves free. No other null space is known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import devices, precision, trees
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._operators.adjoint import irregular

_NULL = 8  # roundings: a product with a constant that is below this share of its row is zero
FreeConstants = dict[bool, Array]  # whether one is free for all entries, and one for each column


def probes(system: SquareSystem) -> list[PyTree]:
    """The vectors whose products with A `found` needs."""
    b = precision.widen(system.b)
    constants = [_constant(b, by_columns) for by_columns in _kinds(system)]
    return constants + [precision.cast_like(irregular(b), b)] * (system.row_sizes is None)


def found(system: SquareSystem, images: list[PyTree]) -> FreeConstants:
    sizes, limit = system.row_sizes, _NULL * precision.epsilon(images)
    if sizes is None:
        sizes = trees.scale(
            trees.max_abs(images[-1]), trees.magnitudes(_constant(images[0], False))
        )

    def is_null(image: PyTree) -> Array:
        excess = jax.tree.map(lambda v, size: jnp.maximum(abs(v) - limit * size, 0), image, sizes)
        return trees.max_abs(excess) == 0

    return {kind: is_null(image) for kind, image in zip(_kinds(system), images, strict=False)}


def removed(free: FreeConstants, x: PyTree) -> PyTree:
    for by_columns, is_free in free.items():
        x = trees.where(is_free, _centred(x, by_columns), x)
    return x


def _kinds(system: SquareSystem) -> list[bool]:
    leaves = jax.tree.leaves(system.b)
    if len(leaves) == 1 and leaves[0].ndim < 2:
        return [False]
    return [True] if isinstance(system.A, Matrix) else [False, True]


def _constant(like: PyTree, by_columns: bool) -> PyTree:
    """Ones; or numbers from a half to 1, which differ between any two columns."""

    def of_leaf(number: int, leaf: Array) -> Array:
        ones = jnp.ones_like(leaf)
        if not by_columns:
            return ones
        columns = jnp.arange(leaf.shape[-1] if leaf.ndim > 1 else 1, dtype=np.float32)
        columns = columns if leaf.ndim else columns[0]
        levels = 1 - (0.309 * columns + np.float32(0.207 * number)) % 0.5
        return ones * jnp.broadcast_to(precision.cast(levels, leaf.dtype), leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [of_leaf(*each) for each in enumerate(leaves)])


def _centred(x: PyTree, by_columns: bool) -> PyTree:
    if not by_columns:
        ones = _constant(x, False)
        return trees.add_scaled(x, -trees.dot(ones, x) / trees.size(x), ones)

    def of_leaf(leaf: Array) -> Array:
        axes = tuple(range(leaf.ndim - (leaf.ndim > 1)))
        return leaf - devices.summed(leaf.mean(axes, keepdims=True)) / devices.parts(leaf)

    return jax.tree.map(of_leaf, x)
