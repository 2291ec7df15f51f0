"""Exact changes of units, for a system near the ends of float64's range.

There, squares overflow or vanish, and XLA flushes subnormal numbers to zero.
"""

import dataclasses
from typing import Any

import numpy as np

import jaxcg

_MODERATE = 200  # binary exponents up to this are left as they are


def exponent(*magnitudes: float) -> int:
    """The power of two to divide by to bring these around 1. It is even, to keep roots exact."""
    middle = int(np.frexp(magnitudes)[1].mean())
    return middle // 2 * 2 if abs(middle) > _MODERATE else 0


def peak(values: np.ndarray) -> float:
    """The largest real or imaginary part, since a modulus can overflow."""
    return max(abs(values.real).max(), abs(values.imag).max())


def shifted(values: Any, power: int) -> np.ndarray:
    """`values` times 2 ** `power`, a factor that may itself be out of range."""
    array = np.array(values, ndmin=1)
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(array.view(float), power).view(array.dtype).reshape(np.shape(values))


def shifted_info(info: jaxcg.Info, power: int) -> jaxcg.Info:
    """With its residual norms multiplied by 2 ** `power`."""
    history = info.history
    if history is not None:
        norms: Any = shifted(history.residual_norms, power)
        history = dataclasses.replace(history, residual_norms=norms)
    norm: Any = shifted(info.residual_norm, power)
    return dataclasses.replace(info, residual_norm=norm, history=history)
