"""Counts of the solves that a backward pass makes, delivered as a gradient."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import checks, precision
from jaxcg._core.plain import plain, require_concrete
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._core.report import Report


def _count(value: Any = 0.0) -> Any:
    dtype = jnp.result_type(float)
    return value if getattr(value, "dtype", None) == dtype else np.asarray(value, dtype)


@pytree_dataclass
class Monitor:
    """Pass one as a solver's `monitor`, and differentiate with respect to it too.

    Its gradient is a `Monitor` that holds the totals over the solves of the backward pass, across
    calls, `scan` and `vmap`. No host callback is involved, and the other results do not change.

    Attributes:
        solves: How many there were. Each member of a family counts.
        failures: How many were not `usable`, those that reached their cap included.
        iterations: Their steps.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def loss(b, monitor):
        ...     return jaxcg.cg(jnp.diag(jnp.array([1.0, 2.0])), b, monitor=monitor)[0].sum()
        >>> grad, seen = jax.grad(loss, (0, 1))(jnp.ones(2), jaxcg.Monitor())
        >>> int(seen.solves), int(seen.failures), int(seen.iterations)
        (1, 0, 2)
    """

    # Arrays, as libraries that filter a tree give a Python number no gradient.
    solves: Any = dataclasses.field(default_factory=_count)
    failures: Any = dataclasses.field(default_factory=_count)
    iterations: Any = dataclasses.field(default_factory=_count)

    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 3 stored Python numbers, and took counts of either precision for them."""
        return {name: _count(v) if checks.is_numeric(v) else v for name, v in fields.items()}

    def to_dict(self) -> dict[str, Any]:
        """The counts, as values that `json.dumps` takes. Call it outside `jit`."""
        require_concrete(self, "the monitor")
        return plain(jax.tree.map(lambda count: np.asarray(count).round().astype(int), self))


def as_counts(monitor: Monitor | None) -> Array | None:
    """As one array, to be an extra entry in the right-hand side of a solve."""
    if monitor is None:
        return None
    if not isinstance(monitor, Monitor):
        raise TypeError(f"`monitor` must be a `jaxcg.Monitor()`; got {type(monitor).__name__}.")
    fields = [
        checks.array("monitor", v) for v in (monitor.solves, monitor.failures, monitor.iterations)
    ]
    if any(field.shape for field in fields):
        raise ValueError(f"`monitor` must hold scalars; got {checks.describe(fields)}.")
    return jnp.stack([precision.cast(field, jnp.result_type(float)) for field in fields])


def one_failure_if(has_failed: Array, dtype: Any) -> Array:
    """For a derivative that fails without a solve."""
    return jnp.pad(precision.cast(has_failed, dtype)[None], 1)


def counts_of(report: Report, dtype: Any) -> Array:
    each = jnp.ones_like(report.iterations), ~report.usable, report.iterations
    return jnp.stack([precision.cast(count, dtype).sum() for count in each])
