"""The derivative of a minimiser, by the implicit function theorem."""

import dataclasses
from typing import Any, NamedTuple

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
from jaxcg._nonlinear.bounds import Face, masked
from jaxcg._nonlinear.driver import iterate
from jaxcg._nonlinear.info import MinimizeInfo
from jaxcg._nonlinear.objective import Hessian, Objective
from jaxcg._operators.convert import Product, apply


@pytree_dataclass
class Minimiser:
    """All that a minimisation needs but its objective. None of it carries a derivative."""

    method: Any  # a `Method`, or what `iterate` takes instead
    M: Product | None
    x0: PyTree
    settings: Settings  # `stopping` bounds the gradient
    axes: tuple[Any, ...] = static()  # for the derivative, which is traced after the call has ended
    iterate: Any = static(default=iterate)


@jax.jit
def differentiable_minimum(
    minimiser: Minimiser, objective: Objective
) -> tuple[PyTree, MinimizeInfo]:
    x, info = _minimum(lax.stop_gradient(minimiser), objective, minimiser.settings.counts)
    failed = info.status == int(Status.NON_FINITE)
    if objective.box is not None:
        failed |= info.status == int(Status.BAD_BOUNDS)
    sign = jnp.where(failed, -1.0, 1.0)
    x, value = undefined_slope(sign, (x, info.value))
    return x, dataclasses.replace(info, value=value)


@jax.custom_jvp
def _minimum(
    minimiser: Minimiser, objective: Objective, counts: Array | None
) -> tuple[PyTree, MinimizeInfo]:
    settings = minimiser.settings
    x, info = minimiser.iterate(minimiser.method, objective, minimiser.x0, settings)
    (x, value), info = failure.enforce(
        settings.on_failure, (x, info.value), info, settings.failed(info)
    )
    return x, dataclasses.replace(info, value=value)


def _no_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _spread_tangent(like: Array, *tangents: Any) -> Array:
    return trees.total([jnp.zeros_like(like), *filter(has_tangent, tangents)])


class _Solution(NamedTuple):
    """The equations that hold at x. They are in the free unknowns, over their scales."""

    objective: Objective
    x: PyTree
    face: Face | None
    scales: PyTree

    def scaled(self, v: PyTree) -> PyTree:
        v = masked(self.face and self.face.free, v)
        return v if self.scales is None else jax.tree.map(jnp.multiply, self.scales, v)

    def moved(self, objective: Objective) -> tuple[PyTree, Array, PyTree]:
        """For other data: x as the bounds carry it along, the value, and minus the gradient."""
        x = self.x if objective.box is None else objective.box.pinned(self.x, self.face)  # type: ignore[arg-type]
        point = objective.at(x)
        pull = self.scaled(trees.scale(jnp.array(-1), point.gradient))
        return x, objective.in_callers_units(point.value), pull

    def hessian(self, v: PyTree) -> PyTree:
        return self.scaled(Hessian(self.objective, self.x)(self.scaled(v)))


@pytree_dataclass
class _OnFace:
    """The Hessian or, if there is an `M`, that."""

    solution: _Solution
    M: Product | None = None

    def __call__(self, v: PyTree) -> PyTree:
        if self.M is None:
            return self.solution.hessian(v)
        return self.solution.scaled(apply(self.M, self.solution.scaled(v)))


def _solution(objective: Objective, x: PyTree, info: MinimizeInfo) -> _Solution:
    x, face = trees.widen(x), None
    objective, scales = objective.near(lax.stop_gradient(x))
    if objective.box is not None:
        fixed: Any = lax.stop_gradient(objective)
        point = fixed.at(lax.stop_gradient(x))
        # The test for convergence lets an unknown stop just short of the bound that it presses on.
        slack = jnp.where(info.converged & (scales is None), info.grad_norm, 0)
        gradient = trees.scale(1 / jnp.abs(fixed.factor), point.gradient)
        face = fixed.box.face(point.x, gradient, slack)
    return _Solution(objective, x, face, scales)


def _hessian_solve(minimiser: Minimiser, solution: _Solution) -> tuple[Product, Any]:
    H, M = _OnFace(solution), minimiser.M and _OnFace(solution, minimiser.M)
    solver = Solver(ConjugateGradients(), M, None, minimiser.settings.unrecorded())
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
        solution = _solution(objective, x, info)
        carried, value, pull = solution.moved(solution.objective)
        solution = lax.stop_gradient(solution)
        H, solve = _hessian_solve(minimiser, solution)

        def only_for_derivatives(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Any]:
            step, report = solve(rhs, None)
            return step if is_primal is None else trees.where(
                is_primal, trees.zeros_like(step), step
            ), report

        step, _ = implicit_solve(H, pull, only_for_derivatives, None)
        step = solution.scaled(step)
    if objective.box is not None:
        x = trees.cast_like(trees.with_value(trees.widen(x), carried), x)
    value = jnp.where(
        jnp.isfinite(value),
        trees.with_value(info.value, trees.cast(value, info.value.dtype)),
        info.value,
    )
    return trees.add(x, trees.cast_like(step, x)), dataclasses.replace(info, value=value)


def _tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """With ∇f(x, θ) = 0: H dx = −∂θ∇f dθ, and the value changes only through θ itself.

    An unknown that a bound holds moves with that bound, which is one more θ for the others.
    """
    minimiser, objective, _ = primals
    x, info = _minimum_in_a_rule(*primals)
    with devices.reducing_over(minimiser.axes or None):
        solution = _solution(objective, x, info)
        _, (carried, value_tangent, pull) = jvp_of_moving(
            solution.moved, solution.objective, tangents[1]
        )
        H, solve = _hessian_solve(minimiser, solution)
        dx, _ = implicit_solve(H, pull, solve, tangents[2] if has_tangent(tangents[2]) else None)
        dx = solution.scaled(dx)
    if objective.box is not None:
        # With crossed bounds x depends on them all, so that the NaN of its slope reaches them.
        both = jax.tree.map(_spread_tangent, dx, tangents[1].box.lower, tangents[1].box.upper)
        dx = trees.where(info.status == int(Status.BAD_BOUNDS), both, trees.add(dx, carried))
    value_tangent = trees.cast(value_tangent, info.value.dtype)
    info_tangent = dataclasses.replace(jax.tree.map(_no_tangent, info), value=value_tangent)
    return (x, info), (trees.cast_like(dx, x), info_tangent)


_minimum.defjvp(_tangents, symbolic_zeros=True)
_minimum_in_a_rule.defjvp(_tangents, symbolic_zeros=True)
