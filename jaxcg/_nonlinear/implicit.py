"""The derivative of a minimiser, by the implicit function theorem."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, failure, trees
from jaxcg._core.status import Status
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine.derivative import (
    has_tangent,
    implicit_solve,
    jvp_of_moving,
    undefined_slope,
)
from jaxcg._linear.engine.options import Settings
from jaxcg._linear.engine.solve import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._nonlinear.driver import iterate
from jaxcg._nonlinear.info import MinimizeInfo
from jaxcg._nonlinear.method import Method
from jaxcg._nonlinear.objective import Hessian, Objective
from jaxcg._operators.convert import Product
from jaxcg._operators.function import Function


@pytree_dataclass
class Minimiser:
    """All that a minimisation needs but its objective. None of it carries a derivative."""

    method: Method
    M: Product | None
    x0: PyTree
    settings: Settings  # `stopping` bounds the gradient
    axes: tuple[Any, ...] = static()  # for the derivative, which is traced after the call has ended


@jax.jit
def differentiable_minimum(
    minimiser: Minimiser, objective: Objective
) -> tuple[PyTree, MinimizeInfo]:
    x, info = _minimum(lax.stop_gradient(minimiser), objective, minimiser.settings.counts)
    sign = jnp.where(info.status == int(Status.NON_FINITE), -1.0, 1.0)
    x, value = undefined_slope(sign, (x, info.value))
    return x, dataclasses.replace(info, value=value)


@jax.custom_jvp
def _minimum(
    minimiser: Minimiser, objective: Objective, counts: Array | None
) -> tuple[PyTree, MinimizeInfo]:
    settings = minimiser.settings
    x, info = iterate(minimiser.method, objective, minimiser.x0, settings)
    (x, value), info = failure.enforce(
        settings.on_failure, (x, info.value), info, settings.failed(info)
    )
    return x, dataclasses.replace(info, value=value)


def _no_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _at(objective: Objective, x: PyTree, function: Function) -> tuple[Array, PyTree]:
    """The value, and minus the scaled gradient."""
    point = Objective(function, objective.factor).at(trees.widen(x))
    return point.value / objective.factor, trees.scale(jnp.array(-1), point.gradient)


def _hessian_solve(minimiser: Minimiser, objective: Objective, x: PyTree) -> tuple[Hessian, Any]:
    H, settings = Hessian(objective, trees.widen(x)), minimiser.settings.unrecorded()
    solver = Solver(ConjugateGradients(), minimiser.M, None, settings)
    return H, lambda rhs, _: solver.solve(SquareSystem(H, rhs), None)[:2]


@jax.custom_jvp
def _minimum_in_a_rule(
    minimiser: Minimiser, objective: Objective, counts: Array | None
) -> tuple[PyTree, MinimizeInfo]:
    """`_minimum`, whose body has the right derivative too: inside a `scan`, JAX forgets this rule
    before it takes a second derivative. Otherwise XLA drops the Newton step, which is zero."""
    fixed = lax.stop_gradient(objective)
    with devices.reducing_over(minimiser.axes or None):
        x, info = _minimum(minimiser, fixed, None)
        (value, pull), (H, solve) = (
            _at(fixed, x, objective.function),
            _hessian_solve(minimiser, fixed, x),
        )

        def only_for_derivatives(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Any]:
            step, report = solve(rhs, None)
            return step if is_primal is None else trees.where(
                is_primal, trees.zeros_like(step), step
            ), report

        step, _ = implicit_solve(H, pull, only_for_derivatives, None)
    value = jnp.where(
        jnp.isfinite(value),
        trees.with_value(info.value, trees.cast(value, info.value.dtype)),
        info.value,
    )
    return trees.add(x, trees.cast_like(step, x)), dataclasses.replace(info, value=value)


def _tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """With ∇f(x, θ) = 0: H dx = −∂θ∇f dθ, and the value changes only through θ itself."""
    minimiser, objective, _ = primals
    x, info = _minimum_in_a_rule(*primals)
    with devices.reducing_over(minimiser.axes or None):
        at_minimum = functools.partial(_at, objective, x)
        _, (value_tangent, pull) = jvp_of_moving(
            at_minimum, objective.function, tangents[1].function
        )
        H, solve = _hessian_solve(minimiser, objective, x)
        dx, _ = implicit_solve(H, pull, solve, tangents[2] if has_tangent(tangents[2]) else None)
    value_tangent = trees.cast(value_tangent, info.value.dtype)
    info_tangent = dataclasses.replace(jax.tree.map(_no_tangent, info), value=value_tangent)
    return (x, info), (trees.cast_like(dx, x), info_tangent)


_minimum.defjvp(_tangents, symbolic_zeros=True)
_minimum_in_a_rule.defjvp(_tangents, symbolic_zeros=True)
