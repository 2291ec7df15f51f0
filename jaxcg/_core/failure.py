"""The `on_failure` policy."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, precision, programs, trees
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._core.report import Report
from jaxcg._core.tangents import nan_where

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
        return nan_where(failed, x), info
    facts = (_without_bulk(info), failed, for_derivative)
    if not is_traced(facts):
        (_warn if policy == "warn" else _raise)(*facts)
        return x, info
    never = _on_host(_warn, *facts) if policy == "warn" else _raised_everywhere(x, *facts)
    # Every result depends on the callback, so that using any of them makes it run.
    return trees.where(never, trees.zeros_like((x, info)), (x, info))


def _on_host(tell: Callable[..., np.ndarray], *facts: Any) -> Array:
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    return jax.pure_callback(tell, flag, *facts, vmap_method="broadcast_all")


def _raised_everywhere(x: PyTree, info: Report, failed: Array, for_derivative: Any) -> Array:
    """A device that did not raise would wait for the others until XLA aborts the process."""
    mesh = devices.mesh_of((x, info)) or jax.sharding.get_abstract_mesh()
    anywhere = failed
    if axes := tuple(sorted(devices.varying(failed), key=str)):
        anywhere = lax.psum(precision.cast(failed, np.int32), axes) > 0
    call = functools.partial(_on_host, _raise)
    if others := {*mesh.auto_axes, *mesh.explicit_axes}:
        # Otherwise only the first device would call back.
        call = jax.shard_map(
            call, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), axis_names=others, check_vma=False
        )
    elif mesh.empty and jax.device_count() > 1:
        # The `in_shardings` of a `jit` can spread a program whose types show no mesh.
        call = functools.partial(lax.platform_dependent, cpu=_raised_on_cpus, default=call)
    return call(info, failed, jnp.asarray(for_derivative), anywhere)


def _raised_on_cpus(*facts: Any) -> Array:
    never = programs.on_each_cpu(_raise, *facts)
    return _on_host(_raise, *facts) if never is None else never


def _without_bulk(info: Any) -> Report:
    bulk = (name for name in ("history", "warm_start") if hasattr(info, name))
    return dataclasses.replace(info, **dict.fromkeys(bulk))


def _text(info: Report, for_derivative: Array | bool) -> str:
    subject = "A solve for a derivative" if np.any(np.asarray(for_derivative)) else "The solve"
    return f"jaxcg: {subject} failed. {info.message}"


def _warn(info: Report, failed: Array, for_derivative: Array | bool) -> np.ndarray:
    if np.any(np.asarray(failed)):
        warnings.warn(_text(info, for_derivative), SolveWarning, stacklevel=5)
    return np.zeros(np.shape(failed), bool)


def _raise(
    info: Report, failed: Array, for_derivative: Array | bool, anywhere: Array | bool = False
) -> np.ndarray:
    if np.any(np.asarray(failed)):
        raise SolveError(_text(info, for_derivative))
    if np.any(np.asarray(anywhere)):
        raise SolveError("jaxcg: The solve failed on another device.")
    return np.zeros(np.shape(failed), bool)
