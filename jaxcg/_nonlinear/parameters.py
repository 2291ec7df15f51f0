"""Tells a model's parameters from the other leaves that it holds."""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxcg._core import casts, checks
from jaxcg._core.identity import Identity
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static


def is_inexact(leaf: Any) -> bool:
    if isinstance(leaf, int) or not checks.is_numeric(leaf):
        return False
    return not hasattr(leaf, "dtype") or jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_integer(leaf: Any) -> bool:
    is_flag = isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_
    return checks.is_numeric(leaf) and not is_inexact(leaf) and not is_flag


def _as_float(leaf: Any, name: str = "x0") -> jax.Array:
    array = checks.array(name, leaf)
    return jax.lax.convert_element_type(array, checks.floating(array.dtype))


@pytree_dataclass
class Held:
    """The leaves of a tree that are no parameters. The methods see the others, as a list."""

    arrays: list[Any]  # by place in the tree; None for a parameter, and for what is no JAX array
    structure: Any = static()
    free: tuple[int, ...] = static()
    others: tuple[Identity, ...] = static()

    def __call__(self, parameters: list[Any]) -> PyTree:
        """The whole tree."""
        held = zip(self.arrays, self.others, strict=True)
        return self._around(parameters, [v.value if a is None else a for a, v in held])

    def _around(self, parameters: list[Any], rest: list[Any]) -> PyTree:
        placed = dict(zip(self.free, parameters, strict=True))
        return self.structure.unflatten(placed.get(i, leaf) for i, leaf in enumerate(rest))

    def alone(self, parameters: list[Any]) -> PyTree:
        """The user's tree, with `None` for each leaf that is held."""
        return self._around(parameters, [None] * len(self.others))

    def with_zeros(
        self, vectors: list[Any], leading: tuple[int, ...] = (), as_held: bool = False
    ) -> PyTree:
        """A gradient or step as the user's tree: zero for a number held, and else `None`.

        The zeros are floats, unless they are to be added to the leaves `as_held`.
        """
        leaves = self.structure.flatten_up_to(self([None] * len(self.free)))

        def zero(leaf: Any) -> jax.Array:
            return jnp.zeros(leading + np.shape(leaf), jnp.result_type(leaf if as_held else float))

        return self._around(vectors, [zero(v) if checks.is_numeric(v) else None for v in leaves])

    def parameters_of(self, tree: PyTree) -> list[Any]:
        leaves = self.structure.flatten_up_to(tree)
        return [leaves[i] for i in self.free]

    def history(self, history: Any) -> Any:
        if history is None or history.iterates is None:
            return history
        rows = history.values.shape
        names = ("iterates", "gradients", "directions")
        return dataclasses.replace(
            history, **{name: self.with_zeros(getattr(history, name), rows) for name in names}
        )


@pytree_dataclass
class Joined:
    """Makes the caller's tree of the real unknowns, for a callback."""

    held: Held | None
    kinds: PyTree  # a scalar of each leaf's dtype

    @staticmethod
    def like(x0: PyTree, held: Held | None) -> "Joined":
        return Joined(held, jax.tree.map(lambda leaf: np.zeros((), leaf.dtype), x0))

    def __call__(self, parts: PyTree) -> PyTree:
        x = jax.tree.map(
            lambda v, p: p[0] + 1j * p[1] if np.iscomplexobj(v) else p, self.kinds, parts
        )
        return x if self.held is None else self.held(x)


def _held(tree: PyTree, free: Collection[int]) -> Held:
    leaves, structure = jax.tree.flatten(tree)
    rest = [None if i in free else leaf for i, leaf in enumerate(leaves)]
    arrays = [leaf if isinstance(leaf, jax.Array) else None for leaf in rest]
    others = tuple(Identity(None if isinstance(leaf, jax.Array) else leaf) for leaf in rest)
    return Held(arrays, structure, tuple(sorted(free)), others)


def _with_a_slope(value: Callable[[PyTree], Any], tree: PyTree, free: set[int]) -> set[int] | None:
    """Which of these leaves the value has a derivative in. `None` if they cannot all be floats."""
    held = _held(tree, free)
    found: set[int] = set()

    def pulled(_: None, cotangents: list[Any]) -> tuple[list[Any]]:
        pairs = zip(held.free, cotangents, strict=True)
        found.update(i for i, pull in pairs if not isinstance(pull, SymbolicZero))
        return (cotangents,)

    probe = jax.custom_vjp(lambda leaves: leaves)
    probe.defvjp(lambda leaves: ([v.value for v in leaves], None), pulled, symbolic_zeros=True)
    floats = [_as_float(leaf) for leaf in held.parameters_of(tree)]
    try:
        jax.make_jaxpr(jax.grad(lambda leaves: value(held(probe(leaves)))))(floats)
    except Exception:  # a fault that is not about integers comes back when `value` is traced again
        return None
    return found


def parameters(
    name: str, tree: PyTree, value: Callable[[PyTree], Any] | None = None
) -> tuple[PyTree, Held | None]:
    """What is to be optimised, in floats, and the rest of the tree if there is any.

    An integer is a parameter if `value` computes with it, and does not need it to be an integer.
    """
    leaves = jax.tree.leaves(tree)
    free = {i for i, leaf in enumerate(leaves) if is_inexact(leaf)}
    integers = {i for i, leaf in enumerate(leaves) if _is_integer(leaf)}
    if value is not None and integers and len(leaves) > 1:
        sloped = _with_a_slope(value, tree, free | integers)
        if sloped is None:
            sloped = {i for i in integers if i in (_with_a_slope(value, tree, free | {i}) or ())}
        free |= sloped
    if len(free) in (0, len(leaves)) or checks.holds_info(tree):
        return jax.tree.map(_as_float, checks.vector(name, tree)), None
    return [_as_float(leaves[i], name) for i in sorted(free)], _held(tree, free)


def as_data(value: Any) -> Any:
    """As JAX arrays, floats and NumPy arrays can change without a new compilation."""
    is_data = isinstance(value, float | complex | np.inexact) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    )
    return casts.on_device("args", value) if is_data else value


def as_arguments(args: Any) -> tuple[Any, ...]:
    return jax.tree.map(as_data, args if isinstance(args, tuple) else (args,))


def _takes_only_x(fun: Callable[..., Any]) -> bool:
    spec = inspect.getfullargspec(fun) if inspect.isfunction(fun) else None
    return spec is not None and len(spec.args) == 1 and spec.varargs is None


def as_start(x0: PyTree) -> PyTree:
    return checks.listed_numbers_as_array(x0) if isinstance(x0, list) else x0


def with_parameters(
    name: str, fun: Any, x0: PyTree, args: Any, scalar: Callable[[Any], Any]
) -> tuple[Callable[[PyTree], Any], PyTree, Held | None]:
    """`fun` as a function of the parameters alone, their start, and the rest of `x0`.

    `scalar` makes of `fun`'s result a number that depends on all that matters.
    """
    if not callable(fun):
        raise TypeError(f"`{name}` must be a function, and comes first; got {type(fun).__name__}.")
    if isinstance(args, str) and name == "fun" and _takes_only_x(fun):
        raise TypeError(f"`args` goes to `fun`; got {args!r}. Did you mean `method={args!r}`?")
    args = as_arguments(args)
    x0, held = parameters("x0", x0, lambda x: scalar(fun(x, *args)))
    return lambda x: fun(x if held is None else held(x), *args), x0, held


def with_held(held: Held | None, x: PyTree, info: Any) -> tuple[PyTree, Any]:
    """A result as the user's tree."""
    if held is None:
        return x, info
    return held(x), dataclasses.replace(info, history=held.history(info.history))
