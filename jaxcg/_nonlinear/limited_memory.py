"""Hager and Zhang's limited-memory CG (2013).

CG's gradients should be orthogonal to its earlier directions. When the gradient instead lies in the
span of the last few, rounding has taken over. The method then minimises over that subspace by BFGS
until the gradient points out of it, and leaves with a step preconditioned by what it has learnt. If
the memory holds the whole space it never leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, flat, loops, powers, precision, trees
from jaxcg._core.flat import matmul
from jaxcg._core.kinds import named, stored
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.rows import combine, inner, overwrite, read, zeros
from jaxcg._nonlinear.directions import LOWER_BOUND, BetaRule, Proposal, Rule, Turn
from jaxcg._operators.convert import Product, apply

_ENTER, _LEAVE = 1e-3, 0.9  # the gradient's relative distance from the subspace
_LONGEST_PAUSE = 8  # between checks that find nothing, in multiples of the memory


@stored
@named("SubspaceMemory")
class _Memory(NamedTuple):
    rows: PyTree  # the last directions; inside the subspace, an orthonormal basis of it
    inverse_hessian: Array  # in that basis
    inside: Array
    fresh: Array  # the inverse Hessian is yet to be set
    since_check: Array
    pause: Array


def _project(rows: PyTree, v: PyTree) -> Array:
    return inner(rows, v).real


def _orthonormalised(rows: PyTree, count: int) -> PyTree:
    """Gram–Schmidt. A row that depends on those before it becomes zero."""

    def next_row(i: Array, rows: PyTree) -> PyTree:
        v, _ = powers.normalised(read(rows, i))

        def remove_earlier(_: Array, v: PyTree) -> PyTree:
            weights = jnp.where(jnp.arange(count, dtype=i.dtype) < i, _project(rows, v), 0)
            return trees.subtract(v, combine(rows, weights))

        rest = lax.fori_loop(0, 2, remove_earlier, v)
        length = trees.norm(rest)
        independent = length > 100 * precision.epsilon(v) * trees.norm(v)
        return overwrite(
            rows, i, trees.scale(jnp.where(independent, division.quotient(1, length), 0), rest)
        )

    return lax.fori_loop(np.int32(0), np.int32(count), next_row, rows)


def _bfgs(H: Array, s: Array, y: Array) -> Array:
    sy, Hy = trees.dot(s, y), matmul(H, y)
    u = division.quotient(s, sy)
    updated = H + (sy + trees.dot(y, Hy)) * jnp.outer(u, u) - jnp.outer(u, Hy) - jnp.outer(Hy, u)
    return jnp.where(sy > 0, updated, H)


@pytree_dataclass
class LimitedMemory(Rule):
    plain: BetaRule
    size: int = static()
    whole_space: bool = static()

    def init(self, gradient: PyTree) -> _Memory:
        identity = jnp.eye(self.size, dtype=precision.scalar_dtype(gradient))
        if self.whole_space:
            axes = devices.vary(identity, devices.varying(gradient))
            rows = jax.vmap(lambda axis: self._vector(None, axis, gradient))(axes)
        else:
            rows = zeros(gradient, self.size)
        inside, fresh = jnp.array(self.whole_space), jnp.array(True)
        return _Memory(rows, identity, inside, fresh, jnp.int32(0), jnp.int32(self.size))

    def after(self, turn: Turn, memory: _Memory, restart: Array) -> _Memory:
        inside = memory.inside & (self.whole_space | ~restart)
        return memory._replace(inside=inside, fresh=memory.fresh | restart)

    def propose(self, turn: Turn, M: Product | None) -> Proposal:
        memory = turn.last.memory
        if self.whole_space:
            return self._in_subspace(turn, M, memory)
        memory = self._watched(turn, memory)

        # The rows stay out of the branches' results, where XLA would copy them.
        def subspace() -> Proposal:
            found = self._in_subspace(turn, M, memory)
            return found._replace(memory=found.memory._replace(rows=None))

        def full_space() -> Proposal:
            found = self.plain.propose(turn, M)
            return found._replace(memory=memory._replace(rows=None), has_length=jnp.array(False))

        found = loops.cond(memory.inside, subspace, full_space)
        return found._replace(memory=found.memory._replace(rows=memory.rows))

    def _watched(self, turn: Turn, memory: _Memory) -> _Memory:
        """Outside the subspace: note the last direction, and now and then test the gradient."""
        index = memory.since_check % self.size
        row = trees.where(memory.inside, read(memory.rows, index), turn.d)
        since_check = jnp.where(memory.inside, 0, memory.since_check + 1)
        memory = memory._replace(rows=overwrite(memory.rows, index, row), since_check=since_check)

        def check(memory: _Memory) -> _Memory:
            rows = _orthonormalised(memory.rows, self.size)
            within = _project(rows, turn.g)
            near = max(_ENTER**2, 100 * precision.epsilon(turn.g))
            inside = trees.dot(within, within) >= (1 - near) * trees.dot(turn.g, turn.g)
            pause = jnp.where(
                inside, self.size, jnp.minimum(2 * memory.pause, _LONGEST_PAUSE * self.size)
            )
            return _Memory(
                rows, memory.inverse_hessian, inside, jnp.array(True), jnp.int32(0), pause
            )

        return loops.when(lambda memory: memory.since_check >= memory.pause, check, memory)

    def _coordinates(self, rows: PyTree, v: PyTree) -> Array:
        """The rows of the whole space are the identity, and need no product."""
        return flat.flatten(trees.split_complex(v)) if self.whole_space else _project(rows, v)

    def _vector(self, rows: PyTree, coordinates: Array, like: PyTree) -> PyTree:
        if not self.whole_space:
            return combine(rows, coordinates)
        return trees.join_complex(flat.unflatten(coordinates, trees.split_complex(like)), like)

    def _in_subspace(self, turn: Turn, M: Product | None, memory: _Memory) -> Proposal:
        rows, step = memory.rows, turn.last.step
        g, y, s = (self._coordinates(rows, v) for v in (turn.g, turn.y, turn.d))
        s *= step
        sigma = division.quotient(step * trees.dot(turn.d, turn.y), trees.dot(turn.y, turn.My))

        def first_estimate() -> Array:
            return sigma * lax.map(lambda row: _project(rows, apply(M, row)), rows)

        if M is None:
            identity = np.eye(self.size, dtype=sigma.dtype)
            H = jnp.where(memory.fresh, sigma * identity, memory.inverse_hessian)
        else:
            H = loops.cond(memory.fresh, first_estimate, lambda: memory.inverse_hessian)
        H = _bfgs(H, s, y)
        d, beta = self._vector(rows, -matmul(H, g), turn.g), jnp.zeros_like(sigma)
        memory = memory._replace(inverse_hessian=H, fresh=jnp.array(False))
        if self.whole_space:
            return Proposal(d, beta, memory, jnp.array(True))

        leave = trees.dot(g, g) <= (1 - _LEAVE**2) * trees.dot(turn.g, turn.g)

        def leaving() -> tuple[PyTree, Array]:
            """Hager and Zhang's β for the preconditioner that is H within and σ M without."""
            outer_g = trees.subtract(turn.g, combine(rows, g))
            outer_y = trees.subtract(turn.y, combine(rows, y))
            z = apply(M, outer_g)
            z = trees.subtract(z, combine(rows, _project(rows, z)))
            dy, yMy = trees.dot(turn.d, turn.y), trees.dot(outer_y, apply(M, outer_y))
            excess = division.quotient(yMy, dy) * trees.dot(turn.d, turn.g)
            beta = division.quotient(sigma * (trees.dot(outer_y, z) - excess), dy)
            bound = division.quotient(LOWER_BOUND * step * trees.dot(turn.d, turn.g_old), dy)
            beta = jnp.maximum(beta, bound)
            return trees.add_scaled(trees.add_scaled(d, -sigma, z), beta, turn.d), beta

        d, beta = loops.cond(leave, leaving, lambda: (d, beta))
        return Proposal(d, beta, memory._replace(inside=~leave), ~leave)
