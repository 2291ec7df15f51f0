"""Units for the rows and the unknowns, in which a Jacobian's entries are of like sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, loops, precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._nonlinear.accuracy import sizes_of
from jaxcg._nonlinear.roots.equation import Newton
from jaxcg._operators import adjoint
from jaxcg._operators.convert import Product, apply
from jaxcg._operators.function import Function

_EVEN = 1000  # rows within this factor count as alike; probes of a million differ by 100 by chance
_EVEN_UNKNOWNS = 16  # within this factor, the smallest loses about a digit to the largest
_LEAST_SHARE = 1e-30  # of the largest unknown: a smaller one is taken for zero
_PROBES, _MOST_ROUNDS = 3, 10


@pytree_dataclass
class Scaled:
    """diag(rows) J diag(columns), where `None` stands for ones."""

    J: Product
    rows: PyTree
    columns: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return trees.weighted(self.rows, apply(self.J, trees.weighted(self.columns, v)))


class Scales(NamedTuple):
    """Positive factors with which diag(rows) J diag(columns) has rows and columns of like sizes."""

    rows: PyTree
    columns: PyTree

    def norm(self, f: PyTree) -> Array:
        return trees.safe_norm(trees.weighted(self.rows, f))

    def of_inverse(self, M: Product | None) -> Product | None:
        return None if M is None else Scaled(M, inverses(self.columns), inverses(self.rows))

    def in_units(self, units: PyTree) -> "Scales":
        """A similarity, which leaves the spectrum as it is."""
        return Scales(divided(self.rows, units), trees.weighted(units, self.columns))


def divided(v: PyTree, scales: PyTree) -> PyTree:
    return jax.tree.map(lax.div, precision.cast_like(v, scales), scales)


def inverses(factors: PyTree) -> PyTree:
    return jax.tree.map(division.inverse, factors)


def ones_like(x: PyTree) -> PyTree:
    return jax.tree.map(lambda v: lax.full_like(v, 1), x)


def spread(factors: PyTree) -> Array:
    """The largest over the smallest."""
    return lax.mul(*trees.max_abs_of_each(factors, inverses(factors)))


def has_own_units(newton: Newton, x: PyTree) -> bool:
    """Where GMRES never restarts, uneven columns do not slow it. There each unknown can be its own
    unit, so that it gets all its digits however small it is beside the others."""
    return getattr(newton.method, "restart", 0) >= trees.size(x)


def units_of(v: PyTree, by_entry: bool) -> PyTree:
    """The size of each leaf, or of each entry unless those are alike."""
    sizes = trees.magnitudes(v)
    if not by_entry:
        sizes = jax.tree.map(lambda v: v * 0 + trees.max_abs(v).astype(v.dtype), sizes)
    sizes = trees.scale(division.inverse(trees.max_abs(sizes)), sizes)
    sizes = jax.tree.map(lambda v: jnp.where(v > _LEAST_SHARE, v, 1), sizes)
    is_even = by_entry & (spread(sizes) <= _EVEN_UNKNOWNS)
    return trees.where(is_even, ones_like(sizes), _centred(sizes))


def first_scales(newton: Newton, x: PyTree) -> Scales:
    """Leaves are often fields with units of their own. A symmetric J shows those by itself."""
    scales = Scales(ones_like(x), ones_like(x))
    if newton.method.is_hermitian or len(jax.tree.leaves(x)) == 1:
        return scales
    return scales.in_units(units_of(x, by_entry=False))


def probed(product: Product, like: PyTree) -> PyTree:
    """The rough size of each row."""

    def probe(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        image = apply(product, draws.noise_like(like, carry[0]))
        return carry[0] + 1, trees.add(carry[1], trees.magnitudes(image))

    first = jnp.zeros((), np.int32), trees.zeros_like(like)
    return loops.while_loop(lambda carry: carry[0] < _PROBES, probe, first)[1]


def _row_factors(product: Product, like: PyTree) -> PyTree:
    """That make all rows as large as the largest. One that is zero, or not finite, gets 1."""
    sizes = probed(product, like)
    sizes = trees.scale(division.inverse(trees.max_abs(sizes)), sizes)
    return inverses(jax.tree.map(lambda v: jnp.where(v > 0, v, 1), sizes))


def _equilibrated(newton: Newton, J: Function, scales: Scales, is_due: Any) -> Scales:
    """Ruiz's iteration on probes of J, from the given scales. It leaves even ones as they are."""
    is_symmetric = newton.method.is_hermitian
    flipped = None if is_symmetric else adjoint.of_square(J, scales.rows)

    def improved(carry: tuple[Array, Array, Scales]) -> tuple[Array, Array, Scales]:
        k, _, (rows, columns) = carry
        factors = [_row_factors(Scaled(J, rows, columns), rows)]
        if flipped is not None:
            factors.append(_row_factors(Scaled(flipped, columns, rows), rows))
        is_uneven = trees.max_abs(factors) > jnp.where(k == 0, _EVEN, _EVEN**0.5)
        factors = jax.tree.map(lambda v: jnp.where(is_uneven, jnp.sqrt(v), 1), factors)
        rows = trees.weighted(factors[0], rows)
        if is_symmetric or flipped is not None:
            columns = _centred(trees.weighted(factors[-1], columns))
        return k + 1, is_uneven, Scales(_centred(rows), columns)

    first = jnp.zeros((), np.int32), jnp.asarray(is_due), scales
    return loops.while_loop(lambda carry: carry[1] & (carry[0] < _MOST_ROUNDS), improved, first)[2]


def scales_at(
    newton: Newton, J: Function, x: PyTree, x0: PyTree, last: Scales, is_due: Any, is_near: Any
) -> Scales:
    """Far from a root the sizes of the unknowns mean little, and would hamper the line search."""
    if has_own_units(newton, x):
        columns = units_of(sizes_of(x, x0, precision.epsilon(x) ** 2), by_entry=True)
        rows = _centred(_row_factors(Scaled(J, None, columns), columns))
        last = trees.where(is_near & (spread(columns) > 1), Scales(rows, columns), last)
        is_due |= is_near
    return _equilibrated(newton, J, last, is_due)


def _centred(factors: PyTree) -> PyTree:
    """With the largest as far above 1 as the smallest is below it, to stay within range."""
    most, per_least = trees.max_abs_of_each(factors, inverses(factors))
    return trees.scale(jnp.sqrt(per_least) / jnp.sqrt(most), factors)
