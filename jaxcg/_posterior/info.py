"""What `posterior` reports beside its model."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core.accuracy import Inaccuracy, inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.info import Info
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._core.status import Status

_ALLOWED_MEAN, _ALLOWED_DEVIATION = 0.1, 0.05  # in posterior deviations
_FOR_MEANS = (
    f"The means are off by that share of a deviation: centre `y`, raise the ridge or {USE_FLOAT64}."
)
_FOR_DEVIATIONS = (
    "The deviations are off by that share. Raise `rank` or `neighbours`, or pass `rtol` to "
    f"`variance`. If they are near the rounding of the prior's, raise the ridge or {USE_FLOAT64}."
)


@pytree_dataclass
class PosteriorInfo(Info):
    """The outcome of `posterior`. Its errors are the worst at 23 points of the data, each left out.

    Attributes:
        mean_error: Of the means, in posterior deviations.
        deviation_error: Of the deviations, as a share of them.
        error_estimate: The larger of those two.
        usable: Whether the solve converged or stagnated, and those are at most 0.1 and 0.05.
        rank, neighbours: The directions and the points that each variance is conditioned on.
    """

    mean_error: Array = None  # type: ignore[assignment]
    deviation_error: Array = None  # type: ignore[assignment]
    rank: Array = None  # type: ignore[assignment]
    neighbours: Array = None  # type: ignore[assignment]

    def _with_deviation_error(self, error: Array) -> "PosteriorInfo":
        worst = jnp.maximum(self.mean_error, error)
        worst = jnp.where(worst < 1, worst, 1)
        shares = jnp.maximum(self.mean_error * (_ALLOWED_DEVIATION / _ALLOWED_MEAN), error)
        cause = inaccuracy(shares, lax.full_like(shares, _ALLOWED_DEVIATION))
        return dataclasses.replace(
            self, deviation_error=error, error_estimate=worst, _inaccuracy=cause
        )

    def _measure(self, lane: tuple[int, ...]) -> str:
        mean, deviation = (np.asarray(v)[lane] for v in (self.mean_error, self.deviation_error))
        return f"means within {mean:.1g} of a deviation, and deviations within {deviation:.1%}"

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        if status not in (Status.CONVERGED, Status.STAGNATED):
            return self._advice(status)
        if np.asarray(self._inaccuracy)[lane] == Inaccuracy.NONE:
            return ""
        is_mean = np.asarray(self.mean_error > _ALLOWED_MEAN)[lane]
        return _FOR_MEANS if is_mean else _FOR_DEVIATIONS
