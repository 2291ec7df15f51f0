"""Deflated CG (Saad, Yeung, Erhel and Guyomarc'h, 2000), which can learn its next basis.

The part of the solution in the span of the basis W is found at once, and the directions are kept
conjugate to W. Rounding lets the residual drift back into W, and CG would amplify that, so each
step ends by solving in W again.
"""

from typing import Any

import jax

from jaxcg._core import gram, rows, trees
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._linear import recycling
from jaxcg._linear.recurrence import (
    Recurrence,
    State,
    initial_state,
    move,
    precondition,
    with_residual,
)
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


@pytree_dataclass
class Deflated(Recurrence):
    """Its memory is the pool."""

    W: PyTree
    AW: PyTree
    pool: Pool | None = None  # to learn from the solve

    @property
    def takes_negative(self) -> bool:
        return False

    def _solved_in_basis(self, state: State, r: PyTree) -> State:
        change, image = rows.combine((self.W, self.AW), rows.inner(self.W, r))
        state = state._replace(x=trees.add(state.x, change))
        return with_residual(state, trees.subtract(r, image))

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        return self._solved_in_basis(initial_state(r, self.pool), r)

    def turn(self, A: Any, M: Product | None, state: State) -> State:
        z, rz = precondition(M, state)
        deflated = trees.subtract(z, rows.combine(self.W, rows.inner(self.AW, z)))
        beta = rz * state.inverse_rz
        pool = recycling.with_next_residual(state.memory, state, z, rows.count(self.W))
        p = trees.add_scaled(deflated, beta, state.p)
        return state._replace(p=p, rz=rz, beta=beta, memory=pool)

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        Ap = apply(A, state.p)
        # Not rᴴz for the slope: where the basis spans all that is left, p is only rounding.
        moved = move(state, Ap, slope=trees.dot(state.p, state.r))
        state = self._solved_in_basis(moved, trees.where(self.stepped(moved), moved.r, state.r))
        return state._replace(memory=recycling.with_direction(state.memory, state, Ap))

    def lesson(self, state: State | None) -> PyTree:
        if self.pool is None:
            return None
        if state is None:
            return self.W
        return recycling.troublesome(state.memory, rows.count(self.W))
