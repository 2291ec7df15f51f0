"""Records a `MinimizeHistory`."""

import dataclasses
from typing import Any

from jax import Array

from jaxcg._core import rows
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.history import Recording
from jaxcg._nonlinear.info import MinimizeHistory
from jaxcg._nonlinear.objective import Point


def empty(recording: Recording | None, point: Point) -> MinimizeHistory | None:
    if recording is None:
        return None
    points, steps = (
        rows.zeros(point.value, recording.steps + 1),
        rows.zeros(point.value, recording.steps),
    )
    vectors = rows.zeros(point.x, recording.steps + 1) if recording.full else None
    return MinimizeHistory(points, points, steps, steps, vectors, vectors, vectors)


def record(history: Any, k: Array, **entries: PyTree) -> Any:
    if history is None:
        return None
    kept = {name: row for name, row in entries.items() if getattr(history, name) is not None}
    written = {name: rows.write(getattr(history, name), k, row) for name, row in kept.items()}
    return dataclasses.replace(history, **written)


def record_point(history: Any, k: Array, point: Point, norm: Array) -> Any:
    x, value, gradient = point
    return record(history, k, values=value, grad_norms=norm, iterates=x, gradients=gradient)
