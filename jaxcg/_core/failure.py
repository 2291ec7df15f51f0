"""The `on_failure` policy."""

import dataclasses
import warnings
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import trees
from jaxcg._core.kinds import stored
from jaxcg._core.report import Report
from jaxcg._core.trees import PyTree

OnFailure = Literal["ignore", "warn", "raise", "nan"]
_Info = TypeVar("_Info", bound=Report)


@stored
class SolveError(RuntimeError):
    """A solve failed under `on_failure="raise"`.

    From compiled code JAX re-raises it as a `jax.errors.JaxRuntimeError` with the same text.
    """


@stored
class SolveWarning(RuntimeWarning):
    """A solve failed under `on_failure="warn"`."""


def enforce(
    policy: OnFailure, x: PyTree, info: _Info, failed: Array, for_derivative: Array | bool = False
) -> tuple[PyTree, _Info]:
    """Apply the policy to a finished solve, and return what the caller is to see."""
    if policy == "ignore":
        return x, info
    if policy == "nan":
        return trees.nan_where(failed, x), info
    facts = (_without_bulk(info), failed, for_derivative)
    tell = _warn if policy == "warn" else _raise
    if not trees.is_traced(facts):
        tell(*facts)
        return x, info
    # Every result depends on the callback, so that using any of them makes it run.
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    never = jax.pure_callback(tell, flag, *facts, vmap_method="broadcast_all")
    return trees.where(never, trees.zeros_like((x, info)), (x, info))


def _without_bulk(info: Any) -> Report:
    return dataclasses.replace(info, history=None)


def _text(info: Report, for_derivative: Array | bool) -> str:
    subject = "A solve for a derivative" if np.any(np.asarray(for_derivative)) else "The solve"
    return f"jaxcg: {subject} failed. {info.message}"


def _warn(info: Report, failed: Array, for_derivative: Array | bool) -> np.ndarray:
    if np.any(np.asarray(failed)):
        warnings.warn(_text(info, for_derivative), SolveWarning, stacklevel=5)
    return np.zeros(np.shape(failed), bool)


def _raise(info: Report, failed: Array, for_derivative: Array | bool) -> np.ndarray:
    if np.any(np.asarray(failed)):
        raise SolveError(_text(info, for_derivative))
    return np.zeros(np.shape(failed), bool)
