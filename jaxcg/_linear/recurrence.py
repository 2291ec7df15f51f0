"""What the driver asks of an iterative method."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array, lax

from jaxcg._core import trees
from jaxcg._core.trees import PyTree
from jaxcg._operators.convert import Operator, apply


class State(NamedTuple):
    """A method's progress on A x = r₀ from x = 0, where r₀ has entries near 1."""

    x: PyTree
    r: PyTree
    p: PyTree
    rr: Array
    rz: Array  # rᴴ M r for the residual that made p
    inverse_rz: Array  # XLA fuses a product into the vector update, but not a quotient
    curvature: Array  # pᴴ A p
    alpha: Array  # zero after a breakdown, which leaves x as it was
    beta: Array
    memory: Any = None  # whatever else the method carries


class Recurrence(Protocol):
    """An iteration is `turn`, then `advance`. Instances are hashable, as `jit` keys on them."""

    def start(self, A: Any, r: PyTree) -> State: ...

    def turn(self, A: Any, M: Operator | None, state: State) -> State:
        """Choose the next direction."""

    def advance(self, A: Any, state: State) -> State:
        """Step along it."""


def initial_state(r: PyTree, memory: Any = None) -> State:
    """The first β comes out as zero, and the first step length is unbounded."""
    zeros, rr = trees.zeros_like(r), trees.dot(r, r)
    zero, infinity = lax.full_like(rr, 0), lax.full_like(rr, np.inf)
    return State(zeros, r, zeros, rr, rr, zero, infinity, infinity, zero, memory)


def precondition(M: Operator | None, state: State) -> tuple[PyTree, Array]:
    """z = M r, and rᴴz."""
    if M is None:
        return state.r, state.rr
    z = apply(M, state.r)
    return z, trees.dot(state.r, z)


def step_length(slope: Array, curvature: Array, state: State) -> Array:
    """slope / curvature, or zero at a breakdown.

    1/α lies between the extreme eigenvalues of M A. So a step that is ε^(−3/2) times the last one
    comes from curvature that is only rounding, such as ε² in a null space.
    """
    plausible = slope * trees.epsilon(state.r) ** 1.5 < state.alpha * curvature
    sound = (state.rz > 0) & (curvature > 0) & plausible
    return lax.select(sound, slope / curvature, lax.full_like(slope, 0))


def move(state: State, Ap: PyTree, slope: Array) -> State:
    """The exact line search along p, where `slope` is pᴴr or its equal."""
    curvature = trees.dot(state.p, Ap)
    alpha = step_length(slope, curvature, state)
    # At a breakdown p may hold NaN, which a zero step would still pass on.
    x = trees.where(alpha != 0, trees.add_scaled(state.x, alpha, state.p), state.x)
    r = trees.add_scaled(state.r, -alpha, Ap)
    # Written to follow α, so that XLA can overwrite the old value without first copying it.
    inverse_rz = 1 / lax.select(alpha != 0, state.rz, lax.sign(state.rz))
    return state._replace(
        x=x, r=r, rr=trees.dot(r, r), inverse_rz=inverse_rz, curvature=curvature, alpha=alpha
    )
