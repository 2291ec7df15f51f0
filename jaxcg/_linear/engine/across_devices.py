"""What a public solver does about devices, before it looks at its arguments and after it ends."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxcg._core import checks, devices
from jaxcg._core.pytrees import is_traced
from jaxcg._core.warm_start import WarmStart
from jaxcg._operators import convert
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.padding import RowSharded

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_VECTORS = ("b", "B", "x0", "X0", "basis", "null_space")
_MAY_SUM_OVER_DEVICES = ("A", "M", "low_precision", "fun", "f", "residual", "args", "options")


def across_devices(
    solver: Callable[_Arguments, _Result], needs_square: bool = True
) -> Callable[_Arguments, _Result]:
    """Honour `axis_name`, and pad the vectors of a row-sharded `A`."""
    signature = inspect.signature(solver)

    @functools.wraps(solver)
    def spread(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with devices.reducing_over(kwargs.get("axis_name")):
            if isinstance(A := args[0] if args else kwargs.get("A"), RowSharded):
                if needs_square:  # padding would hide that it is not
                    convert.square_shape("A", A)
                return _solve_padded(solver, signature.bind(*args, **kwargs).arguments)
            if devices.in_shard_map():
                bound = signature.bind(*args, **kwargs)
                _separate_problems(bound.arguments)
                return solver(*bound.args, **bound.kwargs)
            return solver(*args, **kwargs)

    return spread


def rectangular_across_devices(
    solver: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """`across_devices`, for a solver whose `A` may have any shape."""
    return across_devices(solver, needs_square=False)


def _separate_problems(arguments: dict[str, Any]) -> None:
    """Where an option differs between devices, so does the problem, even if its vector does not."""
    options = [value for name, value in arguments.items() if name not in _MAY_SUM_OVER_DEVICES]
    axes = devices.own_axes([v for v in jax.tree.leaves(options) if isinstance(v, jax.Array)])
    if axes:
        name = next(name for name in _VECTORS if name in arguments)
        arguments[name] = devices.vary(checks.vector(name, arguments[name]), axes)


def _require_zero_padding(name: str, b: Any, size: int) -> None:
    is_readable = not is_traced(b) and getattr(b, "is_fully_replicated", True)
    if is_readable and np.asarray(b)[size:].any():
        raise ValueError(f"`{name}` must have {size} rows, or come from `A.pad`; got {len(b)}.")


def _for_padded(name: str, operator: Any, A: RowSharded, given: int) -> Any:
    if operator is None or isinstance(operator, RowSharded) or given == A._padded().shape[1]:
        return operator
    product = convert.matrix_or_product(name, operator)
    return lambda r: padding.padded(
        product(padding.trimmed(r, given, A.sharding)), len(r), A.sharding
    )


def _solve_padded(solver: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    A = arguments["A"]
    size, length, sharding = A.shape[0], A.padded_size, A.sharding
    name = "b" if "b" in arguments else "B"
    b = checks.listed_numbers_as_array(arguments[name])
    if not checks.is_array(b) or np.shape(b)[:1] not in ((size,), (length,)):
        convert.column_for("A", A, name, b, size)
    given = len(b)
    if given != size:
        _require_zero_padding(name, b, size)
    arguments[name] = padding.padded(checks.array(name, b), length, sharding)
    length = A._padded().shape[1]
    given = A.shape[1] if given == size else length  # from here on, of the unknown
    if A.shape[0] != A.shape[1] and np.shape(arguments.get("x0", 0))[:1] == (length,):
        given = length

    def pad(name: str, vector: Any) -> Any:
        v = checks.listed_numbers_as_array(vector)
        is_plain = checks.is_array(v) and np.shape(v)[:1] == (given,)
        return padding.padded(checks.array(name, v), length, sharding) if is_plain else vector

    for vector in set(_VECTORS) & set(arguments) - {name}:
        arguments[vector] = pad(vector, arguments[vector])
    if isinstance(warm := arguments.get("warm_start"), WarmStart):
        arguments["warm_start"] = warm._mapped(functools.partial(pad, "warm_start"))
    arguments["A"] = A._padded()
    for other in {"M", "low_precision"} & set(arguments):
        arguments[other] = _for_padded(other, arguments[other], A, given)
    x, info = solver(**arguments)

    def trim(tree: Any, axis: int) -> Any:
        return jax.tree.map(lambda v: padding.trimmed(v, given, sharding, axis), tree)

    if getattr(info, "basis", None) is not None:
        info = dataclasses.replace(info, basis=trim(info.basis, 0))
    if getattr(info, "warm_start", None) is not None:
        info = dataclasses.replace(info, warm_start=info.warm_start._mapped(lambda v: trim(v, 0)))
    if info.history is not None:
        vectors = {
            field: getattr(info.history, field) for field in ("iterates", "residuals", "directions")
        }
        history = dataclasses.replace(info.history, **trim(vectors, info.status.ndim + 1))
        info = dataclasses.replace(info, history=history)
    return trim(x, int("shifts" in arguments)), info
