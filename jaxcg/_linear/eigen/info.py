"""What `lobpcg` reports."""

import dataclasses

import numpy as np
from jax import Array

from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.info import Info
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._core.status import Status

_ADVICE = {
    Status.MAX_ITERATIONS: (
        "Raise `maxiter` or, for the smallest values, pass an `M` such as `jaxcg.precond.auto(A)`. "
        "A must be Hermitian, which `jaxcg.diagnose` checks."
    ),
    Status.STAGNATED: (
        f"Rounding keeps the residuals from falling: loosen `rtol`, pass an `M` or {USE_FLOAT64}."
    ),
    Status.NOT_POSITIVE_DEFINITE: "`B` must be positive definite.",
    Status.NON_FINITE: (
        "A NaN or an infinity appeared. Check A, B, X and M, and that the columns of Y are "
        "independent."
    ),
}
_TOO_LOOSE = "The values lie too close together for this `rtol`. Give none, or a tighter one."
_CUT = (
    "The last value equals the next one, which was not asked for, so it has no derivative. Ask for "
    "more pairs, or for fewer."
)


@pytree_dataclass
class EigenInfo(Info):
    """The outcome of `lobpcg`, with one `status` for all pairs.

    Attributes:
        residual_norm: ‖A v − λ B v‖₂ for each pair, recomputed, without its part along B Y.
        error_estimate: For each pair: of the vector, and of the value relative to its size.
        usable: Whether it converged or stagnated, and every estimate is at most 1e-2.
        differentiable: For each pair: false if its value equals one that was not asked for.
        history: Its `residual_norms` are the worst pair's measure, which is to reach `rtol`.
    """

    differentiable: Array = dataclasses.field(kw_only=True)

    @property
    def usable(self) -> Array:
        """Whether it ended at its tolerance or at rounding, with small estimated errors."""
        return (self.converged | self._stalled()) & (self._inaccuracy == int(Inaccuracy.NONE))

    def _measure(self, lane: tuple[int, ...]) -> str:
        return f"largest residual norm {np.asarray(self.residual_norm)[lane].max():.3g}"

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        if not np.asarray(self.usable)[lane]:
            return _ADVICE.get(status, _TOO_LOOSE)
        return "" if np.asarray(self.differentiable)[lane].all() else _CUT
