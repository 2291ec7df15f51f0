"""What the driver asks of an iterative method."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxcg._core import division, precision, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._operators.convert import Product, apply


class Signs(NamedTuple):
    """Those that pᴴA p and rᴴM r must keep. CG's formulas hold for either sign of both."""

    A: Any = 1
    M: Any = 1

    def after(self, curvature: Array, rz: Array) -> "Signs":
        """Return the signs once a step has found that curvature and that rᴴM r."""
        return self


class OpenSigns(Signs):
    """Zeros until the first step, which sets them. A negative M passes only with a negative A."""

    def after(self, curvature: Array, rz: Array) -> "OpenSigns":
        curvature, rz, one = *lax.stop_gradient((curvature, rz)), lax.full_like(self.A, 1)
        first = trees.where(curvature < 0, (-one, lax.select(rz < 0, -one, one)), (one, one))
        return OpenSigns(*trees.where(self.A == 0, first, (self.A, self.M)))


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
    signs: Signs = Signs()


class Recurrence(abc.ABC):
    """An iterative method, as a pytree. An iteration is `next_direction`, then `advance`."""

    @property
    def is_hermitian(self) -> bool:
        """Whether it is for Hermitian A and M, so that a reverse solve needs no transposes."""
        return True

    @property
    def needs_definite(self) -> bool:
        """Whether it descends on an energy. If not, its `State` needs only x, r and rr."""
        return True

    @property
    def is_lanczos(self) -> bool:
        """Whether its α and β are CG's, and so describe the spectrum."""
        return True

    @property
    def follows_residual(self) -> bool:
        """Whether its directions are made from the residuals."""
        return True

    @property
    def restarts(self) -> bool:
        """Whether `resumed` discards what it has learnt, so that nothing else should pause it."""
        return False

    @property
    def progress(self) -> float:
        """A cycle that leaves more of the residual than this has not helped."""
        return 0.9

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        """`companion` is what the system computed beside the residual, in the same units."""
        return initial_state(r)

    @abc.abstractmethod
    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        """Choose the next direction."""

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        """Step along it."""
        return move(state, apply(A, state.p), slope=state.rz)

    def stepped(self, state: State) -> Array:
        """False after a breakdown."""
        return state.alpha != 0

    def can_go_on(self, state: State) -> Array:
        """False ends the cycle, so that the residual is recomputed."""
        return self.stepped(state)

    def pauses(self, state: State) -> Array | None:
        """Whether `resumed` is due before the next step. `None` if it never is."""
        return None

    def resumed(self, A: Any, M: Product | None, state: State, goes_on: Array) -> State:
        """After a pause, and at the end of the cycle, where only x and rr are still wanted."""
        return state

    def landmark(self, paused: State, resumed: State, rr: Array) -> tuple[PyTree, Array]:
        """For a method that `restarts`: x and rᴴr before the step that took the latter to `rr`."""
        raise NotImplementedError

    def chosen(self, taken: Array, new: State, old: State) -> State:
        """Masks a step that came after the end."""
        return trees.where(taken, new, old)

    def current(self, A: Any, M: Product | None, state: State) -> State:
        """With x and r brought up to date, for whoever watches."""
        return state

    def fault(self, state: State) -> Array:
        """The status that says why the last step failed, or RUNNING if it did not."""
        of_M = state.signs.M * state.inverse_rz
        return first_that_holds(
            (self.stepped(state), RUNNING),
            (~lax.is_finite(state.curvature), Status.NON_FINITE),
            (lax.is_finite(of_M) & (of_M > 0), Status.NOT_POSITIVE_DEFINITE),
            otherwise=Status.BAD_PRECONDITIONER,
        )

    def is_refuted(self, state: State) -> Array:
        """Whether its fault is certain. A zero may be underflow, which a fresh cycle gets past."""
        return (state.signs.M * state.inverse_rz < 0) | (state.signs.A * state.curvature < 0)

    def reported(self, info: Info) -> Info:
        """The report, with this method's advice."""
        return info

    def by_product(self, state: State | None) -> PyTree:
        """What the first cycle yields beside its iterate. `None` stands for no cycle at all."""
        return None

    def step_in_units(self, state: State, unit: Array) -> tuple[Array, PyTree]:
        """α and p as the caller sees them, when the residual is in multiples of `unit`."""
        return state.alpha, trees.scale(unit, state.p)


def initial_state(r: PyTree, memory: Any = None) -> State:
    """The first β comes out as zero, and the first step length is unbounded."""
    zeros, rr = trees.zeros_like(r), trees.dot(r, r)
    zero, infinity = lax.full_like(rr, 0), lax.full_like(rr, np.inf)
    one = lax.full_like(rr, 1)
    # β = 0 drops the first p, and a copy of r is cheaper to make than zeros.
    return State(zeros, r, r, rr, rr, zero, infinity, infinity, zero, memory, Signs(one, one))


def with_signs(state: State, signs: Signs) -> State:
    """Return the first state with those signs. A method that needs no definite A has none."""
    return state if state.signs is None else state._replace(signs=signs)


def precondition(M: Product | None, state: State) -> tuple[PyTree, Array]:
    """z = M r, and rᴴz."""
    if M is None:
        return state.r, state.rr
    z = apply(M, state.r)
    return z, trees.dot(state.r, z)


def vanishing(like: PyTree) -> float:
    """The share of the usual curvature that a null vector shows, once its entries are rounded."""
    return (8 * precision.epsilon(like)) ** 2


def step_length(state: State, slope: Array, curvature: Array) -> Array:
    """slope / curvature, or zero at a breakdown.

    1/α lies between the extreme eigenvalues of M A. So a step near ε⁻² times the last one
    comes from curvature that is only rounding, in a null space.
    """
    of_A, of_M = state.signs.after(curvature, state.rz)
    curved = of_A * curvature > 0
    reach = lax.abs(state.alpha * lax.select(curved, curvature, lax.full_like(curvature, 1)))
    sound = (of_M * state.rz > 0) & curved & (of_M * slope * vanishing(state.r) < reach)
    return division.quotient_where(sound, slope, curvature)


def take_step(state: State, alpha: Array, curvature: Array) -> State:
    """Move x along p. The residual is left to the method."""
    # At a breakdown p may hold NaN, which a zero step would still pass on.
    x = trees.where(alpha != 0, trees.add_scaled(state.x, alpha, state.p), state.x)
    # Written to follow α, so that XLA can overwrite the old value without first copying it.
    moved, one = alpha != 0, lax.full_like(alpha, 1)
    inverse_rz = division.divide(
        lax.select(moved, one, lax.sign(state.rz)), lax.select(moved, state.rz, one)
    )
    signs = state.signs.after(curvature, state.rz)
    return state._replace(x=x, inverse_rz=inverse_rz, curvature=curvature, alpha=alpha, signs=signs)


def with_residual(state: State, r: PyTree) -> State:
    return state._replace(r=r, rr=trees.dot(r, r))


def move(state: State, Ap: PyTree, slope: Array) -> State:
    """The exact line search along p, where `slope` is pᴴr or its equal."""
    curvature = trees.dot(state.p, Ap)
    alpha = step_length(state, slope, curvature)
    return with_residual(take_step(state, alpha, curvature), trees.add_scaled(state.r, -alpha, Ap))
