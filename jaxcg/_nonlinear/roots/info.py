"""What `root` reports."""

import dataclasses

import numpy as np
from jax import Array

from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.info import Info
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._core.status import Status

_LINEAR_SOLVES = (
    'If the linear solves fall short, pass a preconditioner or raise `restart`; "cg" needs a '
    'symmetric definite Jacobian, and "minres" a symmetric one.'
)
_ADVICE = {
    Status.MAX_ITERATIONS: f"Raise `maxiter`, or start nearer to a root. {_LINEAR_SOLVES}",
    Status.STAGNATED: (
        "Newton's steps have ceased to help. If rounding is the cause, loosen the tolerance or "
        f"{USE_FLOAT64}. Otherwise the Jacobian may be singular here. {_LINEAR_SOLVES}"
    ),
    Status.LINE_SEARCH_FAILED: (
        "No part of Newton's step lowers ‖f‖. There may be no root near, or f may have a kink or a "
        f"NaN just ahead: try another start, or approach the parameters in stages. {_LINEAR_SOLVES}"
    ),
    Status.NON_FINITE: "f or its Jacobian is not finite at this point. Check `x0`, `args` and `M`.",
    Status.BAD_PRECONDITIONER: '"cg" and "minres" need a definite `M`; "gmres" takes any.',
}
_TOO_LOOSE = "A small residual says little about x here. Give no tolerance, or a tighter one."


@pytree_dataclass
class RootInfo(Info):
    """An `Info` whose `iterations` are Newton's steps, and whose `residual_norm` is ‖f(x)‖₂.

    Attributes:
        linear_iterations: The steps of all linear solves together.
        function_evaluations: Of f itself.
    """

    linear_iterations: Array = dataclasses.field(kw_only=True)
    function_evaluations: Array = dataclasses.field(kw_only=True)

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        return _ADVICE.get(status) or _TOO_LOOSE * (not np.asarray(self.usable)[lane])
