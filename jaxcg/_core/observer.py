"""`callback` and `progress`: how a running solve shows itself to the host."""

import dataclasses
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._core import checks, trees
from jaxcg._core.identity import Identity
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status


@stored
@dataclasses.dataclass(frozen=True)
class Iterate:
    """What a `callback` is given after each step.

    Attributes:
        iteration: The steps taken so far.
        x: The iterate, with NumPy arrays for leaves.
        residual_norm: In a linear solve, as the recurrence has it; otherwise `None`.
        value, grad_norm: In a minimisation; otherwise `None`.
    """

    iteration: int
    x: PyTree
    residual_norm: float | None = None
    value: float | None = None
    grad_norm: float | None = None


Callback = Callable[[Iterate], object]


class _Bar:
    """Shows the share of the needed digits that have been gained, or of `maxiter` if greater."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # each device calls from a thread of its own
        self._bar: Any = None
        self._first = math.nan

    def update(self, k: int, maxiter: int, name: str, norm: float, goal: float) -> None:
        with self._lock:
            if self._bar is None:
                layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
                tqdm = checks.extra("tqdm.auto", "progress", "`progress=True`").tqdm
                self._bar, self._first = tqdm(total=1000, bar_format=layout, miniters=0), norm
            share = k / max(maxiter, 1)
            if 0 < goal < norm < self._first < math.inf:
                share = max(share, math.log(self._first / norm) / math.log(self._first / goal))
            self._bar.set_postfix_str(f"iteration {k}, {name} {norm:.2e}", refresh=False)
            self._bar.update(max(min(int(1000 * share), 1000) - self._bar.n, 0))

    def close(self, failure: str | None) -> None:
        with self._lock:
            if self._bar is not None:
                if failure is None:
                    self._bar.n = self._bar.total
                else:
                    self._bar.set_postfix_str(f"{self._bar.postfix}, {failure}", refresh=False)
                self._bar.close()
                self._bar = None


@dataclasses.dataclass(frozen=True)
class _Audience:
    """Equal audiences share a compiled program."""

    callback: Any  # the `Identity` of a `Callback`, or None
    progress: bool
    bar: _Bar = dataclasses.field(default_factory=_Bar, compare=False)

    def step(
        self, active: Any, k: Any, maxiter: Any, goal: Any, x: PyTree, whole: Any, figures: Any
    ) -> None:
        if not active:
            return
        figures = {name: float(figure) for name, figure in figures.items()}
        if self.progress:
            name = "grad_norm" if "grad_norm" in figures else "residual_norm"
            self.bar.update(int(k), int(maxiter), name, figures[name], float(goal))
        if self.callback is not None:
            x = jax.tree.map(np.array, x)
            try:
                self.callback.value(Iterate(int(k), x if whole is None else whole(x), **figures))
            except BaseException:
                self.bar.close("aborted")
                raise

    def end(self, active: Any, status: Any) -> None:
        if active:
            self.bar.close(Status(int(status)).name if status else None)


@pytree_dataclass
class Observer:
    audience: _Audience = static()
    active: Any = True  # false in a solve for a derivative
    scale: Array | None = None  # of the caller's x over the solver's; a residual's is the inverse
    whole: Any = None  # makes the caller's x from the solver's, which may be a part of it

    def step(
        self, moved: Array, k: Array, maxiter: Array, goal: Array, x: PyTree, **figures: Array
    ) -> None:
        """`moved` is false at a breakdown and, under `vmap`, in a lane that has finished."""
        if self.scale is not None:
            x, goal = trees.scale(self.scale, x), goal / self.scale
            figures = {name: figure / self.scale for name, figure in figures.items()}
        shown = (None, None) if self.audience.callback is None else (x, self.whole)
        active = self.active & moved
        jax.debug.callback(self.audience.step, active, k, maxiter, goal, *shown, figures)

    def end(self, status: Array) -> None:
        if self.audience.progress:
            jax.debug.callback(self.audience.end, self.active, status)


def observer(callback: Callback | None, progress: bool) -> Observer | None:
    checks.choice("progress", progress, (False, True))
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one `Iterate`; got {callback!r}.")
    if progress:
        checks.extra("tqdm.auto", "progress", "`progress=True`")
    known = None if callback is None else Identity(callback)
    return Observer(_Audience(known, progress)) if progress or known else None
