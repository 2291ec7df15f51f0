"""What a fit reports."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import Status
from jaxcg._nonlinear.info import INSIDE, MinimizeInfo

_MOST_NAMED = 6
_ADVICE = {
    Status.CONVERGED: "The tolerance is too loose, or the data hardly determine x.",
    Status.MAX_ITERATIONS: "Raise `maxiter`, or start nearer to the solution.",
    Status.STAGNATED: (
        "No step lowers the cost any more. The residual may have a kink or a NaN just ahead. If "
        f"rounding is the cause, loosen `ftol` or `xtol` or {USE_FLOAT64}."
    ),
    Status.NON_FINITE: f"The residual is not finite at the start. {INSIDE}",
}
_GUARD = (
    "JAX gives NaN for 0 · ∞, as in the slope of a power or a root at zero. Guard the argument as "
    "well as the result, as in `jnp.where(t > 0, f(jnp.where(t > 0, t, 1.0)), 0.0)`, or leave that "
    "point out. Keep `x0` off a bound where the slope is infinite."
)


@pytree_dataclass
class FitInfo(MinimizeInfo):
    """A `MinimizeInfo` for `least_squares`, whose value is the cost.

    Attributes:
        covariance: If it was asked for, that of the raveled unknowns; otherwise `None`.
        standard_errors: The roots of its diagonal, shaped like x.
    """

    covariance: Array | None = dataclasses.field(default=None, kw_only=True)
    standard_errors: PyTree = dataclasses.field(default=None, kw_only=True)
    # The unknowns, if they are few, and the entry of the residual that `_inaccuracy` is about.
    _suspects: PyTree = dataclasses.field(default=None, kw_only=True)
    _row: Array | None = dataclasses.field(default=None, kw_only=True)

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        cause = int(np.asarray(self._inaccuracy)[lane])
        if cause == Inaccuracy.BAD_JACOBIAN and status != Status.BAD_BOUNDS:
            when = "at the start" if status == Status.NON_FINITE else "at the next step"
            row = -1 if self._row is None else int(np.asarray(self._row)[lane])
            where = f", first at entry {row} of the residual" * (row >= 0)
            return f"The Jacobian is not finite {when}, for {self._named(lane)}{where}. {_GUARD}"
        if cause == Inaccuracy.UNDETERMINED and status != Status.MAX_ITERATIONS:
            return (
                f"The data no longer determine {self._named(lane)}: the fit has run onto a "
                "plateau, or terms have merged. Start nearer, set `bounds`, or simplify the model."
            )
        if status == Status.CONVERGED and np.asarray(self.usable)[lane]:
            return ""
        return _ADVICE.get(status) or self._advice(status)

    def _named(self, lane: tuple[int, ...]) -> str:
        names = [
            f"x{jax.tree_util.keystr(path)}{index or ''}"
            for path, flags in jax.tree.leaves_with_path(self._suspects)
            for index in np.argwhere(np.asarray(flags)[lane]).tolist()
        ]
        rest = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        return ", ".join(names[:_MOST_NAMED]) + rest or "some unknowns"
