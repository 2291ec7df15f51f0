"""When an estimated error makes a result unusable, and why. Every solver's verdict ends here."""

import enum
from typing import Any

import numpy as np
from jax import Array, lax

NO_DIGIT = 1 / 4  # an error at which nothing of x can be trusted
ALLOWED = 1e-2  # unless the tolerance is loose
_ERROR_PER_TOLERANCE = 1000


class Inaccuracy(enum.IntEnum):
    """Why the estimated error is too large."""

    UNCHECKED = -2  # by the caller's choice, so `usable` is `converged`
    NOT_JUDGED = -1  # the status decides, as for `steihaug` and in reports of earlier releases
    NONE = 0
    CONDITIONING = 1
    UNEVEN_ROWS = 2
    ROUNDED_ENTRIES = 3
    UNDETERMINED = 4
    BAD_JACOBIAN = 5
    UNRESOLVED = 6


def allowed_error(tolerance: Any) -> Array:
    """The error that a relative tolerance on the residual stands for. A loose one allows more."""
    return lax.max(_ERROR_PER_TOLERANCE * tolerance, lax.full_like(tolerance, ALLOWED))


def inaccuracy(error: Array, allowed: Array, *causes: tuple[Array, Inaccuracy]) -> Array:
    """NONE if the error is allowed and leaves a correct digit, else the first cause that holds."""
    is_small = error <= at_most(allowed, NO_DIGIT)
    found: Any = np.int8(Inaccuracy.CONDITIONING)
    for holds, cause in reversed([(is_small, Inaccuracy.NONE), *causes]):
        found = lax.select(holds, np.int8(cause), found)
    return found


def at_most(value: Array, limit: float) -> Array:
    return lax.min(value, lax.full_like(value, limit))
