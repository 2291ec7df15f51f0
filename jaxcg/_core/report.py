"""What the `info` of every solver has in common."""

import abc
import functools
import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.plain import plain, require_concrete
from jaxcg._core.pytrees import is_traced
from jaxcg._core.status import Status

_UNJUDGED_ERROR = 5e-3  # the most that a stalled result may have, if no verdict was recorded
UNSET: Any = object()  # for a field that an older pickle or program does not give


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.ndarray | jax.Array)


class Report(abc.ABC):
    status: Array
    iterations: Array
    error_estimate: Array
    _inaccuracy: Array

    @property
    def converged(self) -> Array:
        """Whether the returned point meets the tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def usable(self) -> Array:
        """Whether it ended at its tolerance or at rounding, with a small estimated error."""
        met, stalled, cause = self._met(), self._stalled(), self._inaccuracy
        by_status = met | stalled & (self.error_estimate <= _UNJUDGED_ERROR)
        is_accurate = (met | stalled) & (cause == int(Inaccuracy.NONE))
        is_trusted = self.converged & (cause == int(Inaccuracy.UNCHECKED))
        return is_accurate | is_trusted | by_status & (cause == int(Inaccuracy.NOT_JUDGED))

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
        failures = np.argwhere((statuses != Status.CONVERGED) | ~np.asarray(self.usable)).tolist()
        if not failures:
            return summary + "."
        unusable = np.argwhere(~np.asarray(self.usable)).tolist()
        if len(unusable) != np.count_nonzero(statuses):
            summary += f"; {statuses.size - len(unusable)} usable"
        first = (unusable or failures)[0]
        return f"{summary}. First failure, at {first}: {self._describe(tuple(first))}"

    def to_dict(self) -> dict[str, Any]:
        """Every field, `converged`, `usable` and `message`, as values that `json.dumps` takes.

        The status is given by name. NaN and the infinities, which JSON lacks, are the strings
        "NaN", "Infinity" and "-Infinity". Call it outside `jit`.
        """
        require_concrete(self, "`info`")
        names = np.vectorize(lambda status: Status(status).name, [object])(np.asarray(self.status))
        summary = {
            "converged": plain(self.converged),
            "usable": plain(self.usable),
            "message": self.message,
        }
        fields = {name: value for name, value in plain(self).items() if name != "warm_start"}
        return {**fields, "status": names.tolist(), **summary}

    def _flag(self) -> Array:
        """The status, with jax.scipy's −1 for a NaN."""
        return jnp.where(self.status == int(Status.NON_FINITE), -1, self.status)

    def _compared(self, compare: Callable[[Any, Any], Any], other: Any) -> Any:
        if not _is_number(other):
            return NotImplemented
        with jax.numpy_dtype_promotion("standard"):
            return compare(self._flag(), int(other) if isinstance(other, int) else other)

    def __eq__(self, other: Any) -> Any:
        """`info == 0` tests for success, as in SciPy."""
        if not _is_number(other):
            return self is other
        return self._compared(lambda flag, v: (flag == v) | (self.status == v), other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other) if _is_number(other) else self is not other

    __lt__ = functools.partialmethod(_compared, operator.lt)
    __le__ = functools.partialmethod(_compared, operator.le)
    __gt__ = functools.partialmethod(_compared, operator.gt)
    __ge__ = functools.partialmethod(_compared, operator.ge)
    __array_ufunc__ = None  # so that a NumPy number on the left defers to these

    def __int__(self) -> int:
        return int(self._flag())

    __hash__ = object.__hash__

    def _describe(self, lane: tuple[int, ...]) -> str:
        status = Status(int(np.asarray(self.status)[lane]))
        steps = int(np.asarray(self.iterations)[lane])
        outcome = f"{status.name} after {steps} iteration{'s' * (steps != 1)}"
        advice = self._advice_for(lane, status)
        if np.asarray(self.error_estimate).dtype == np.float64:
            advice = advice.replace(f" or {USE_FLOAT64}", "")
        parts = (f"{outcome}, {self._measure(lane)}.", self._accuracy(lane), advice)
        return " ".join(filter(None, parts))

    def _accuracy(self, lane: tuple[int, ...]) -> str:
        error = float(np.max(np.asarray(self.error_estimate)[lane]))
        is_surprise = np.asarray(self._stalled() | self._met() & ~self.usable)[lane]
        if not is_surprise or not np.isfinite(error):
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
