"""How a solve can end."""

import enum
from typing import Any

import numpy as np
from jax import Array, dtypes, lax

from jaxcg._core.kinds import stored


@stored
class Status(enum.IntEnum):
    """Why a solver stopped. Compare `info.status` with these members."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STAGNATED = 2
    NOT_POSITIVE_DEFINITE = 3
    BAD_PRECONDITIONER = 4
    NON_FINITE = 5
    LINE_SEARCH_FAILED = 6
    BREAKDOWN = 7
    BAD_BOUNDS = 8


RUNNING = -1


def code(status: int) -> Any:
    """A status in JAX's default integer, the one dtype that compares with `Status` strictly."""
    return np.asarray(status, dtypes.canonicalize_dtype(int))


def first_that_holds(*cases: tuple[Array, int | Array], otherwise: int | Array = RUNNING) -> Array:
    """The status beside the first true condition."""

    def as_array(status: int | Array) -> Array:
        return code(status) if isinstance(status, int) else status

    result = as_array(otherwise)
    for condition, status in reversed(cases):
        result = lax.select(condition, as_array(status), result)
    return result
