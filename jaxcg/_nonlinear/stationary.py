"""The equations that hold at a minimum: the gradient is zero in the free unknowns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import RUNNING
from jaxcg._core.tangents import nan_where
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._nonlinear import accuracy
from jaxcg._nonlinear.bounds import Face, masked
from jaxcg._nonlinear.implicit import Linearised, Moved, Search
from jaxcg._nonlinear.info import MinimizeInfo
from jaxcg._nonlinear.objective import Hessian, Objective, Point, normalising_factor
from jaxcg._operators.convert import Product, apply

_ONCE_ONLY = (
    "The derivative of a minimum needs second derivatives of `{name}`, which has a reverse rule "
    "that JAX cannot differentiate again. In diffrax, pass `adjoint=diffrax.ForwardMode()` to a "
    "fit of a few unknowns, and otherwise `diffrax.DirectAdjoint()`."
)


class Stationary(NamedTuple):
    problem: Any  # an `Objective`, or what acts as one
    x: PyTree
    face: Face | None
    scales: PyTree
    M: Product | None = None  # for this point, in place of the search's own

    def unscaled(self, step: PyTree) -> PyTree:
        return trees.weighted(self.scales, masked(self.face and self.face.free, step))

    def moved(self, problem: Any) -> Moved:
        carried = problem.box and problem.box.pinned(self.x, self.face)
        point = problem.at(self.x if carried is None else carried)
        pull = self.unscaled(trees.scale(jnp.array(-1), point.gradient))
        return Moved(pull, problem.in_callers_units(point.value), carried)

    def linearised(self, search: Search) -> Linearised:
        H = _OnFace(self, Hessian(self.problem, self.x))
        M = self.M or search.M
        M = M and _OnFace(self, M)
        solver = Solver(ConjugateGradients(), M, None, search.settings.unrecorded())

        def solve(rhs: PyTree, _: Any) -> tuple[PyTree, Any]:
            step, info = solver.solve(SquareSystem(H, rhs), None)[:2]
            # The solver takes negative curvature as it comes, but no minimum has any.
            is_concave, positive = info._negated != RUNNING, lax.full_like(info._negated, RUNNING)
            return nan_where(is_concave, step), dataclasses.replace(info, _negated=positive)

        return Linearised(H, solve)


@pytree_dataclass
class _OnFace:
    equations: Stationary
    operator: Product

    def __call__(self, v: PyTree) -> PyTree:
        return self.equations.unscaled(apply(self.operator, self.equations.unscaled(v)))


def require_second_derivative(name: str, problem: Any, x: PyTree) -> None:
    """A function with a reverse rule may have no other. JAX's own error would not say so."""
    if not problem.function.holds("reverse rule"):
        return

    def both_derivatives(problem: Any, x: PyTree) -> Any:
        return Hessian(problem, x)(x)

    try:
        jax.eval_shape(both_derivatives, problem, x)
    except Exception as error:  # each library fails in its own way
        raise TypeError(_ONCE_ONLY.format(name=name)) from error


def at_minimum(
    search: Search, objective: Objective, x: PyTree, info: MinimizeInfo, M: Product | None = None
) -> Stationary:
    x = precision.widen(x)
    require_second_derivative("fun", objective, x)
    fixed, grad_norm = lax.stop_gradient((objective, info.grad_norm))
    point, scales, face = fixed.at(lax.stop_gradient(x)), None, None
    if fixed.box is not None:
        face = _face(fixed, point, grad_norm)
    if search.M is None and M is None:
        roots = accuracy.curvatures(fixed, point, precision.widen(search.x0))
        scales, _ = accuracy.even_units(masked(face and face.free, roots))
        # The Hessian's products and their squares must stay in range.
        scales = trees.scale(normalising_factor(trees.weighted(scales, roots)), scales)
    return Stationary(objective, x, face, scales, M)


def _face(objective: Objective, point: Point, grad_norm: Any) -> Face:
    """A run may stop just short of a bound. That holds an unknown if the push is the same there."""
    box, (x, _, gradient) = objective.box, point
    assert box is not None
    slack = jnp.maximum(grad_norm, 10 * accuracy.wanted_error(objective.epsilon) * trees.max_abs(x))
    on, near = box.face(x, gradient), box.face(x, gradient, slack)
    there = objective.at(box.pinned(x, near)).gradient
    persists = jax.tree.map(lambda here, there: 2 * abs(there - here) < abs(here), gradient, there)
    return jax.tree.map(lambda a, b, c: a | b & c, on, near, Face(persists, persists))
