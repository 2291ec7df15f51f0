"""Chebyshev smoothing of the fourth kind (Lottes, 2023), as damped Jacobi steps."""

import math
from typing import Any

import numpy as np

PROLONGATION_WEIGHT = 4 / 3
DAMPING = 1.6  # of every step where the spectrum fills a disc, and a polynomial gains nothing


def weights(degree: int) -> list[float]:
    """The inverse roots of the polynomial. Large and small ones take turns, to limit rounding."""
    roots = [math.sin(k * math.pi / (2 * degree + 1)) ** 2 for k in range(1, degree + 1)]
    return [1 / roots[k // 2 if k % 2 else -1 - k // 2] for k in range(degree)]


def _reach(degree: int) -> float:
    """How far beyond 1 an eigenvalue can lie, with its error still shrinking by a tenth."""
    points = np.linspace(1, 1.5, 2001)
    errors = np.prod([1 - weight * points for weight in weights(degree)], axis=0)
    return float(points[np.argmax(abs(errors) > 0.9) - 1])


def relaxation(inverse_diagonal: Any, row_sums: Any, radius: Any, degree: int) -> Any:
    """D⁻¹ over the radius of D⁻¹A, in NumPy or JAX. `row_sums` are those of |A| scaled by √D.

    They bound each row's share of the spectrum, and keep the cycle definite if the radius is wrong.
    """
    return inverse_diagonal / (row_sums / _reach(degree)).clip(min=radius)


def signed_relaxation(diagonal: Any, row_sums: Any, xp: Any) -> Any:
    """For a matrix that is not symmetric: the diagonal's sign over the row sums of |A|."""
    sizes = xp.where(row_sums > 0, row_sums, 1).astype(diagonal.dtype)
    return xp.sign(diagonal).conj() / sizes
