"""Between the calling convention of `optax.lbfgs` and the steps of `minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import checks, precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.objective import (
    Objective,
    Point,
    normalising_factor,
    out_of_scale,
    traced_objective,
)
from jaxcg._nonlinear.parameters import parameters


def with_extras(function: Callable[..., Any], extra: dict[str, Any]) -> functools.partial:
    """Bind those keywords that `function` takes. The others are for other links of the chain."""
    parameters = inspect.signature(function).parameters
    takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    return functools.partial(
        function, **{k: v for k, v in extra.items() if takes_all or k in parameters}
    )


def named_by(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters)


def warn_of_options(builder: Callable[..., Any], extra: dict[str, Any], *users: Any) -> None:
    """Optax drops unknown keywords, so an option that belongs to `builder` would go unnoticed."""
    dropped = set(extra) & named_by(builder)
    for user in filter(None, users):
        dropped -= set(with_extras(user, extra).keywords)
    if dropped:
        warnings.warn(
            f"jaxcg: `update` does not use {sorted(dropped)}. Pass such options to "
            f"`{builder.__name__}(...)` when you build the optimiser.",
            stacklevel=3,
        )


class Model:
    """The caller's `params`, of which only floats are optimised."""

    def __init__(self, params: PyTree) -> None:
        if params is None:
            raise ValueError("`params` must be passed to `update`, after the state; got None.")
        self.free, self._held = parameters("params", params)

    def part(self, tree: PyTree) -> PyTree:
        return tree if self._held is None else self._held.parameters_of(tree)

    def whole(self, part: PyTree) -> PyTree:
        return part if self._held is None else self._held.with_zeros(part, as_held=True)

    def function(self, function: Callable[..., Any], extra: dict[str, Any]) -> Callable[..., Any]:
        bound, held = with_extras(function, extra), self._held
        return bound if held is None else lambda part: bound(held(part))

    def unknown_value_and_grad(self) -> tuple[Array, PyTree]:
        """An infinite value makes `optax.value_and_grad_from_state` evaluate the function."""
        dtypes = (jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(self.free))
        return jnp.full((), jnp.inf, precision.promote(*dtypes)), self.whole(
            trees.zeros_like(self.free)
        )


def kept_factor(factor: Array, gradient: PyTree) -> Array:
    """The objective's factor: the last one while it suits the gradient. Zero suits none."""
    gradient = precision.widen(gradient)
    stale = out_of_scale(factor * trees.max_abs(gradient), gradient)
    return jnp.where(stale, normalising_factor(gradient), factor)


class Call(NamedTuple):
    """The arguments of an update, scaled as the methods need them."""

    objective: Objective
    point: Point
    ascent: PyTree  # the incoming updates

    def results(self, end: Point, model: Model, state: Any) -> tuple[PyTree, Array, PyTree]:
        """The update that leads to `end`, and the value and JAX's gradient there."""
        _, value, gradient = self.objective.unscaled(end)
        update = precision.cast_like(trees.subtract(end.x, self.point.x), model.free)
        gradient = precision.cast_like(trees.conj(gradient), model.free)
        return model.whole(update), precision.cast(value, state.value.dtype), model.whole(gradient)


def read_call(
    updates: PyTree,
    model: Model,
    value: Any,
    grad: PyTree,
    value_fn: Any,
    factor: Array,
) -> Call:
    params, grad = model.free, checks.vector("grad", model.part(grad))
    checks.same_shapes("`grad`", grad, "`params`", params)
    x = precision.widen(params)
    objective = traced_objective("value_fn", value_fn, params, False)
    objective = objective.with_factor(kept_factor(factor, grad))
    point = objective.scaled(Point(x, checks.array("value", value), trees.conj(grad)))

    def ascent(update: Array, raw: Array) -> Array:
        # Optax leaves it to the user to conjugate a complex gradient. Do it if they have not.
        if jnp.iscomplexobj(update):
            return jnp.where((update == raw).all(), update.conj(), update)
        return update

    updates = precision.cast_like(jax.tree.map(ascent, model.part(updates), grad), x)
    return Call(objective, point, trees.scale(objective.factor, updates))
