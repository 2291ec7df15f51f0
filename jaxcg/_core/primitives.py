"""Two primitives, for what is known only when a program is lowered or transposed."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcg._core import devices

_Forms = Callable[..., Sequence[Array]]
_by_spread = core.Primitive("jaxcg_by_spread")
_by_spread.multiple_results = True
_untransposable = core.Primitive("jaxcg_untransposable")


def by_spread(forms: _Forms, *arrays: Array) -> Sequence[Array]:
    """Return `forms(is_spread, *arrays)`, whose two forms differ only in what suits XLA.

    The `in_shardings` of a `jit` spread a program whose types show no mesh. So where there are
    several devices, the form is chosen when the program is lowered. `forms` must close over no
    array, and keys JAX's caches.
    """
    if devices.in_shard_map() or devices.is_spread(arrays):
        return forms(True, *arrays)
    if jax.device_count() == 1:
        return forms(False, *arrays)
    return _by_spread.bind(*arrays, forms=forms)


@dataclasses.dataclass(frozen=True)
class _Batched:
    forms: _Forms
    axes: tuple[int | None, ...]

    def __call__(self, is_spread: bool, *arrays: Array) -> Sequence[Array]:
        return jax.vmap(functools.partial(self.forms, is_spread), self.axes)(*arrays)


@_by_spread.def_impl
def _(*arrays: Array, forms: _Forms) -> Sequence[Array]:
    return forms(True, *arrays)


@_by_spread.def_abstract_eval
def _(*types: Any, forms: _Forms) -> list[Any]:
    return jax.make_jaxpr(functools.partial(forms, True))(*types).out_avals


def _lowered(context: Any, *operands: Any, forms: _Forms) -> Any:
    count = getattr(context.module_context.axis_context, "num_devices", None)
    return mlir.lower_fun(functools.partial(forms, count != 1))(context, *operands)


def _batched(arrays: Sequence[Array], axes: Any, forms: _Forms) -> tuple[Any, list[int]]:
    results = by_spread(_Batched(forms, tuple(axes)), *arrays)
    return results, [0] * len(results)


def _with_tangents(arrays: Sequence[Array], tangents: Sequence[Any], forms: _Forms) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(forms, True), tuple(arrays), tangents)


mlir.register_lowering(_by_spread, _lowered)
batching.primitive_batchers[_by_spread] = _batched
ad.primitive_jvps[_by_spread] = _with_tangents


def forward_only(tree: Any, message: str) -> Any:
    """The tree. To transpose it or its derivative raises a `TypeError` with this message."""
    return jax.tree.map(functools.partial(_untransposable.bind, message=message), tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def not_linear(tree: Any, message: str) -> Any:
    """`forward_only`, for a result that has every derivative but that JAX cannot transpose."""
    return forward_only(tree, message)


@not_linear.defjvp
def _(message: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return primals[0], tangents[0]


def _refuse(cotangent: Any, operand: Any, message: str) -> None:
    raise TypeError(message)


_untransposable.def_impl(lambda array, message: array)
_untransposable.def_abstract_eval(lambda kind, message: kind)
mlir.register_lowering(_untransposable, lambda context, operand, message: [operand])
batching.defvectorized(_untransposable)
ad.deflinear2(_untransposable, _refuse)
