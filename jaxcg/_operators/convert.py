"""From what users pass as `A`, `M` and `b` to operators and vectors that agree."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._core import checks, devices, precision
from jaxcg._core.matrix import Dense, Matrix
from jaxcg._core.pytrees import PyTree
from jaxcg._operators.function import Function, trace
from jaxcg._sparse.convert import is_sparse_matrix, sparse
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded.padding import RowSharded

Operator = Matrix | Function
Product = Callable[[PyTree], PyTree]
_WIDENINGS = 4  # of one leaf: to single and double precision, to complex, and over devices


def matrix_or_product(name: str, given: Any) -> Matrix | Product:
    if isinstance(given, Matrix):
        return given
    if isinstance(given, type | np.dtype) or _is_builder(given):
        raise TypeError(
            f"`{name}` must be a matrix or its product; got {getattr(given, '__name__', given)!r}. "
            + _NAME_HINTS.get(name, "")
        )
    if is_sparse_matrix(given):
        return sparse(given)
    if hasattr(given, "mv") and not checks.is_array(given):
        return given.mv
    given = checks.listed_numbers_as_array(given)
    if checks.is_array(given):
        if len(given.shape) != 2:
            hint = (
                "Use `jax.vmap` for a batch."
                if len(given.shape) > 2
                else _VECTOR_HINTS.get(name, "")
            )
            raise ValueError(f"`{name}` must be a matrix; got shape {given.shape}. {hint}")
        return Dense(checks.array(name, given))
    if callable(given):
        return given
    if hasattr(given, "__matmul__"):
        return lambda v: given @ v
    raise TypeError(
        f"`{name}` must be a dense or sparse matrix, a function, or an object with `@` or `.mv`; "
        f"got {type(given).__name__}. {_NAME_HINTS.get(name, '')}".rstrip()
    )


def _is_builder(given: Any) -> bool:
    is_named = inspect.isfunction(given) and given.__qualname__.isidentifier()
    return is_named and str(given.__module__).startswith("jaxcg.precond")


_NAME_HINTS = {
    "M": "Build a preconditioner first, as in `M=jaxcg.precond.jacobi(A)`.",
    "low_precision": 'Pass a copy of the matrix, as in `low_precision=A.astype("float32")`.',
}
_VECTOR_HINTS = {
    "A": "The matrix comes first, then `b`; `jnp.diag` makes one from a diagonal.",
    "M": "For a diagonal preconditioner pass `lambda v: d * v` or `jaxcg.precond.jacobi(A)`.",
}


def square_shape(name: str, matrix: Matrix) -> int:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"`{name}` must be square; got shape {matrix.shape}. `jaxcg.lstsq` solves rectangular "
            "systems, and its `M` is built for AᴴA."
        )
    return matrix.shape[0]


def column_for(name: str, matrix: Matrix, vector_name: str, given: PyTree, length: int) -> Any:
    """`given` as the one array of `length` rows that goes with `matrix`."""
    v = checks.vector(vector_name, checks.listed_numbers_as_array(given))
    if not isinstance(v, jax.Array) or v.ndim not in (1, 2) or v.shape[0] != length:
        raise ValueError(
            f"`{name}` has shape {matrix.shape}, so `{vector_name}` must be one array of shape "
            f"({length},) or ({length}, k); got {checks.describe(v)}. For other structures pass "
            f"`{name}` as a function."
        )
    return v


def as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: precision.cast(leaf, checks.floating(leaf.dtype)), tree)


def example_vector(A: Any, b: PyTree) -> PyTree:
    """`b`, or without it a tree that the function `A` is declared to act on."""
    if b is not None:
        return b
    if hasattr(A, "in_structure"):
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), A.in_structure())
    raise TypeError("`b` must be given when `A` is a function, to tell what `A` acts on.")


def square_system(A: Any, b: PyTree) -> tuple[Operator, PyTree]:
    """`A` as an operator, and `b` in the dtypes that the solution will have."""
    given = matrix_or_product("A", A)
    if isinstance(given, Matrix):
        b = column_for("A", given, "b", b, square_shape("A", given))
        b = devices.vary(b, devices.own_axes(given))
        return given, precision.cast(b, checks.floating(precision.promote(given.dtype, b)))
    if (as_array := checks.listed_numbers_as_array(b)) is not b:
        # A list of numbers is a pytree too, but most functions that are given one expect an array.
        with contextlib.suppress(TypeError, ValueError, AttributeError):
            return _function_system(given, b)
    return _function_system(given, as_array)


def _function_system(given: Product, b: PyTree) -> tuple[Function, PyTree]:
    b = as_floats(checks.vector("b", b))
    # A complex or wider result widens the unknown, which can in turn widen other leaves.
    for _ in range(_WIDENINGS * len(jax.tree.leaves(b)) + 1):
        function = trace("A", given, b)
        checks.same_shapes("`A(x)`", function.output, "`b`", b)
        widened = jax.tree.map(wide_enough, b, function.output)
        widened = devices.vary(widened, devices.own_axes(widened))
        if _kinds(widened) == _kinds(b):
            return function, b
        b = widened
    raise TypeError(f"`A(x)` must settle on dtypes; it still widened {checks.describe(b)}.")


def wide_enough(leaf: jax.Array, image: Any) -> jax.Array:
    return devices.vary(
        precision.cast(leaf, precision.promote(leaf.dtype, image.dtype)), devices.varying(image)
    )


def _kinds(tree: PyTree) -> list[Any]:
    return [(leaf.dtype, devices.varying(leaf)) for leaf in jax.tree.leaves(tree)]


def preconditioner(M: Any, name: str, unknown: PyTree, own_name: str = "M") -> Operator | None:
    """`M` as an operator on trees like `unknown`, which the user knows as `name`."""
    if M is None:
        return None
    given = matrix_or_product(own_name, M)
    if isinstance(given, RowSharded):
        given = given._fitting(unknown)
    if isinstance(given, Matrix):
        if not given._takes_raveled(unknown):
            column_for(own_name, given, name, unknown, square_shape(own_name, given))
        image = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, given.dtype), unknown)
        checks.fits_in(f"`{own_name}(r)`", image, f"`{name}`", unknown)
        return given
    function = trace(own_name, given, unknown)
    checks.fits_in(f"`{own_name}(r)`", function.output, f"`{name}`", unknown)
    return function


def starting_point(x0: PyTree, name: str, unknown: PyTree, own_name: str = "x0") -> PyTree:
    if x0 is None:
        return None
    if isinstance(unknown, jax.Array):
        x0 = checks.listed_numbers_as_array(x0)
    x0 = checks.vector(own_name, x0)
    checks.fits_in(f"`{own_name}`", x0, f"`{name}`", unknown)
    return precision.cast_like(x0, unknown)


def apply(operator: Product | None, v: PyTree) -> PyTree:
    """The product in the dtypes of `v`. `None` is the identity."""
    return v if operator is None else precision.cast_like(operator(v), v)


def apply_to_rows(operator: Product | None, rows: PyTree) -> PyTree:
    if isinstance(operator, SparseOperator) and operator._gathers() and rows.ndim == 2:
        return apply(operator, rows.T).T  # under `vmap` each gather would fetch one number
    return jax.vmap(lambda row: apply(operator, row))(rows)
