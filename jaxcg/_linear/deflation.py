"""Deflated CG (Saad, Yeung, Erhel and Guyomarc'h, 2000), which can learn its next basis.

The part of the solution in the span of the basis W is found at once, and the directions are kept
conjugate to W. Rounding lets the residual drift back into W, so each direction also corrects that,
as in the variant A-DEF2 of Tang, Nabben, Vuik and Erlangga (2009).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import gram, rows, trees
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._linear import recycling
from jaxcg._linear.recurrence import Recurrence, State, initial_state, move, precondition
from jaxcg._linear.recycling import Pool
from jaxcg._operators.convert import Product, apply, apply_to_rows


def usable_rows(vectors: PyTree) -> PyTree:
    """Each row with entries near 1, or zero if it is not finite."""

    def usable(v: PyTree) -> PyTree:
        return trees.normalised(trees.where(trees.all_finite(v), v, trees.zeros_like(v)))[0]

    return jax.vmap(usable)(trees.widen(vectors))


def conjugated(A: Product, basis: PyTree) -> tuple[PyTree, PyTree]:
    """A-orthonormal rows with the span of the basis, and A times them. Useless rows become zero."""
    W = usable_rows(basis)
    AW = apply_to_rows(A, W)
    weights = gram.spectrum(rows.inner(W, AW)).whitening(trees.epsilon(W) ** 0.5)
    return rows.combine((W, AW), weights)


class _Memory(NamedTuple):
    level: Array  # where the deflated eigenvalues are put: among the others, whatever their scale
    above_noise: Array
    pool: Pool | None


@pytree_dataclass
class Deflated(Recurrence):
    W: PyTree
    AW: PyTree
    pool: Pool | None = None  # to learn from the solve

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        x, image = rows.combine((self.W, self.AW), rows.inner(self.W, r))
        state = initial_state(trees.subtract(r, image))
        return state._replace(x=x, memory=_Memory(state.beta, jnp.array(True), self.pool))

    def turn(self, A: Any, M: Product | None, state: State) -> State:
        (level, _, pool), (z, rz) = state.memory, precondition(M, state)
        drift = rows.inner(self.W, state.r)
        weights = trees.scale(level, drift) - rows.inner(self.AW, z)
        change = trees.dot(drift, weights)
        # Once the drift is all that is left, take one plain step and recompute the residual.
        above_noise = jnp.abs(change) < rz / 2
        deflated = trees.add(z, rows.combine(self.W, jnp.where(above_noise, weights, 0)))
        rz = jnp.where(above_noise, rz + change, rz)
        beta = jnp.where(above_noise, rz * state.inverse_rz, 0)
        pool = recycling.with_next_residual(pool, state, z, rows.count(self.W))
        memory = _Memory(level, above_noise, pool)
        p = trees.add_scaled(deflated, beta, state.p)
        return state._replace(p=p, rz=rz, beta=beta, memory=memory)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        Ap = apply(A, state.p)
        state = move(state, Ap, slope=state.rz)
        level, above_noise, pool = state.memory
        level = jnp.where(level == 0, trees.quotient(state.curvature, state.rz), level)
        pool = recycling.with_direction(pool, state, Ap)
        return state._replace(memory=_Memory(level, above_noise, pool))

    def can_go_on(self, state: State) -> Array:
        return self.stepped(state) & state.memory.above_noise

    def lesson(self, state: State | None) -> PyTree:
        if self.pool is None:
            return None
        if state is None:
            return self.W
        return recycling.troublesome(state.memory.pool, rows.count(self.W))
