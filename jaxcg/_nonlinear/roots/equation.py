"""The equation f(x) = 0, and the plan by which Newton's method solves it."""

from typing import Any

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._nonlinear.bounds import Box
from jaxcg._operators.convert import Product
from jaxcg._operators.function import Function, trace
from jaxcg._operators.linearised import linearised


@pytree_dataclass
class Equation:
    function: Function

    def __call__(self, x: PyTree) -> PyTree:
        return precision.cast_like(self.function(x), x)

    def jacobian(self, x: PyTree) -> Function:
        push = linearised(self, x, self.function.holds("reverse rule"))[1]
        return trace("f", push, x)


@pytree_dataclass
class Newton:
    """How the steps are found, and when they end."""

    method: Recurrence
    precondition: Function | None  # returns an operator
    inner_maxiter: Any
    has_tolerance: bool = static()
    M: Product | None = None
    box: Box | None = None

    def preconditioner(self, x: PyTree) -> Product | None:
        return self.M if self.precondition is None else self.precondition(x)

    def reached(self, x: PyTree, step: PyTree) -> PyTree:
        ahead = trees.add(x, step)
        return ahead if self.box is None else self.box.short_of_bounds(x, ahead)
