"""What the methods for an A that need not be definite have in common."""

from typing import Any

from jax import Array, lax

from jaxcg._core import loops, powers, trees
from jaxcg._core.info import Info, KrylovInfo
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status
from jaxcg._linear.engine.recurrence import Recurrence, State
from jaxcg._operators.convert import Product


class IndefiniteRecurrence(Recurrence):
    """A step is all in `advance`. Its memory has a `fault`: RUNNING, or why it cannot go on."""

    name = ""

    @property
    def needs_definite(self) -> bool:
        return False

    @property
    def is_lanczos(self) -> bool:
        return False

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        return state

    def stepped(self, state: State) -> Array:
        return state.memory.fault == RUNNING

    def fault(self, state: State) -> Array:
        return state.memory.fault

    def is_refuted(self, state: State) -> Array:
        return state.memory.fault == int(Status.NON_FINITE)

    def reported(self, info: Info) -> Info:
        return info._as(KrylovInfo, _method=self.name)


def plain_state(r: PyTree, rr: Array, p: PyTree, memory: Any) -> State:
    unused: Any = (None,) * 5
    return State(trees.zeros_like(r), r, p, rr, *unused, memory, None)  # type: ignore[call-arg]


def gain_for(image: PyTree, known: Array) -> Array:
    """A power of two that brings products near 1, so that their squares stay in range.

    It is found from the first product of a cycle, when `known` is still zero.
    """

    def measured() -> Array:
        return powers.reciprocal(powers.unit_near(trees.max_abs(lax.stop_gradient(image)), image))

    # On a GPU a branch would wait for the host.
    return lax.platform_dependent(
        cpu=lambda: loops.cond(known == 0, measured, lambda: known),
        default=lambda: lax.select(known == 0, measured(), known),
    )


def root(square: Array) -> Array:
    """Zero unless the square is positive, with a finite derivative."""
    positive = square > 0
    safe = lax.select(positive, square, lax.full_like(square, 1))
    return lax.select(positive, lax.sqrt(safe), lax.full_like(square, 0))
