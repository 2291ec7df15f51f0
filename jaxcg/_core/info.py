"""What a linear solver reports beside its answer."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.report import UNSET, Report
from jaxcg._core.status import RUNNING, Status
from jaxcg._core.warm_start import WarmStart


@pytree_dataclass
class History:
    """The course of a linear solve, in the caller's units.

    The arrays have room for `maxiter` steps and hold zeros after the last one taken. Where the
    solver recomputed the residual and restarted, that residual is recorded and the β is zero.
    `minres`, `gmres` and `bicgstab` record only residuals and iterates, and leave zeros elsewhere.

    Attributes:
        residual_norms: ‖r‖₂ at the start and after each step.
        alphas: The step lengths.
        betas: `betas[j]` builds direction j + 1.
        step_norms: The A-norm of each step.
        iterates, residuals, directions: With `history="full"`, trees like `x` with a leading
            axis whose index 0 is the start. Otherwise `None`.
    """

    residual_norms: Array
    alphas: Array
    betas: Array
    step_norms: Array
    iterates: PyTree = None
    residuals: PyTree = None
    directions: PyTree = None
    _is_lanczos: bool = static(default=True)


_IF_NOT_SYMMETRIC = (
    "CG needs a symmetric positive definite A, which `jaxcg.diagnose` checks. `jaxcg.minres` takes "
    "an indefinite one, `jaxcg.gmres` and `jaxcg.bicgstab` one that is not symmetric, and "
    "`jaxcg.lstsq` one that is singular."
)
_IF_NULL_SPACE = (
    "If A is semidefinite, as with Neumann or periodic boundaries, pass its null vectors to "
    "`jaxcg.deflated_cg(null_space=)`."
)
_IF_CAPPED_ON_PURPOSE = (
    'If the cap is meant, `derivative="unrolled"`, where offered, differentiates these steps.'
)
_IF_NOT_LINEAR = "A function A must be linear: move constant terms into b."
_AT_THE_FLOOR = (
    f"The recomputed residual stopped falling. If rounding is why, loosen `rtol` or {USE_FLOAT64}."
)
_LINEAR_ADVICE = {
    Status.MAX_ITERATIONS: (
        f"Raise `maxiter`, or pass an `M` such as `jaxcg.precond.auto(A)`. {_IF_CAPPED_ON_PURPOSE} "
        f"{_IF_NULL_SPACE} {_IF_NOT_SYMMETRIC}"
    ),
    Status.STAGNATED: f"{_AT_THE_FLOOR} {_IF_NULL_SPACE} {_IF_NOT_SYMMETRIC} {_IF_NOT_LINEAR}",
    Status.NOT_POSITIVE_DEFINITE: (
        "A direction had negative or vanishing curvature, so A is indefinite or singular in this "
        "precision. Add a multiple of the identity or, if A is only badly scaled, pass "
        f"`M=jaxcg.precond.jacobi(A)`. {_IF_NULL_SPACE} {_IF_NOT_SYMMETRIC}"
    ),
    Status.BAD_PRECONDITIONER: (
        "rᴴ M r was not positive. `M` must be a symmetric positive definite approximation of the "
        "inverse of A: try without it, or with `jaxcg.precond.jacobi`."
    ),
    Status.NON_FINITE: (
        "A NaN or an infinity appeared. Check A, b, x0 and M, and that the solution fits the dtype."
    ),
}


_ADVICE_BY_INACCURACY = {
    Inaccuracy.CONDITIONING: (
        "A small residual says little about x here. Tighten `rtol` or, if rounding is the limit, "
        f"pass a stronger `M` or {USE_FLOAT64}."
    ),
    Inaccuracy.UNEVEN_ROWS: (
        "The rows differ in size so much that ‖b − A x‖ sees only some of them. Pass an `M` that "
        "scales them, such as `jaxcg.precond.jacobi(A)`, or scale the system yourself."
    ),
    Inaccuracy.UNRESOLVED: (
        "A solve that was to measure the error fell short, so A may be singular in this "
        f"precision. Raise `maxiter`, pass a stronger `M` or {USE_FLOAT64}. If you know of a null "
        'space and accept any solution, use `verify="estimate"`.'
    ),
    Inaccuracy.ROUNDED_ENTRIES: (
        f"Rounding the entries of A alone can change x by that much: {USE_FLOAT64}."
    ),
}


_Kind = TypeVar("_Kind", bound="Info")


@pytree_dataclass
class Info(Report):
    """The outcome of a linear solve: a pytree of arrays that prints its `message`.

    Attributes:
        status: Compares with `jaxcg.Status`.
        converged: Whether the returned point meets the tolerance.
        usable: Whether the solve converged or stagnated, and `error_estimate` is at most 1e-2. A
            loose tolerance allows a thousand times itself, up to 1/4. With `verify="none"` it is
            `converged`.
        error_estimate: Of the relative error in `x`, which is at most 1. It includes what rounding
            the entries of a matrix does. With `verify="none"` it is NaN.
        message: What happened and what to try. Read it, or `to_dict()` for a log, outside `jit`.
        iterations: Steps taken, without those of the checks that `verify="thorough"` adds.
        residual_norm: The norm of the residual, recomputed from the returned `x`; or, with
            `verify="none"`, the recurrence's own.
        history: A `History` if one was asked for, otherwise `None`.
        warm_start: If the solver was given a `WarmStart`, the one with this solution in it.
    """

    status: Array
    iterations: Array
    residual_norm: Array
    history: History | None = None
    error_estimate: Array = dataclasses.field(default=UNSET, kw_only=True)
    warm_start: WarmStart | None = dataclasses.field(default=None, kw_only=True)
    # How the solve of (−A) x = −b ended, if A looked negative definite. Otherwise RUNNING.
    _negated: Array = dataclasses.field(default=UNSET, kw_only=True)
    _inaccuracy: Array = dataclasses.field(default=UNSET, kw_only=True)

    def __post_init__(self) -> None:
        self._fill_in("error_estimate", np.inf, getattr(self.residual_norm, "dtype", float))
        self._fill_in("_negated", RUNNING, np.int8)
        self._fill_in("_inaccuracy", Inaccuracy.NOT_JUDGED, np.int8)

    def _met(self) -> Array:
        return self.converged | (self._negated == int(Status.CONVERGED))

    def _stalled(self) -> Array:
        return super()._stalled() | (self._negated == int(Status.STAGNATED))

    def _as(self, kind: type[_Kind], **more: Any) -> _Kind:
        """The same report as another kind of `Info`."""
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(Info)}
        return kind(**{**shared, "_kind": kind, **more})

    def _measure(self, lane: tuple[int, ...]) -> str:
        return f"residual norm {np.asarray(self.residual_norm)[lane]:.3g}"

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        negated = int(np.asarray(self._negated)[lane])
        cause = Inaccuracy(int(np.asarray(self._inaccuracy)[lane]))
        is_usable = np.asarray(self.usable)[lane]
        if negated == RUNNING:
            # A good answer rules out the faults that the longer advice is about.
            is_benign = is_usable and status == Status.STAGNATED
            return _AT_THE_FLOOR if is_benign else self._advice_with(status, cause)
        verdict = "x meets the tolerance"
        if negated != Status.CONVERGED:
            verdict = f"x does not meet the tolerance, as that ended in {Status(negated).name}"
        return (
            f"A looks negative definite, so (−A) x = −b was solved: {verdict}. Negate A and b "
            "yourself, and M if it is negative, for an ordinary status."
        ) + f" {_IF_NULL_SPACE}" * (not is_usable and cause != Inaccuracy.UNCHECKED)

    def _advice_with(self, status: Status, cause: Inaccuracy) -> str:
        for_cause = _ADVICE_BY_INACCURACY.get(cause, "")
        is_specific = bool(for_cause) and cause != Inaccuracy.CONDITIONING
        # General advice on a stall would only lead away from a cause that is known.
        if status == Status.CONVERGED or status == Status.STAGNATED and is_specific:
            return for_cause
        if cause == Inaccuracy.UNEVEN_ROWS and status != Status.NON_FINITE:
            return f"{for_cause} {self._advice(status)}"
        return self._advice(status)

    def _advice(self, status: Status) -> str:
        return _LINEAR_ADVICE.get(status, "")


_UNEVEN_COLUMNS = (
    "The columns differ in size so much that the residual sees only some of them. Scale them, or "
    "pass the inverses of their squared norms as a diagonal `M`."
)
_LEAST_SQUARES_ADVICE = {
    **_LINEAR_ADVICE,
    Status.MAX_ITERATIONS: (
        f"Raise `maxiter`, pass a preconditioner `M`, or add `damp`. {_IF_CAPPED_ON_PURPOSE}"
    ),
    Status.STAGNATED: (
        "The recomputed residual of the normal equations stopped falling, usually because rounding "
        f"allows no better: set `atol`, loosen `rtol` or {USE_FLOAT64}. {_IF_NOT_LINEAR}"
    ),
    Status.NOT_POSITIVE_DEFINITE: "A is rank deficient in this precision: add `damp`.",
    Status.BAD_PRECONDITIONER: (
        "`M` must be a symmetric positive definite approximation of the inverse of AᴴA + damp² I."
    ),
}


@pytree_dataclass
class LeastSquaresInfo(Info):
    """An `Info` whose residual is that of the normal equations."""

    def _advice(self, status: Status) -> str:
        return _LEAST_SQUARES_ADVICE.get(status, "")

    def _advice_with(self, status: Status, cause: Inaccuracy) -> str:
        advice = super()._advice_with(status, cause)
        return advice.replace(_ADVICE_BY_INACCURACY[Inaccuracy.UNEVEN_ROWS], _UNEVEN_COLUMNS)


_IF_SINGULAR = f"If A is singular and b outside its range, use `jaxcg.lstsq`. {_IF_NULL_SPACE}"
_BETTER_M = "pass an `M` such as `jacobi` or `auto` from `jaxcg.precond`, with `definite=False`"
_MINRES_NEEDS = (
    "MINRES needs a symmetric A: `jaxcg.diagnose` checks that, and `jaxcg.gmres` does not."
)
_ADVICE_BY_METHOD = {
    "minres": {
        Status.MAX_ITERATIONS: (
            f"Raise `maxiter`, or pass a positive definite `M`. {_IF_SINGULAR} {_MINRES_NEEDS}"
        ),
        Status.STAGNATED: (
            f"{_AT_THE_FLOOR} If the rows differ in size, pass `jaxcg.precond.jacobi` as `M`. "
            f"{_IF_SINGULAR} {_MINRES_NEEDS} {_IF_NOT_LINEAR}"
        ),
        Status.BAD_PRECONDITIONER: (
            "rᴴ M r was not positive. MINRES needs a positive definite `M`, although A need not "
            'be: try `jaxcg.precond.jacobi(A, definite="absolute")`, or `jaxcg.gmres`.'
        ),
    },
    "gmres": {
        Status.MAX_ITERATIONS: f"Raise `maxiter` or `restart`, or {_BETTER_M}.",
        Status.STAGNATED: (
            f"{_AT_THE_FLOOR} Otherwise raise `restart`, or {_BETTER_M}. {_IF_SINGULAR} "
            f"{_IF_NOT_LINEAR}"
        ),
    },
    "bicgstab": {
        Status.MAX_ITERATIONS: f"Raise `maxiter`, {_BETTER_M}, or use `jaxcg.gmres`.",
        Status.STAGNATED: (
            f"{_AT_THE_FLOOR} Otherwise use `jaxcg.gmres`, or {_BETTER_M}. {_IF_SINGULAR} "
            f"{_IF_NOT_LINEAR}"
        ),
        Status.BREAKDOWN: (
            "The recurrence broke down or ran away, and a restart did not help: use "
            f"`jaxcg.gmres`, or {_BETTER_M}. {_IF_SINGULAR}"
        ),
    },
}


@pytree_dataclass
class KrylovInfo(Info):
    """An `Info` with the advice for a method that needs no definite A."""

    _method: str = static(kw_only=True)

    def _advice(self, status: Status) -> str:
        return _ADVICE_BY_METHOD[self._method].get(status) or super()._advice(status)
