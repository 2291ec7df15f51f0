"""What a solver reports beside its answer."""

import abc
import dataclasses
from collections import Counter
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.plain import plain
from jaxcg._core.status import RUNNING, Status
from jaxcg._core.trees import PyTree, is_traced, pytree_dataclass, static

USABLE_ERROR = 5e-3  # midway between the estimates for true errors of 1e-4 and of 3e-2
UNSET: Any = object()  # for a field that an older pickle or program does not give


class Report(abc.ABC):
    """What the `info` of every solver has in common."""

    status: Array
    iterations: Array
    error_estimate: Array

    @property
    def converged(self) -> Array:
        """Whether the returned point meets the tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def usable(self) -> Array:
        """Whether it meets the tolerance, or rounding stopped it with a small estimated error."""
        return self._met() | self._stalled() & (self.error_estimate <= USABLE_ERROR)

    def _met(self) -> Array:
        return self.converged

    def _stalled(self) -> Array:
        return self.status == int(Status.STAGNATED)

    def _fill_in(self, name: str, value: Any, dtype: Any) -> None:
        if getattr(self, name) is UNSET:
            object.__setattr__(self, name, np.full(np.shape(self.status), value, dtype))

    @property
    def message(self) -> str:
        """What happened and what to try. It needs concrete values, so read it outside `jit`."""
        if is_traced(self.status):
            return "The status is traced: return `info` from the transformed function to read it."
        statuses = np.asarray(self.status)
        if statuses.ndim == 0:
            return self._describe(())
        counts = Counter(Status(status).name for status in statuses.ravel().tolist())
        summary = f"{statuses.size} solves: " + ", ".join(f"{n} {s}" for s, n in counts.items())
        failures = np.argwhere(statuses != Status.CONVERGED).tolist()
        if not failures:
            return summary + "."
        unusable = np.argwhere(~np.asarray(self.usable)).tolist()
        if len(unusable) < len(failures):
            summary += f"; {statuses.size - len(unusable)} usable"
        first = (unusable or failures)[0]
        return f"{summary}. First failure, at {first}: {self._describe(tuple(first))}"

    def to_dict(self) -> dict[str, Any]:
        """Every field, `converged`, `usable` and `message`, as values that `json.dumps` takes.

        The status is given by name. NaN and the infinities, which JSON lacks, are the strings
        "NaN", "Infinity" and "-Infinity". Call it outside `jit`.
        """
        if is_traced(self):
            raise TypeError(
                "`to_dict` needs concrete values; got traced ones. Return `info` from the "
                "transformed function, or pass it to `jax.debug.callback`."
            )
        names = np.vectorize(lambda status: Status(status).name, [object])(np.asarray(self.status))
        summary = {
            "converged": plain(self.converged),
            "usable": plain(self.usable),
            "message": self.message,
        }
        return {**plain(self), "status": names.tolist(), **summary}

    def __eq__(self, other: object) -> Any:
        """`info == 0` tests for success, as in SciPy."""
        return self.status == int(other) if isinstance(other, int) else self is other

    def __ne__(self, other: object) -> Any:
        return self.status != int(other) if isinstance(other, int) else self is not other

    __hash__ = object.__hash__

    def _describe(self, lane: tuple[int, ...]) -> str:
        status = Status(int(np.asarray(self.status)[lane]))
        steps = int(np.asarray(self.iterations)[lane])
        outcome = f"{status.name} after {steps} iteration{'s' * (steps != 1)}"
        parts = (
            f"{outcome}, {self._measure(lane)}.",
            self._accuracy(lane),
            self._advice_for(lane, status),
        )
        return " ".join(filter(None, parts))

    def _accuracy(self, lane: tuple[int, ...]) -> str:
        error = float(np.asarray(self.error_estimate)[lane])
        if not np.asarray(self._stalled())[lane] or not np.isfinite(error):
            return ""
        verdict = "usable" if np.asarray(self.usable)[lane] else "not usable"
        return f"The estimated relative error is {error:.0e}, so the result is {verdict}."

    def _advice_for(self, lane: tuple[int, ...], status: Status) -> str:
        return self._advice(status)

    @abc.abstractmethod
    def _measure(self, lane: tuple[int, ...]) -> str: ...

    @abc.abstractmethod
    def _advice(self, status: Status) -> str: ...

    def __repr__(self) -> str:
        try:
            return f"{type(self).__name__}({self.message})"
        except (TypeError, ValueError, IndexError):
            # `jax.tree.map` and `eval_shape` put other things than results in the fields.
            return f"{type(self).__name__}({vars(self)})"


@pytree_dataclass
class History:
    """The course of a linear solve, in the caller's units.

    The arrays have room for `maxiter` steps and hold zeros after the last one taken. Where the
    solver recomputed the residual and restarted, that residual is recorded and the β is zero.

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
    "CG needs a symmetric positive definite A: `jaxcg.diagnose` checks that, and `jaxcg.lstsq` "
    "solves other systems."
)
_IF_CAPPED_ON_PURPOSE = (
    'If the cap is meant, `derivative="unrolled"`, where offered, differentiates these steps.'
)
_IF_NOT_LINEAR = "A function A must be linear: move constant terms into b."
_LINEAR_ADVICE = {
    Status.MAX_ITERATIONS: (
        f"Raise `maxiter`, or pass an `M` such as `jaxcg.precond.auto(A)`. {_IF_CAPPED_ON_PURPOSE} "
        f"{_IF_NOT_SYMMETRIC}"
    ),
    Status.STAGNATED: (
        "The recomputed residual stopped falling, usually because rounding allows no better: "
        f"loosen `rtol` or {USE_FLOAT64}. {_IF_NOT_SYMMETRIC} {_IF_NOT_LINEAR}"
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "A direction had negative or vanishing curvature, so A is indefinite or singular in this "
        "precision. Add a multiple of the identity or, if A is only badly scaled, pass "
        f"`M=jaxcg.precond.jacobi(A)`. {_IF_NOT_SYMMETRIC}"
    ),
    Status.BAD_PRECONDITIONER: (
        "rᴴ M r was not positive. `M` must be a symmetric positive definite approximation of the "
        "inverse of A: try without it, or with `jaxcg.precond.jacobi`."
    ),
    Status.NON_FINITE: (
        "A NaN or an infinity appeared. Check A, b, x0 and M, and that the solution fits the dtype."
    ),
}


_Kind = TypeVar("_Kind", bound="Info")


@pytree_dataclass
class Info(Report):
    """The outcome of a linear solve: a pytree of arrays that prints its `message`.

    Attributes:
        status: Compares with `jaxcg.Status`.
        converged: Whether the returned point meets the tolerance.
        usable: Whether it does, or rounding stopped the solve with a small `error_estimate`.
        error_estimate: Of the relative error in `x`. A stagnated solve has measured it. For others
            it is the relative residual, which can be below the error by the condition number.
        message: What happened and what to try. Read it, or `to_dict()` for a log, outside `jit`.
        iterations: Steps taken.
        residual_norm: The norm of the residual, recomputed from the returned `x`.
        history: A `History` if one was asked for, otherwise `None`.
    """

    status: Array
    iterations: Array
    residual_norm: Array
    history: History | None = None
    error_estimate: Array = dataclasses.field(default=UNSET, kw_only=True)
    # How the solve of (−A) x = −b ended, if A looked negative definite. Otherwise RUNNING.
    _negated: Array = dataclasses.field(default=UNSET, kw_only=True)

    def __post_init__(self) -> None:
        self._fill_in("error_estimate", np.inf, getattr(self.residual_norm, "dtype", float))
        self._fill_in("_negated", RUNNING, np.int8)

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
        if negated == RUNNING:
            return self._advice(status)
        verdict = "x meets the tolerance"
        if negated != Status.CONVERGED:
            verdict = f"x does not meet the tolerance, as that ended in {Status(negated).name}"
        return (
            f"A looks negative definite, so (−A) x = −b was solved: {verdict}. Negate A and b "
            "yourself, and M if it is negative, for an ordinary status."
        )

    def _advice(self, status: Status) -> str:
        return _LINEAR_ADVICE.get(status, "")


_LEAST_SQUARES_ADVICE = {
    **_LINEAR_ADVICE,
    Status.MAX_ITERATIONS: (
        f"Raise `maxiter`, pass a preconditioner `M`, or add `damp`. {_IF_CAPPED_ON_PURPOSE}"
    ),
    Status.STAGNATED: (
        "The recomputed residual of the normal equations stopped falling, usually because rounding "
        f"allows no better: loosen `rtol`, set `atol`, or {USE_FLOAT64}. {_IF_NOT_LINEAR}"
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
