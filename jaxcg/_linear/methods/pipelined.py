"""Recurrences for vectors that are spread over devices, where each sum is a synchronisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import powers, precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._linear.engine.recurrence import (
    Recurrence,
    State,
    initial_state,
    move,
    precondition,
    step_length,
    take_step,
)
from jaxcg._operators.convert import Product, apply


@pytree_dataclass
class TwoReductions(Recurrence):
    """Standard CG that applies M at the end of a step, so that rᴴr and rᴴM r travel together.

    The last application goes unused, which is why one device does without this.
    """

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        state = initial_state(r)
        return state._replace(memory=precondition(M, state))

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        z, rz = state.memory
        beta = rz * state.inverse_rz
        return state._replace(p=trees.add_scaled(z, beta, state.p), rz=rz, beta=beta)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        state = move(state, apply(A, state.p), slope=state.rz)
        return state._replace(memory=precondition(M, state))


class _Cycle(NamedTuple):
    gain: Array  # a power of two that multiplies A, so that applying it twice stays in range
    first_rr: Array


class _Ahead(NamedTuple):
    """The next step, whose direction is z + β p. A p includes the gain."""

    z: PyTree  # M r, by a recurrence; None without M
    Ap: PyTree
    MAp: PyTree  # None without M
    Az: PyTree
    AMAp: PyTree
    beta: Array
    rz: Array
    curvature: Array
    cross: Array  # rᴴM A p
    square: Array  # (A p)ᴴM A p
    cycle: _Cycle


def _look_ahead(
    A: Any, M: Product | None, state: State, z: PyTree, Ap: PyTree, beta: Array, cycle: _Cycle
) -> State:
    """The sums and the two products need nothing of each other."""

    def after(reader: PyTree, v: PyTree) -> PyTree:
        """v. XLA writes it in place only if it waits for all that read its last value."""
        return trees.where(cycle.gain < 0, reader, v)

    r = after(state.p, state.r) if M is None else state.r
    Ap = after(r, Ap)
    image = r if M is None else after(Ap, after(state.p, z))
    MAp = Ap if M is None else after(image, apply(M, Ap))
    pairs = (r, r), (r, image), (image, Ap), (state.p, Ap), (r, MAp), (Ap, MAp)
    rr, rz, zAp, pAp, cross, square = trees.dots(*pairs)
    Az, AMAp = apply(A, image), apply(A, MAp)
    z, MAp, Az = (None, None, after(Ap, Az)) if M is None else (image, MAp, Az)
    ahead = _Ahead(z, Ap, MAp, Az, AMAp, beta, rz, zAp + beta * pAp, cross, square, cycle)
    return state._replace(r=r, rr=rr, memory=ahead)


@pytree_dataclass
class Pipelined(Recurrence):
    """Pipelined predict-and-recompute CG (Chen and Carson, 2020).

    β and A z are first predicted from the last step, which frees the products from the sums. Both
    are then computed afresh, so the errors of the predictions do not add up. M is applied once,
    before the sums.
    """

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        state, z = initial_state(r), apply(M, r)
        Ap = apply(A, z)
        cycle = _Cycle(powers.reciprocal(powers.unit_near(trees.max_abs(Ap), r)), state.rr)
        z, Ap = None if M is None else z, trees.scale(cycle.gain, Ap)
        return _look_ahead(A, M, state, z, Ap, state.beta, cycle)

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        ahead = state.memory
        p = trees.add_scaled(state.r if M is None else ahead.z, ahead.beta, state.p)
        return state._replace(p=p, rz=ahead.rz, beta=ahead.beta)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        ahead = state.memory
        per_gain = powers.reciprocal(ahead.cycle.gain)
        curvature = ahead.curvature * per_gain
        state = take_step(state, step_length(state, ahead.rz, curvature), curvature)
        alpha = state.alpha * per_gain
        r, z = trees.add_scaled((state.r, ahead.z), -alpha, (ahead.Ap, ahead.MAp))
        Az = trees.scale(ahead.cycle.gain, trees.add_scaled(ahead.Az, -alpha, ahead.AMAp))
        beta = 1 + alpha * (alpha * ahead.square - 2 * ahead.cross) * state.inverse_rz
        beta = jnp.where(alpha != 0, jnp.maximum(beta, 0), 0)
        Ap = trees.add_scaled(Az, beta, ahead.Ap)
        return _look_ahead(A, M, state._replace(r=r), z, Ap, beta, ahead.cycle)

    def can_go_on(self, state: State) -> Array:
        ahead, eps = state.memory, precision.epsilon(state.r)
        # Late in a cycle a wrong sign shows only that the recurrences have drifted apart.
        late = state.rr < eps * ahead.cycle.first_rr
        keeps_signs = (state.signs.M * ahead.rz > 0) & (state.signs.A * ahead.curvature > 0)
        return self.stepped(state) & ~(late & ~keeps_signs)
