"""What can be read from an operator's entries in one pass. A function has none to read."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import precision
from jaxcg._core.matrix import Dense
from jaxcg._operators.kernel import KernelOperator
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded.operator import ShardedSparseOperator


def are_known(operator: Any) -> bool:
    return isinstance(operator, Dense | KernelOperator | SparseOperator | ShardedSparseOperator)


def diagonal(operator: Any, like: Array) -> Array | None:
    """The diagonal, shaped and placed like the vector or columns `like`. Padding counts as zero."""
    if not are_known(operator):
        return None
    entries = lax.stop_gradient(operator).diagonal()
    if isinstance(operator, ShardedSparseOperator):
        entries = operator._without_padding(entries)
    return spread_like(entries, like)


def spread_like(per_row: Array, like: Array) -> Array:
    """One number for each row, repeated for each column of `like`, in its working dtype."""
    return precision.cast_like(
        lax.broadcast_in_dim(per_row, like.shape, (0,)), precision.widen(like)
    )


def mapped(function: Callable[[Array], Array], matrix: Any) -> Any:
    """The matrix with `function` applied to each stored entry. It must leave zero as it is."""

    def of_part(part: Any) -> Any:
        if isinstance(part, KernelOperator):
            return part._mapped(function)
        return function(part) if jnp.issubdtype(part.dtype, jnp.inexact) else part

    fixed = lax.stop_gradient(matrix)
    return jax.tree.map(of_part, fixed, is_leaf=lambda part: isinstance(part, KernelOperator))
