"""Between the calling convention of `optax.lbfgs` and the steps of `minimize`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.trees import PyTree
from jaxcg._nonlinear.objective import (
    Objective,
    Point,
    normalising_factor,
    out_of_scale,
    traced_objective,
)


def with_extras(function: Callable[..., Any], extra: dict[str, Any]) -> Callable[..., Any]:
    """Bind those keywords that `function` takes. The others are for other links of the chain."""
    parameters = inspect.signature(function).parameters
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    return functools.partial(
        function, **{k: v for k, v in extra.items() if takes_all or k in parameters}
    )


def unknown_value_and_grad(params: PyTree) -> tuple[Array, PyTree]:
    """An infinite value makes `optax.value_and_grad_from_state` evaluate the function."""
    dtype = trees.promote(*(jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(params)))
    return jnp.full((), jnp.inf, dtype), trees.zeros_like(params)


def kept_factor(factor: Array, gradient: PyTree) -> Array:
    """The objective's factor: the last one while it suits the gradient. Zero suits none."""
    gradient = trees.widen(gradient)
    stale = out_of_scale(factor * trees.max_abs(gradient), gradient)
    return jnp.where(stale, normalising_factor(gradient), factor)


class Call(NamedTuple):
    """The arguments of an update, scaled as the methods need them."""

    objective: Objective
    point: Point
    ascent: PyTree  # the incoming updates

    def results(self, end: Point, params: PyTree, state: Any) -> tuple[PyTree, Array, PyTree]:
        """The update that leads to `end`, and the value and JAX's gradient there."""
        _, value, gradient = self.objective.unscaled(end)
        update = trees.cast_like(trees.subtract(end.x, self.point.x), params)
        gradient = trees.cast_like(trees.conj(gradient), params)
        return update, trees.cast(value, state.value.dtype), gradient


def read_call(
    updates: PyTree,
    params: PyTree,
    value: Any,
    grad: PyTree,
    value_fn: Any,
    factor: Array,
    second_order: bool,
) -> Call:
    if params is None:
        raise ValueError("`params` must be passed to `update`, after the state; got None.")
    params, grad = checks.vector("params", params), checks.vector("grad", grad)
    checks.same_shapes("`grad`", grad, "`params`", params)
    x = trees.widen(params)
    objective = traced_objective("value_fn", value_fn, params, False, second_order)
    objective = objective.with_factor(kept_factor(factor, grad))
    point = objective.scaled(Point(x, checks.array("value", value), trees.conj(grad)))

    def ascent(update: Array, raw: Array) -> Array:
        # Optax leaves it to the user to conjugate a complex gradient. Do it if they have not.
        if jnp.iscomplexobj(update):
            return jnp.where((update == raw).all(), update.conj(), update)
        return update

    updates = trees.cast_like(jax.tree.map(ascent, updates, grad), x)
    return Call(objective, point, trees.scale(objective.factor, updates))
