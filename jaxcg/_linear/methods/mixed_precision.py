"""CG on a cheap copy of the operator, with reliable updates (Sleijpen and van der Vorst, 1996).

Now and then the residual is replaced by the accurate operator's. The direction is kept, so the
speed that CG has gathered is not lost, as it would be in iterative refinement.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.recurrence import Recurrence, State, initial_state, move, with_residual
from jaxcg._linear.methods.flexible import conjugated_direction
from jaxcg._operators.convert import Product, apply, preconditioner

_FALL = 1e-4  # of rᴴr, between replacements
_LONGEST_WAIT = 100  # steps, so that a copy on which CG stalls is found out
_FAITHFUL = 1e-2  # the share of rᴴr by which a replacement may change the residual


class _Memory(NamedTuple):
    Ap: PyTree
    first_r: PyTree
    highest: Array  # rᴴr since the last replacement
    waited: Array
    faithful: Array


@pytree_dataclass
class MixedPrecision(Recurrence):
    cheap: Product

    @property
    def progress(self) -> float:
        return 0.25

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        state = initial_state(r)
        return state._replace(memory=_Memory(state.x, r, state.rr, jnp.int32(0), jnp.array(True)))

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        return conjugated_direction(M, state, state.memory.Ap)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        Ap, memory = apply(self.cheap, state.p), state.memory
        state = move(state, Ap, slope=trees.dot(state.p, state.r))
        highest = jnp.maximum(memory.highest, state.rr)
        return state._replace(
            memory=memory._replace(Ap=Ap, highest=highest, waited=memory.waited + 1)
        )

    def pauses(self, state: State) -> Array:
        memory = state.memory
        fell = state.rr < _FALL * memory.highest
        return (memory.waited > 0) & (fell | (memory.waited >= _LONGEST_WAIT))

    def resumed(self, A: Any, M: Product | None, state: State, goes_on: Array) -> State:
        r = trees.subtract(state.memory.first_r, apply(A, state.x))
        gap = trees.subtract(r, state.r)
        faithful = trees.dot(gap, gap) < _FAITHFUL * trees.dot(state.r, state.r)
        state = with_residual(state, trees.where(faithful, r, state.r))
        memory = state.memory._replace(highest=state.rr, waited=np.int32(0), faithful=faithful)
        return state._replace(memory=memory)

    def can_go_on(self, state: State) -> Array:
        return self.stepped(state) & state.memory.faithful


@pytree_dataclass
class _Narrowed:
    """An operator that is given its argument in single precision."""

    operator: Any

    def __call__(self, v: PyTree) -> PyTree:
        return self.operator(_single(v))


def _single(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda v: precision.cast(v, "complex64" if jnp.iscomplexobj(v) else "float32"), tree
    )


def on_copy(copy: Any, b: PyTree) -> MixedPrecision:
    return MixedPrecision(_Narrowed(preconditioner(copy, "b", _single(b), "low_precision")))
