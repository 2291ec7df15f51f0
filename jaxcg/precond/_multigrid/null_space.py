"""Keeps a cycle away from the null space of a singular matrix, as of a Neumann problem.

The coarsest solve would turn the residual's null part, which is rounding, into a point load. That
stalls CG far above the residual that it can reach, and makes x drift.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from jax import Array

from jaxcg._core import precision
from jaxcg._core.flat import matmul


def null_vectors(A: Any, modes: np.ndarray, dtype: np.dtype) -> Any:
    """Orthonormal rows for what A annihilates of the `modes`, to rounding, or `None`."""
    roots = np.sqrt(A.diagonal().real)[:, None]
    basis = scipy.linalg.orth(roots * modes) / roots
    images = (A @ basis) / roots
    # Each row must vanish, for a small energy alone may be that of a weak support.
    squares, axes = np.linalg.eigh(images.conj().T @ images)
    is_null = squares <= (2 * float(np.finfo(dtype).eps)) ** 2
    if not is_null.any():
        return None
    return np.linalg.qr(basis @ axes[:, is_null])[0].T.astype(dtype)


def apart(null: Array, cycle: Callable[[Array], Array], v: Array) -> Array:
    """The cycle on the range, and the identity on the null space."""
    null = precision.cast(null, v.dtype)

    def null_part(v: Array) -> Array:
        return matmul(matmul(null.conj(), v), null)

    part = null_part(v)
    x = cycle(v - part)
    return x - null_part(x) + part
