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
from jaxcg._linear.engine.derivative import has_tangent, implicit_solve, tangent_of, undefined_slope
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


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    with devices.reducing_over(primals[0].axes):
        return _tangents(primals, tangents)


def _tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """With ∇f(x, θ) = 0: H dx = −∂θ∇f dθ, and the value changes only through θ itself."""
    minimiser, objective, _ = primals
    x, info = _minimum(*primals)
    wide_x = trees.widen(x)

    def at_minimum(function: Function) -> tuple[Array, PyTree]:
        point = Objective(function, objective.factor).at(wide_x)
        return point.value / objective.factor, trees.scale(jnp.array(-1), point.gradient)

    value_tangent, pull = tangent_of(at_minimum, objective.function, tangents[1].function)
    H, settings = Hessian(objective, wide_x), minimiser.settings.unrecorded()
    solver = Solver(ConjugateGradients(), minimiser.M, None, settings)
    counts = tangents[2] if has_tangent(tangents[2]) else None
    dx, _ = implicit_solve(
        H, pull, lambda rhs, _: solver.solve(SquareSystem(H, rhs), None)[:2], counts
    )
    info_tangent = jax.tree.map(_no_tangent, info)
    info_tangent = dataclasses.replace(
        info_tangent, value=trees.cast(value_tangent, info.value.dtype)
    )
    return (x, info), (trees.cast_like(dx, x), info_tangent)
