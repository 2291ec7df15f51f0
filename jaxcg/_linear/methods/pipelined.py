"""Recurrences for vectors that are spread over devices, where each sum is a synchronisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import trees
from jaxcg._core.trees import PyTree, pytree_dataclass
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

    def turn(self, A: Any, M: Product | None, state: State) -> State:
        z, rz = state.memory
        beta = rz * state.inverse_rz
        return state._replace(p=trees.add_scaled(z, beta, state.p), rz=rz, beta=beta)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        state = move(state, apply(A, state.p), slope=state.rz)
        return state._replace(memory=precondition(M, state))


class _Pair(NamedTuple):
    """A vector, and M times it: `None` without M."""

    plain: PyTree
    conditioned: PyTree

    @property
    def image(self) -> PyTree:
        return self.plain if self.conditioned is None else self.conditioned


class _Cycle(NamedTuple):
    gain: Array  # a power of two that multiplies A, so that applying it twice stays in range
    first_rr: Array


class _Ahead(NamedTuple):
    """The next step, whose direction is z + β p. Here A includes the gain."""

    z: PyTree  # None without M
    Ap: _Pair
    Az: _Pair
    AMAp: _Pair
    beta: Array
    rz: Array
    curvature: Array
    cross: Array  # rᴴM A p
    square: Array  # (A p)ᴴM A p
    cycle: _Cycle


def _with_image(M: Product | None, v: PyTree) -> _Pair:
    return _Pair(v, None if M is None else apply(M, v))


def _look_ahead(
    A: Any, M: Product | None, state: State, r: _Pair, Ap: _Pair, beta: Array, cycle: _Cycle
) -> State:
    Az, AMAp = (_with_image(M, trees.scale(cycle.gain, apply(A, v.image))) for v in (r, Ap))
    p = trees.add_scaled(r.image, beta, state.p)
    ahead = _Ahead(
        *(r.conditioned, Ap, Az, AMAp, beta),
        rz=trees.dot(r.plain, r.image),
        curvature=trees.dot(p, Ap.plain),
        cross=trees.dot(r.plain, Ap.image),
        square=trees.dot(Ap.plain, Ap.image),
        cycle=cycle,
    )
    return state._replace(r=r.plain, rr=trees.dot(r.plain, r.plain), memory=ahead)


@pytree_dataclass
class Pipelined(Recurrence):
    """Pipelined predict-and-recompute CG (Chen and Carson, 2020).

    β and A z are first predicted from the last step, which frees the products from the sums. Both
    are then computed afresh, so the errors of the predictions do not add up.
    """

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        state, pair = initial_state(r), _with_image(M, r)
        Ap = apply(A, pair.image)
        cycle = _Cycle(trees.reciprocal(trees.unit_near(trees.max_abs(Ap), r)), state.rr)
        Ap = _with_image(M, trees.scale(cycle.gain, Ap))
        return _look_ahead(A, M, state, pair, Ap, state.beta, cycle)

    def turn(self, A: Any, M: Product | None, state: State) -> State:
        ahead = state.memory
        p = trees.add_scaled(_Pair(state.r, ahead.z).image, ahead.beta, state.p)
        return state._replace(p=p, rz=ahead.rz, beta=ahead.beta)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        ahead = state.memory
        per_gain = trees.reciprocal(ahead.cycle.gain)
        curvature = ahead.curvature * per_gain
        state = take_step(state, step_length(state, ahead.rz, curvature), curvature)
        alpha = state.alpha * per_gain
        r = trees.add_scaled(_Pair(state.r, ahead.z), -alpha, ahead.Ap)
        Az = trees.add_scaled(ahead.Az, -alpha, ahead.AMAp)
        beta = 1 + alpha * (alpha * ahead.square - 2 * ahead.cross) * state.inverse_rz
        beta = jnp.where(alpha != 0, jnp.maximum(beta, 0), 0)
        return _look_ahead(A, M, state, r, trees.add_scaled(Az, beta, ahead.Ap), beta, ahead.cycle)

    def can_go_on(self, state: State) -> Array:
        ahead, eps = state.memory, trees.epsilon(state.r)
        # Late in a cycle a wrong sign shows only that the recurrences have drifted apart.
        late = state.rr < eps * ahead.cycle.first_rr
        keeps_signs = (state.signs.M * ahead.rz > 0) & (state.signs.A * ahead.curvature > 0)
        return self.stepped(state) & ~(late & ~keeps_signs)
