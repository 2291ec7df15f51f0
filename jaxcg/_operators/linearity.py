"""Refuses a function that is not linear, before anything relies on its transpose."""

import re
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcg._core import devices, trees
from jaxcg._core.trees import PyTree
from jaxcg._operators.fingerprint import CUSTOM_RULES
from jaxcg._operators.function import Function

_CURVED = re.compile(
    r"abs|a?(sin|cos|tan)h?|atan2|(cb|sq|rsq)rt|square|(integer_)?pow|exp.*|log.*|erf.*|lgamma|"
    r"(cum|reduce_)?(max|min|prod)|clamp|sort|sign|ceil|floor|round|rem|[lg][te]"
)
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")


def _refusal(cause: str) -> TypeError:
    return TypeError(
        f"`A` must be a linear function, and this one is nonlinear: {cause}. For a nonlinear fit, "
        "pass the sum of squares to `jaxcg.minimize`."
    )


def _follow(jaxpr: Any, given: list[bool]) -> list[bool]:
    """Which results surely depend on the marked inputs. Loops and callbacks are taken on trust."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marked = {variable for variable, mark in zip(jaxpr.invars, given, strict=True) if mark}

    def marks(atoms: list[Any]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in marked for atom in atoms]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, marks(equation.invars)
        if not any(inputs):
            continue
        if (
            _CURVED.fullmatch(name) and equation.params.get("y") != 1
        ):  # the exponent of `integer_pow`
            raise _refusal(f"it applies `{name}` to its argument")
        if name in _PRODUCTS and all(inputs) or name == "div" and inputs[1]:
            raise _refusal("it multiplies or divides by its own argument")
        # A loop or branch with several results may hold primals beside their tangents.
        is_opaque = len(equation.outvars) > 1 and any(core.jaxprs_in_params(equation.params))
        outputs = [not is_opaque] * len(equation.outvars)
        if name in ("jit", *CUSTOM_RULES):
            outputs = _follow(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)
        marked.update(v for v, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars)


@jax.jit
def _offset(function: Function, zero: PyTree, b: PyTree) -> jax.Array:
    return jax.numpy.where(trees.max_abs(b) == 0, 0, trees.max_abs(function(zero)))


def require_linear(function: Function, zero: PyTree, b: PyTree) -> None:
    """A constant term shows only if nothing is traced. With a zero `b` the status tells of it."""
    leaves = jax.tree.leaves(zero)
    _follow(function.program.jaxpr, [False] * len(function.closure) + [True] * len(leaves))
    is_known = all(isinstance(size, int) for leaf in leaves for size in leaf.shape)
    is_local = not devices.in_shard_map() and not devices.is_spread((function, zero))
    if not is_known or not is_local or trees.is_traced((function, b)):
        return
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), zero)
    with jax.core.eval_context():
        offset = float(_offset(function, zeros, b))
    if 0 < offset < np.inf:
        raise _refusal("A(0) is not zero, so move its constant term into `b`")
