"""Refuses a function that is not linear, before anything relies on its transpose."""

from typing import Any

import jax
import numpy as np

from jaxcg._core import devices, programs, trees
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._operators.function import Function


def _refusal(cause: str) -> TypeError:
    return TypeError(
        f"`A` must be a linear function, and this one is nonlinear: {cause}. For a nonlinear fit, "
        "pass the sum of squares to `jaxcg.minimize`."
    )


def _require_straight(name: str, depends: list[bool], parameters: dict[str, Any]) -> None:
    is_first_power = parameters.get("y") == 1
    if programs.CURVED.fullmatch(name) and not is_first_power:
        raise _refusal(f"it applies `{name}` to its argument")
    if name in programs.PRODUCTS and all(depends) or name == programs.QUOTIENT and depends[1]:
        raise _refusal("it multiplies or divides by its own argument")


@jax.jit
def _offset(function: Function, zero: PyTree, b: PyTree) -> jax.Array:
    return jax.numpy.where(trees.max_abs(b) == 0, 0, trees.max_abs(function(zero)))


def require_linear(function: Function, zero: PyTree, b: PyTree) -> None:
    """A constant term shows only if nothing is traced. With a zero `b` the status tells of it."""
    leaves = jax.tree.leaves(zero)
    arguments = [False] * len(function.closure) + [True] * len(leaves)
    programs.dependents(function.program.jaxpr, arguments, _require_straight)
    is_known = all(isinstance(size, int) for leaf in leaves for size in leaf.shape)
    is_local = not devices.in_shard_map() and not devices.is_spread((function, zero))
    if not is_known or not is_local or is_traced((function, b)):
        return
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), zero)
    with programs.outside_traces():
        offset = float(_offset(function, zeros, b))
    if 0 < offset < np.inf:
        raise _refusal("A(0) is not zero, so move its constant term into `b`")
