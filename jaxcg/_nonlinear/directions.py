"""Direction rules of the form d₊ = −M g₊ + β d, and when to restart them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import precision, trees
from jaxcg._core.division import quotient
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._operators.convert import Product, apply
from jaxcg._operators.function import Function

_POWELL = 0.2  # restart when successive gradients are this far from orthogonal
LOWER_BOUND = 0.4  # Hager and Zhang's η


class Restarts(NamedTuple):
    period: int | None
    powell: bool

    def due(self, age: Array, g: PyTree, z: PyTree, g_old: PyTree) -> Array:
        due = age == 0
        if self.period is not None:
            due |= age >= self.period
        if self.powell:
            due |= jnp.abs(trees.dot(z, g_old)) >= _POWELL * trees.dot(z, g)
        return due


@stored
class Trail(NamedTuple):
    """The last iteration, from which the next direction is built."""

    gradient: PyTree
    preconditioned: PyTree  # M times that gradient; None without M
    direction: PyTree
    length: Array  # dᴴM⁻¹d
    step: Array
    age: Array  # directions since the last restart; zero asks for one
    memory: Any


class Turn(NamedTuple):
    """The vectors that a rule combines: z = M g, y = g − g_old, and d the last direction."""

    g: PyTree
    z: PyTree
    y: PyTree
    My: PyTree
    g_old: PyTree
    z_old: PyTree
    d: PyTree
    last: Trail
    factor: Array  # of the objective


class Proposal(NamedTuple):
    direction: PyTree
    beta: Array
    memory: Any = None
    has_length: Any = False  # a step of 1 is the natural one


class Rule(abc.ABC):
    def init(self, gradient: PyTree) -> Any:
        return None

    def after(self, turn: Turn, memory: Any, restart: Array) -> Any:
        """The memory to keep, once it is known whether the proposal gave way to a restart."""
        return memory

    @abc.abstractmethod
    def propose(self, turn: Turn, M: Product | None) -> Proposal: ...


def _hager_zhang(t: Turn) -> Array:
    dy = trees.dot(t.d, t.y)
    excess = quotient(2 * trees.dot(t.y, t.My), dy) * trees.dot(t.d, t.g)
    bound = quotient(LOWER_BOUND * trees.dot(t.d, t.g_old), t.last.length)
    return jnp.maximum(quotient(trees.dot(t.y, t.z) - excess, dy), bound)


FORMULAS: dict[str, Callable[[Turn], Array]] = {
    "steepest-descent": lambda t: jnp.zeros_like(t.last.step),
    "fletcher-reeves": lambda t: quotient(trees.dot(t.g, t.z), trees.dot(t.g_old, t.z_old)),
    "polak-ribiere": lambda t: quotient(trees.dot(t.y, t.z), trees.dot(t.g_old, t.z_old)),
    "hestenes-stiefel": lambda t: quotient(trees.dot(t.y, t.z), trees.dot(t.d, t.y)),
    "dai-yuan": lambda t: quotient(trees.dot(t.g, t.z), trees.dot(t.d, t.y)),
    "hager-zhang": _hager_zhang,
}


@pytree_dataclass
class BetaRule(Rule):
    """One of the `FORMULAS`, or the user's function of (g₊, g, d)."""

    name: str | None = static()
    nonnegative: bool = static(default=False)
    function: Function | None = None

    def propose(self, turn: Turn, M: Product | None) -> Proposal:
        if self.function is None:
            beta = FORMULAS[str(self.name)](turn)
        else:
            # At a restart β goes unused, and the zeros of a first step would be divided by.
            stand_ins = trees.scale(jnp.array(2), turn.g), trees.scale(jnp.array(-1), turn.g)
            before = trees.where(turn.last.age == 0, stand_ins, (turn.g_old, turn.d))
            vectors = trees.scale(1 / jnp.abs(turn.factor), (turn.g, *before))
            beta = precision.cast(self.function(vectors), turn.last.step.dtype)
        beta = jnp.maximum(beta, 0) if self.nonnegative else beta
        return Proposal(trees.subtract(trees.scale(beta, turn.d), turn.z), beta)


@pytree_dataclass
class Directions:
    """A rule with its preconditioner and its restarts."""

    rule: Rule
    M: Product | None
    restarts: Restarts = static()

    def init(self, gradient: PyTree) -> Trail:
        zeros, zero = trees.zeros_like(gradient), jnp.zeros((), precision.scalar_dtype(gradient))
        z = None if self.M is None else zeros
        return Trail(zeros, z, zeros, zero, zero, jnp.int32(0), self.rule.init(gradient))

    def next(self, g: PyTree, last: Trail, factor: Array) -> tuple[Trail, Array, Array]:
        """The trail with the new direction, its β, and whether a step of 1 is natural for it."""
        z, y = apply(self.M, g), trees.subtract(g, last.gradient)
        z_old = last.gradient if self.M is None else last.preconditioned
        My = y if self.M is None else trees.subtract(z, z_old)
        turn = Turn(g, z, y, My, last.gradient, z_old, last.direction, last, factor)
        d, beta, memory, has_length = self.rule.propose(turn, self.M)
        gz, slope = trees.dot(g, z), trees.dot(g, d)
        restart = self.restarts.due(last.age, g, z, last.gradient) | ~(slope < 0) | jnp.isinf(slope)
        d = trees.where(restart, trees.scale(jnp.array(-1), z), d)
        beta = jnp.where(restart, 0, beta)
        if self.M is None:
            length = trees.dot(d, d)
        else:
            length = gz - 2 * beta * trees.dot(g, last.direction) + beta**2 * last.length
        memory = self.rule.after(turn, memory, restart)
        age = jnp.where(restart, 1, last.age + 1)
        trail = Trail(g, None if self.M is None else z, d, length, last.step, age, memory)
        return trail, beta, has_length & ~restart
