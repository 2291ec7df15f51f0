"""Operators from one space to another, with their adjoints."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import checks, devices, precision, programs, trees
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._operators import convert, entries
from jaxcg._operators.convert import Operator
from jaxcg._operators.function import Function, trace
from jaxcg._operators.linearity import require_linear
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import RowSharded, padded


@pytree_dataclass
class Rectangular:
    """`factor` times an operator. Each product takes a tree like the one it is to return."""

    operator: Operator
    transposed: Matrix | None = None
    factor: Array | None = None

    def _scaled(self, v: PyTree) -> PyTree:
        return v if self.factor is None else trees.scale(self.factor, v)

    def times(self, x: PyTree, like: PyTree) -> PyTree:
        return precision.cast_like(self.operator(self._scaled(x)), like)

    def adjoint_times(self, y: PyTree, like: PyTree) -> PyTree:
        y = self._scaled(y)
        if self.transposed is not None:
            return trees.conj(precision.cast_like(self.transposed(trees.conj(y)), like))
        # A custom rule is the only transpose that its function may have.
        return _derived_adjoint(self.operator, y, like, by_rule=_has_rule(self.operator))


def _has_rule(operator: Any) -> bool:
    return isinstance(operator, Function) and operator.holds(*programs.RULES)


def _derived_adjoint(operator: Operator, y: PyTree, like: PyTree, by_rule: bool) -> PyTree:
    def product(x: PyTree) -> PyTree:
        return precision.cast_like(operator(x), y)

    zero = trees.zeros_like(like)
    pull = jax.vjp(product, zero)[1] if by_rule else jax.linear_transpose(product, like)
    return trees.conj(pull(trees.conj(y))[0])


@pytree_dataclass
class SquareAdjoint:
    operator: Operator
    by_rule: bool = static()

    def __call__(self, y: PyTree) -> PyTree:
        return _derived_adjoint(self.operator, y, y, self.by_rule)


def with_entries(function: Callable[[Array], Array], operator: Any) -> convert.Product | None:
    """`entries.mapped` of a square operator or of its adjoint, or `None` if it shows no entries."""
    if isinstance(operator, SquareAdjoint):
        mapped: Any = with_entries(function, operator.operator)
        return mapped and SquareAdjoint(mapped, False)
    return entries.mapped(function, operator) if entries.are_known(operator) else None


def of_square(operator: Any, like: PyTree) -> convert.Product | None:
    """The adjoint of an operator on trees like `like`, or `None` if there is no way to it."""
    if operator is None:
        return None
    if isinstance(operator, Matrix):
        return operator._flipped() or SquareAdjoint(operator, False)
    for by_rule in (False, True)[: 1 + _has_rule(operator)]:
        # A primitive without a transpose fails in its own way.
        with contextlib.suppress(Exception):
            candidate = SquareAdjoint(operator, by_rule)
            jax.eval_shape(candidate.__call__, like)
            return candidate
    return None


def irregular(like: PyTree, operator: Any = None) -> PyTree:
    """A vector whose product shows an operator's size. Its entries are near 1.

    The padding of `operator`, which has a scale of its own, is left out.
    """

    def probe(leaf: Array) -> Array:
        phases = np.float32(2.4) * jnp.arange(1, leaf.size + 1, dtype=np.float32)
        return jnp.sin(phases).reshape(leaf.shape)

    v = precision.cast_like(jax.tree.map(probe, like), like)
    is_padded = isinstance(operator, ShardedSparseOperator) and operator._width is None
    return operator._without_padding(v) if is_padded else v


def system(A: Any, b: PyTree, x0: PyTree) -> tuple[Rectangular, PyTree, PyTree]:
    """`A` as an operator, `b` in the dtypes of its results, and zero in those of the unknown."""
    devices.require_types("a shared unknown cannot be told from a split one")
    given = convert.matrix_or_product("A", A)
    if isinstance(given, Matrix):
        b = convert.column_for("A", given, "b", b, given.shape[0])
        b = precision.cast(b, checks.floating(precision.promote(given.dtype, b)))
        b = devices.vary(b, devices.varying(given))
        zero = jnp.zeros((given.shape[1], *b.shape[1:]), b.dtype)
        if zero.shape == b.shape and not devices.reduced_axes():
            zero = trees.zeros_like(b)
        elif isinstance(given, RowSharded):
            zero = padded(zero, len(zero), given.sharding)
        if isinstance(x0, jax.Array):
            zero = devices.place_like(zero, x0)
        transposed = None if devices.reduced_axes() else given._transposed()
        return Rectangular(given, transposed), b, devices.vary(zero, devices.own_axes(b))
    b = convert.as_floats(checks.vector("b", b))
    declared = _declared_unknown(A, b, x0)
    zero = trees.zeros_like(b if declared is None else declared)
    try:
        function = trace("A", given, zero)
        checks.same_shapes("`A(x)`", function.output, "`b`", b)
    except Exception as error:
        if declared is not None:
            raise
        raise ValueError(
            f"Pass `x0`, such as zeros, to give the unknown's structure: `A` does not take and "
            f"return a tree like `b`, {checks.describe(b)}. Trying that gave: {error}"
        ) from error
    b = jax.tree.map(convert.wide_enough, b, function.output)
    dtypes, axes = {leaf.dtype for leaf in jax.tree.leaves(zero)}, devices.own_axes((b, zero))
    common = precision.promote(*dtypes, *(leaf.dtype for leaf in jax.tree.leaves(b)))
    is_narrow = len(dtypes) == 1 and dtypes != {common}
    if is_narrow or axes:
        zero = jax.tree.map(lambda leaf: precision.cast(leaf, common), zero) if is_narrow else zero
        b, zero = devices.vary((b, zero), axes)
        function = trace("A", given, zero)
    require_linear(function, zero, b)
    try:
        jax.eval_shape(Rectangular(function).adjoint_times, b, zero)
    except Exception as error:
        raise TypeError(
            f"`A` must be a linear function that JAX can transpose; this one is nonlinear, or "
            f"needs a `jax.custom_vjp` to give its transpose. JAX said: {error}"
        ) from error
    return Rectangular(function), b, zero


def _declared_unknown(A: Any, b: PyTree, x0: PyTree) -> PyTree:
    if x0 is not None:
        return convert.as_floats(checks.vector("x0", x0))
    if hasattr(A, "in_structure"):
        return convert.example_vector(A, None)
    if len(getattr(A, "shape", ())) == 2 and isinstance(b, jax.Array):
        return jnp.zeros((A.shape[1], *b.shape[1:]), b.dtype)
    return None
