"""What the driver and the optax transformations ask of a minimisation method."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.objective import Objective, Point


class Step(NamedTuple):
    """The outcome of one iteration, which moved x by `alpha` times `direction`."""

    point: Point
    state: Any
    status: Array  # RUNNING, unless the method cannot go on
    cost: Array
    alpha: Array  # zero if x did not move
    beta: Array
    direction: PyTree


class Method(abc.ABC):
    """A pytree whose leaves are its preconditioner and its numerical options."""

    @property
    def second_order(self) -> bool:
        """Whether it takes Hessian products. Its directions are then steps, in the units of x."""
        return False

    @abc.abstractmethod
    def init(self, point: Point) -> Any: ...

    @abc.abstractmethod
    def step(self, objective: Objective, point: Point, state: Any) -> Step: ...
