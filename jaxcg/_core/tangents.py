"""For derivative rules that are given symbolic zeros."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcg._core.trees import PyTree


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
