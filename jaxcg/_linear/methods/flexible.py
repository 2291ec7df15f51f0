"""CG with explicit conjugation (Takahashi, 1964), which bears a preconditioner that varies."""

from typing import Any

from jaxcg._core import division, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.recurrence import Recurrence, State, initial_state, move, precondition
from jaxcg._operators.convert import Product, apply


def conjugated_direction(M: Product | None, state: State, Ap: PyTree) -> State:
    z, rz = precondition(M, state)
    beta = division.quotient_where(state.curvature != 0, -trees.dot(z, Ap), state.curvature)
    return state._replace(p=trees.add_scaled(z, beta, state.p), rz=rz, beta=beta)


@pytree_dataclass
class Flexible(Recurrence):
    """Its memory is A p."""

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        return initial_state(r, memory=trees.zeros_like(r))

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        return conjugated_direction(M, state, state.memory)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        Ap = apply(A, state.p)
        return move(state._replace(memory=Ap), Ap, slope=trees.dot(state.p, state.r))
