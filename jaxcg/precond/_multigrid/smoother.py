"""Chebyshev smoothing of the fourth kind (Lottes, 2023), as damped Jacobi steps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

PROLONGATION_WEIGHT = 4 / 3
_DAMPING = 1.6  # of every step where the spectrum fills a disc, and a polynomial gains nothing


def weights(degree: int, hermitian: bool = True) -> list[float]:
    """The inverse roots of the polynomial. Large and small ones take turns, to limit rounding."""
    if not hermitian:
        return [_DAMPING] * degree
    roots = [math.sin(k * math.pi / (2 * degree + 1)) ** 2 for k in range(1, degree + 1)]
    return [1 / roots[k // 2 if k % 2 else -1 - k // 2] for k in range(degree)]


def _reach(degree: int) -> float:
    """How far beyond 1 an eigenvalue can lie, with its error still shrinking by a tenth."""
    points = np.linspace(1, 1.5, 2001)
    errors = np.prod([1 - weight * points for weight in weights(degree)], axis=0)
    return float(points[np.argmax(abs(errors) > 0.9) - 1])


def inverse_roots(sizes: Any) -> Any:
    """Zero for the empty rows that a coarse level has where an aggregate was too small."""
    xp = sizes.__array_namespace__()
    return xp.where(sizes > 0, 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1)), 0)


def relaxation(diagonal: Any, magnitudes: Callable[[Any], Any], radius: Any, degree: int) -> Any:
    """The weight of each row, in NumPy or JAX. `magnitudes` multiplies by |A|.

    For a Hermitian matrix it is D⁻¹ over the `radius` of D⁻¹A. Row sums bound each row's share of
    the spectrum, and keep the cycle definite if the radius is wrong. Any other matrix has no
    radius, and gets the diagonal's sign over the row sums.
    """
    xp = diagonal.__array_namespace__()
    if radius is None:
        row_sums = magnitudes(xp.ones_like(diagonal.real))
        return xp.sign(diagonal).conj() / xp.where(row_sums > 0, row_sums, 1).astype(diagonal.dtype)
    scales = inverse_roots(diagonal.real)
    return scales**2 / (scales * magnitudes(scales) / _reach(degree)).clip(min=radius)
