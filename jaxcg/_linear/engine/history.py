"""Records a `History`, converting from the units that a cycle iterates in."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import checks, precision, rows, trees
from jaxcg._core.info import History
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.recurrence import Recurrence, State

HistoryOption = bool | Literal["full"]


class Recording(NamedTuple):
    steps: int
    full: bool


def recording(history: HistoryOption, maxiter: object, x: PyTree) -> Recording | None:
    checks.choice("history", history, (False, True, "full"))
    if not history:
        return None
    steps = checks.static_count("maxiter", maxiter, "to keep a history")
    row_bytes = precision.scalar_dtype(x).itemsize
    if history == "full":
        row_bytes += sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x))
    checks.room_for(f"A history of {steps:,} steps", 3 * steps * row_bytes, "Lower `maxiter`.")
    return Recording(steps, history == "full")


def empty(recording: Recording | None, x: PyTree, is_lanczos: bool) -> History | None:
    if recording is None:
        return None
    scalars = jnp.zeros(recording.steps, precision.scalar_dtype(x))
    vectors = rows.zeros(precision.widen(x), recording.steps + 1) if recording.full else None
    norms = jnp.pad(scalars, (0, 1))
    return History(norms, scalars, scalars, scalars, vectors, vectors, vectors, is_lanczos)


def has_vectors(history: History | None) -> bool:
    return history is not None and history.iterates is not None


def record_point(
    history: History | None, k: Array, x: PyTree, r: PyTree, rr: Array, unit: Array
) -> History | None:
    if history is None:
        return None
    norms = rows.write(history.residual_norms, k, unit * jnp.sqrt(rr))
    history = dataclasses.replace(history, residual_norms=norms)
    if history.iterates is None:
        return history
    residuals = rows.write(history.residuals, k, trees.scale(unit, r))
    return dataclasses.replace(
        history, iterates=rows.write(history.iterates, k, x), residuals=residuals
    )


def record_direction(
    history: History, k: Array, method: Recurrence, state: State, unit: Array
) -> History:
    k = jnp.where(jnp.isfinite(state.rz), k, -1)
    history = dataclasses.replace(history, betas=rows.write(history.betas, k - 1, state.beta))
    if history.directions is None:
        return history
    directions = rows.write(history.directions, k, method.step_in_units(state, unit)[1])
    return dataclasses.replace(history, directions=directions)


def record_step(
    history: History | None, k: Array, start: PyTree, method: Recurrence, state: State, unit: Array
) -> History | None:
    """Record step k of a cycle that began at `start`, unless it broke down."""
    if history is None:
        return None
    k = jnp.where(method.stepped(state), k, -2)
    if method.needs_definite:
        history = record_direction(history, k, method, state, unit)
        step_norm = jnp.abs(state.alpha) * jnp.sqrt(jnp.abs(state.curvature)) * unit
        history = dataclasses.replace(
            history,
            alphas=rows.write(history.alphas, k, method.step_in_units(state, unit)[0]),
            step_norms=rows.write(history.step_norms, k, step_norm),
        )
    x = trees.add_scaled(precision.widen(start), unit, state.x)
    return record_point(history, k + 1, x, state.r, state.rr, unit)
