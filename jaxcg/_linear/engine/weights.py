"""Weights that take the units out of the rows of a system.

‖r‖ / ‖b‖ sees only the rows with the largest numbers: a penalty of 1e10 on a boundary hides all
the others. With W the inverse of each row's size, ‖W r‖ / ‖W b‖ is the same in any units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, draws, flat, loops, powers, precision, scalars, trees
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import SquareSystem, System
from jaxcg._operators import entries
from jaxcg._operators.adjoint import SquareAdjoint
from jaxcg._operators.convert import Product, apply

_OVERLOOKED = 20  # the plain test is trusted while it can miss no more than this factor
_EVEN = 100  # sizes within this factor count as alike


class RowWeights(NamedTuple):
    vector: PyTree  # W
    largest: Array
    per_weighted_unit: Array  # the power of two that brings the largest entry of W b near 1
    overlooked: Array  # how far the weighted residual can lie above the plain one
    is_uneven: Array  # if not, W is taken for the identity
    plain_misleads: Array | None  # whether a method must not minimise the plain residual at all
    is_from_entries: bool  # then W r is in the units of x, while M may have any scale
    b_norm: Any = None  # ‖W b‖ in the weighted unit

    def applied(self, r: PyTree) -> PyTree:
        return trees.scale(self.per_weighted_unit, trees.weighted(self.vector, r))

    def or_ones(self, unit: Array) -> PyTree:
        """W, scaled to keep the size of a b with that unit. For even rows it is all ones."""
        scaled = trees.scale(unit * self.per_weighted_unit, self.vector)
        return jax.tree.map(lambda w: jnp.where(self.is_uneven, w, 1), scaled)


class _Misleads(NamedTuple):
    """Whether each norm does."""

    plain: Array
    weighted: Array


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
        return apply(product, lax.full_like(sizes, 1))

    # An even diagonal spares a pass over the entries.
    sizes = system.row_sizes
    return system._replace(row_sums=loops.cond(_is_even(sizes), lambda: sizes, row_sums))


def unit_and_weights(
    method: Recurrence, system: System, M: Product | None, b: PyTree
) -> tuple[Array, Array, RowWeights | None]:
    """Return a power of two near b's largest entry, its inverse, and what A or M shows of W."""
    if (sizes := system.row_sizes) is not None:
        weights = jax.tree.map(division.inverse, sizes)
    elif M is not None:
        weights = _probed(M, b)
    else:
        peak = trees.max_abs(b)
        return *scalars.in_one_kernel(lambda: _units(peak, b)), None
    peak, largest, weighted_peak = trees.max_abs_of_each(b, weights, trees.weighted(weights, b))
    minimises = M is not None and not method.is_hermitian
    misleads = _which_norm_misleads(system.A, weights, b) if minimises else None

    def factors_and_flags() -> tuple[Any, ...]:
        # The plain test can be trusted if b is large in some row that has a large weight.
        overlooked = largest * division.fraction(peak, weighted_peak)
        has_weights = (weighted_peak > 0) & lax.is_finite(weighted_peak)
        is_uneven, plain_misleads = has_weights & (overlooked > _OVERLOOKED), None
        if misleads is not None:
            plain_misleads = has_weights & misleads.plain
            is_uneven = (is_uneven | plain_misleads) & ~misleads.weighted
        per_weighted_unit = powers.reciprocal(powers.unit_near(weighted_peak, b))
        return _units(peak, b), (per_weighted_unit, overlooked, is_uneven, plain_misleads)

    (unit, per_unit), found = scalars.in_one_kernel(factors_and_flags)
    return unit, per_unit, RowWeights._make((weights, largest, *found, sizes is not None, None))


def _units(peak: Array, like: PyTree) -> tuple[Array, Array]:
    unit = powers.unit_near(lax.select(peak == 0, lax.full_like(peak, 1), peak), like)
    return unit, powers.reciprocal(unit)


def _is_even(sizes: PyTree) -> Array:
    """Whether none is zero or far below the largest."""
    least = trees.max_abs(sizes) / _EVEN
    shortfalls = jax.tree.map(lambda v: jnp.maximum(precision.cast(least, v.dtype) - v, 0), sizes)
    return (trees.max_abs(shortfalls) == 0) & (least > 0)


def where_uneven(sizes: PyTree) -> PyTree:
    """The inverse sizes, or ones if they are even. `None` for sizes that are not known."""
    if sizes is None:
        return None
    is_even = _is_even(sizes)
    return jax.tree.map(lambda v: jnp.where(is_even, 1, division.inverse(v)), sizes)


def sign_probe(like: PyTree) -> PyTree:
    return jax.tree.map(jnp.sign, draws.noise_like(like, jnp.uint32(1)))


def _probed(M: Product, like: PyTree) -> PyTree:
    """M approximates the inverse of A, so its product with random signs shows the weights."""
    known = getattr(M, "_inverse_diagonal_estimate", lambda: None)()
    if known is None:
        image = apply(M, sign_probe(like))
    elif isinstance(M, Matrix) and M._takes_raveled(like):
        image = flat.unflatten(known, like)
    else:
        image = entries.spread_like(known, like)
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), jnp.abs(v), 0), image)


def _which_norm_misleads(A: Product, weights: PyTree, like: PyTree) -> _Misleads:
    """GMRES and BiCGStab work with A W in the plain norm, and with W A in the weighted one.

    Rows in different units make the first far larger than the second, and unknowns in different
    units do the opposite.
    """

    def compared() -> _Misleads:
        signs = sign_probe(like)
        plain, weighted = trees.max_abs_of_each(
            apply(A, trees.weighted(weights, signs)), trees.weighted(weights, apply(A, signs))
        )
        return _Misleads(plain > _EVEN * weighted, weighted > _EVEN * plain)

    is_even = _is_even(weights)
    return loops.cond(is_even, lambda: _Misleads(~is_even, ~is_even), compared)


def with_weighted_rows(A: Product, M: Product | None, weights: PyTree) -> tuple[Product, Product]:
    """W A and M W⁻¹. Their product is similar to A M, so only the method's norm changes."""
    inverses = jax.tree.map(division.inverse, weights)
    return (
        lambda v: trees.weighted(weights, apply(A, v)),
        lambda v: apply(M, trees.weighted(inverses, v)),
    )
