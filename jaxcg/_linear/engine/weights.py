"""Weights that take the units out of the rows of a system.

‖r‖ / ‖b‖ sees only the rows with the largest numbers: a penalty of 1e10 on a boundary hides all
the others. With W the inverse of each row's size, ‖W r‖ / ‖W b‖ is the same in any units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import loops, scalars, trees
from jaxcg._core.trees import PyTree
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import SquareSystem, System
from jaxcg._operators import entries
from jaxcg._operators.adjoint import SquareAdjoint
from jaxcg._operators.convert import Product, apply

_EVEN = 100  # sizes within this factor count as equal, so that such a system is solved as it is
_EVEN_IF_PROBED = 1000  # a probe of a multigrid cycle is uneven by itself


class RowWeights(NamedTuple):
    vector: PyTree  # W
    largest: Array
    per_unit: Array  # the power of two that brings the largest entry of W b near 1
    is_uneven: Array  # if not, W is taken for the identity
    plain_misleads: Array | None  # whether a method must not minimise the plain residual at all
    is_from_entries: bool  # then W r is in the units of x, while M may have any scale
    b_norm: Any = None  # ‖W b‖ in that unit

    def applied(self, r: PyTree) -> PyTree:
        return trees.scale(self.per_unit, trees.weighted(self.vector, r))

    def or_ones(self, unit: Array) -> PyTree:
        """W, scaled to keep the size of a b with that unit. For even rows it is all ones."""
        scaled = trees.scale(unit * self.per_unit, self.vector)
        return jax.tree.map(lambda w: jnp.where(self.is_uneven, w, 1), scaled)


def square_system(method: Recurrence, A: Any, b: PyTree, adjoint: Any = None) -> SquareSystem:
    """The system with A or, if given, with its `adjoint`, and what A's entries tell of its rows."""
    diagonal = entries.diagonal(A, b)
    system = SquareSystem(A, b, diagonal)
    if adjoint is not None:
        system = SquareSystem(adjoint, b, trees.conj(diagonal))
    if diagonal is None or method.needs_definite:
        return system

    def row_sums() -> Array:
        magnitudes = entries.mapped(jnp.abs, A)
        product = magnitudes if adjoint is None else SquareAdjoint(magnitudes, False)
        return apply(product, entries.ones_like(sizes))

    # An even diagonal spares a pass over the entries.
    sizes = system.row_sizes
    return system._replace(row_sums=loops.cond(_is_even(sizes), lambda: sizes, row_sums))


def unit_and_weights(
    method: Recurrence, system: System, M: Product | None, b: PyTree
) -> tuple[Array, Array, RowWeights | None]:
    """Return a power of two near b's largest entry, its inverse, and what A or M shows of W."""
    if (sizes := system.row_sizes) is not None:
        weights, even = jax.tree.map(trees.inverse, sizes), _EVEN
    elif M is not None:
        weights, even = _probed(M, b), _EVEN_IF_PROBED
    else:
        peak = trees.max_abs(b)
        return *scalars.in_one_kernel(lambda: _units(peak, b)), None
    peak, largest, weighted_peak = trees.max_abs_of_each(b, weights, trees.weighted(weights, b))
    minimises = M is not None and not method.is_hermitian
    misleads = _which_norm_misleads(system.A, weights, b) if minimises else None

    def factors_and_flags() -> tuple[Any, ...]:
        # The plain test can be trusted if b is large in some row that has a large weight.
        is_uneven = largest * (peak / even) > weighted_peak
        if misleads is not None:
            is_uneven = (is_uneven | misleads[0]) & ~misleads[1]
        is_uneven &= (weighted_peak > 0) & lax.is_finite(weighted_peak)
        per_unit = trees.reciprocal(trees.unit_near(weighted_peak, b))
        return *_units(peak, b), per_unit, is_uneven, misleads and misleads[0] & is_uneven

    unit, per_unit, per_weighted_unit, is_uneven, plain_misleads = scalars.in_one_kernel(
        factors_and_flags
    )
    rows = RowWeights(
        weights, largest, per_weighted_unit, is_uneven, plain_misleads, sizes is not None
    )
    return unit, per_unit, rows


def _units(peak: Array, like: PyTree) -> tuple[Array, Array]:
    unit = trees.unit_near(lax.select(peak == 0, lax.full_like(peak, 1), peak), like)
    return unit, trees.reciprocal(unit)


def _is_even(sizes: PyTree) -> Array:
    """Whether none is zero or far below the largest."""
    least = trees.max_abs(sizes) / _EVEN
    shortfalls = jax.tree.map(lambda v: jnp.maximum(trees.cast(least, v.dtype) - v, 0), sizes)
    return (trees.max_abs(shortfalls) == 0) & (least > 0)


def _random_signs(like: PyTree) -> PyTree:
    return jax.tree.map(jnp.sign, trees.noise_like(like, jnp.uint32(1)))


def _probed(M: Product, like: PyTree) -> PyTree:
    """M approximates the inverse of A, so its product with random signs shows the weights."""
    known = getattr(M, "_inverse_diagonal_estimate", lambda: None)()
    image = apply(M, _random_signs(like)) if known is None else entries.spread_like(known, like)
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), jnp.abs(v), 0), image)


def _which_norm_misleads(A: Product, weights: PyTree, like: PyTree) -> tuple[Array, Array]:
    """Whether the plain norm does, and whether the weighted one does.

    GMRES and BiCGStab work with A W in the one and W A in the other. Rows in different units make
    the first far larger than the second, and unknowns in different units do the opposite.
    """

    def compared() -> tuple[Array, Array]:
        signs = _random_signs(like)
        plain, weighted = trees.max_abs_of_each(
            apply(A, trees.weighted(weights, signs)), trees.weighted(weights, apply(A, signs))
        )
        return plain > _EVEN * weighted, weighted > _EVEN * plain

    is_even = _is_even(weights)
    return loops.cond(is_even, lambda: (~is_even, ~is_even), compared)


def with_weighted_rows(A: Product, M: Product | None, weights: PyTree) -> tuple[Product, Product]:
    """W A and M W⁻¹. Their product is similar to A M, so only the method's norm changes."""
    inverses = jax.tree.map(trees.inverse, weights)
    return (
        lambda v: trees.weighted(weights, apply(A, v)),
        lambda v: apply(M, trees.weighted(inverses, v)),
    )
