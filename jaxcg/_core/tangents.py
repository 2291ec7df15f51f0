"""Parts of custom derivative rules: symbolic zeros, and values with a chosen derivative."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._core import trees
from jaxcg._core.pytrees import PyTree

_NAN_AND_ONE = np.array([np.nan, 1], np.float32).view(np.int32)


def jvp_of_moving(function: Callable[[PyTree], PyTree], at: PyTree, tangents: PyTree) -> Any:
    """The JVP in those leaves alone that have a tangent. A zero for the others would turn an
    infinite slope, as of √0, into NaN."""
    (leaves, structure), changes = jax.tree.flatten(at), jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if _moves(change)]

    def of_moving(*values: Array) -> PyTree:
        changed = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])


def has_tangent(tangents: PyTree) -> bool:
    return any(map(_moves, jax.tree.leaves(tangents)))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def with_value(value: PyTree, slope_of: PyTree) -> PyTree:
    """`value`, with the derivative of `slope_of`.

    For the value that a custom rule returns. A call to its own function would not do: inside a
    `scan`, JAX forgets that call's rule before it takes a second derivative.
    """
    return trees.add(
        lax.stop_gradient(value), trees.subtract(slope_of, lax.stop_gradient(slope_of))
    )


def nan_or_one(condition: Array) -> Array:
    """Chosen as bits, so that JAX's checks see no NaN unless one is due."""
    nan, one = (lax.full_like(condition, v, np.int32) for v in _NAN_AND_ONE)
    return lax.bitcast_convert_type(lax.select(condition, nan, one), np.float32)


def nan_where(condition: Array, tree: PyTree) -> PyTree:
    """By a factor, so that the derivative is NaN too, where a selection would make it zero."""
    return trees.scale(nan_or_one(condition), tree)
