"""What one solve is asked to do, and what comes of it, however much it checks."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcg._core.info import History, Info
from jaxcg._core.observer import Observer
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine.history import Recording
from jaxcg._linear.engine.options import Stopping
from jaxcg._linear.engine.recurrence import Recurrence, Signs
from jaxcg._linear.engine.system import System
from jaxcg._operators.convert import Product


class Earlier(NamedTuple):
    """The steps by which another method reached the start."""

    iterations: Array
    history: History | None
    claimed: Array  # that it had met the tolerance
    error: Array  # as far as its own steps show


@pytree_dataclass
class Task:
    stopping: Stopping
    x0: PyTree = None
    # The most relative error that x0 may have per relative residual. `None` stands for 1.
    assumed_condition: Array | None = None
    earlier: Earlier | None = None
    is_opening: bool = static(default=False)  # then it may not see A itself, nor judge its sign
    recording: Recording | None = static(default=None)
    observer: Observer | None = None
    check_every: int = static(default=1)


class Outcome(NamedTuple):
    x: PyTree
    info: Info
    reduction: Array  # ‖W r‖ / ‖W b‖
    worthless: Array  # it broke down, ran away, or ended with no correct digit
    is_warm: Array  # it started from x0
    signs: Signs
    first_weights: PyTree  # of the rows, if the method's own steps depended on them
    by_product: PyTree
    entries_error: Array  # the part of the estimate that comes from rounding A's entries


Iteration = Callable[[Recurrence, System, Product | None, Task], Outcome]
