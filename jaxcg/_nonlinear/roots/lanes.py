"""Keeps the NaN of one lane of a `vmap` out of the gradient of parameters that all lanes share.

A loss that drops the lane gives it a cotangent of zero, but zero times NaN is NaN. So such a lane
takes its derivative at the data of a sound one, and only a cotangent that is not zero is spoilt.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.derivative import undefined_unless_dropped
from jaxcg._nonlinear.implicit import has_no_point


def is_broken(x: PyTree, info: Any) -> Array:
    return has_no_point(info) | ~trees.all_finite(lax.stop_gradient(x))


@jax.custom_batching.custom_vmap
def _loans(broken: Array, leaves: list[Array]) -> tuple[Array, list[Array], list[Array]]:
    """Return whether a sound lane exists; and for each leaf, whether to borrow, and what."""
    no = jnp.zeros((), bool)
    return no, [no] * len(leaves), leaves


@_loans.def_vmap
def _(size: int, batched: Any, broken: Array, leaves: list[Array]) -> tuple[Any, Any]:
    if not batched[0] or size == 0:
        found = _loans(broken.any(), leaves)
        return found, (False, [False] * len(leaves), batched[1])
    lender = jnp.arange(size) == jnp.argmin(broken)

    def lent(leaf: Array) -> Array:
        chosen = lax.expand_dims(lender, range(1, leaf.ndim))
        return jnp.where(chosen, leaf, 0).sum(0, leaf.dtype)

    # A leaf that the lanes share must stay shared, or each would get a copy.
    loans = [lent(leaf) if own else leaf for leaf, own in zip(leaves, batched[1], strict=True)]
    has_outer, due, outer = _loans(broken.all(), loans)  # for a `vmap` around this one
    loans = list(map(jnp.where, due, outer, loans))
    borrows = [broken if own else v for v, own in zip(due, batched[1], strict=True)]
    return (~broken.all() | has_outer, borrows, loans), (False, batched[1], [False] * len(leaves))


def borrowed(equation: Any, x: PyTree, info: Any) -> tuple[Any, PyTree]:
    broken = is_broken(x, info)
    leaves, structure = jax.tree.flatten((equation, precision.widen(x)))
    floats = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, np.inexact)]
    _, borrows, loans = _loans(broken, lax.stop_gradient([leaves[i] for i in floats]))
    for i, due, loan in zip(floats, borrows, loans, strict=True):
        leaves[i] = jnp.where(due, loan, leaves[i])
    return jax.tree.unflatten(structure, leaves)


def with_slope_if_sound(x: PyTree, info: Any) -> tuple[PyTree, Any]:
    broken = is_broken(x, info)
    return undefined_unless_dropped(broken, broken & ~_loans(broken, [])[0], x), info
