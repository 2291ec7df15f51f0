"""Pictures of solves. They need matplotlib, which the extra `plot` installs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcg._core import checks
from jaxcg._core.info import History, Info
from jaxcg._core.pytrees import is_traced
from jaxcg._core.report import Report
from jaxcg._nonlinear.info import MinimizeHistory

__all__ = ["convergence"]


def _labelled(runs: Any) -> Iterator[tuple[str | None, Any]]:
    for run in runs:
        if isinstance(run, Mapping):
            yield from ((str(label), each) for label, each in run.items())
        elif isinstance(run, list | tuple):
            yield from _labelled(run)
        else:
            yield None, run


def _curves(run: Any) -> tuple[str, list[np.ndarray]]:
    """What the run measures, and its course in each lane."""
    history = getattr(run, "history", None) if isinstance(run, Report) else run
    if isinstance(run, Report) and history is None:
        raise ValueError("`info` has no history: pass `history=True` to a solver that takes it.")
    if not isinstance(history, History | MinimizeHistory):
        raise TypeError(
            "Each run must be the `info` that a solver returns second, or its `history`; got "
            f"{type(run).__name__}."
        )
    if is_traced(history):
        raise TypeError("The history is traced: return it from `jit`, and then plot it.")
    if isinstance(history, History):
        measure, norms = "residual norm", np.asarray(history.residual_norms, float)
    else:
        measure, norms = "largest gradient entry", np.asarray(history.grad_norms, float)
    lanes = norms.reshape(-1, norms.shape[-1])
    if not isinstance(run, Report):
        return measure, [lane[: max(len(np.trim_zeros(lane, "b")), 1)] for lane in lanes]
    curves = [lane[: k + 1].copy() for lane, k in zip(lanes, np.ravel(run.iterations), strict=True)]
    if isinstance(run, Info):
        # A solve that stagnates returns an earlier point than the one its recurrence claimed.
        for curve, norm in zip(curves, np.ravel(run.residual_norm), strict=True):
            curve[-1] = norm
    return measure, curves


def convergence(*runs: Any, labels: Any = None, ax: Any = None) -> Any:
    """Draw the residual or gradient norm against the iteration, on a logarithmic scale.

    The curve of a linear solve's `info` ends at its recomputed residual.

    Args:
        runs: Each is the `info` of a solve with `history=True`, or its history; or a list of
            those, or a dict of them by label. A batch gets a line for each solve, in one colour.
        labels: One for each run, for the legend.
        ax: The matplotlib axes to draw on. New ones by default.

    Returns:
        The axes. `ax.figure.savefig(path)` saves the picture.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A, b = jnp.diag(jnp.linspace(1, 50, 50)), jnp.ones(50)
        >>> _, info = jaxcg.cg(A, b, history=True)
        >>> jaxcg.plot.convergence({"CG": info}).get_ylabel()
        'residual norm'
    """
    named = [(label, *_curves(run)) for label, run in _labelled(runs)]
    if not named:
        raise ValueError("`convergence` needs at least one run; got none.")
    labels = [labels] if isinstance(labels, str) else labels
    labels = [label for label, _, _ in named] if labels is None else list(labels)
    if len(labels) != len(named):
        raise ValueError(f"`labels` must name each of the {len(named)} runs; got {len(labels)}.")
    if ax is None:
        pyplot = checks.extra("matplotlib.pyplot", "plot", "`jaxcg.plot`")
        _, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    for label, (_, _, curves) in zip(labels, named, strict=True):
        style = {"label": label}
        for curve in curves:
            (line,) = ax.plot(curve, marker="." if len(curve) < 30 else None, **style)
            style = {"color": line.get_color()}
    if any((curve > 0).any() for _, _, curves in named for curve in curves):
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel=", ".join(dict.fromkeys(name for _, name, _ in named)))
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if any(label is not None for label in labels):
        ax.legend()
    return ax
