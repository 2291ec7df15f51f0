"""A sparse matrix in the layout that suits its pattern."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import checks, devices, powers, precision
from jaxcg._core.kernels import take
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import is_traced, pytree_dataclass, static
from jaxcg._core.tangents import nan_where
from jaxcg._sparse import refilling
from jaxcg._sparse.layouts import banded, choice, grouped
from jaxcg._sparse.layouts.scattered import Scattered
from jaxcg._sparse.pattern import Pattern, merge


@pytree_dataclass
class SparseOperator(Matrix):
    """A sparse matrix as a pytree. Make one with `jaxcg.sparse`.

    It has `A @ v`, `v @ A`, `c * A`, `A / c`, `-A`, and on one pattern `A + B` and `A - B`.

    Attributes:
        shape, dtype: As for an array.
        indptr, indices: The pattern in canonical CSR form: sorted by row, then by column, with no
            duplicates. Stored zeros belong to it.
    """

    indptr: Array
    indices: Array
    _slots: Array  # each entry's place in the layout
    _layout: banded.Banded | grouped.Grouped | Scattered
    _shape: tuple[int, int] = static()
    _canonical: bool = static(default=True)  # a traced BCOO may hide duplicates and padding

    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> dict[str, Any]:
        layout = fields["_layout"]
        if version > 1 or not isinstance(layout, grouped.Grouped) or layout.height > 1:
            return fields
        layout, moved = layout.by_rows()
        return fields | {
            "_layout": layout,
            "_slots": jnp.asarray(moved[np.asarray(fields["_slots"])]),
        }

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self._layout)[0].dtype

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return self.indices.shape[-1]

    @property
    def values(self) -> Array:
        """The stored entries in canonical CSR order."""
        return vars(self)["_given"] if "_given" in vars(self) else self._values()

    @jax.jit
    def _values(self) -> Array:
        slots = self._layout.slots()
        return take(slots, self._slots) if self.nnz else slots[:0]

    def with_values(self, values: Any) -> "SparseOperator":
        """The matrix with this pattern and other entries, which may be traced and differentiated.

        Args:
            values: `nnz` numbers in canonical CSR order, which is the order of `A.tocsr().data`
                after `sum_duplicates()`. It is not that of a COO matrix's `data`: for values in
                an order of your own, use `jaxcg.assembler`.
        """
        if not self._canonical:
            raise TypeError(
                "`with_values` needs a pattern that was known when `jaxcg.sparse` was called; this "
                "one was traced. Call `jaxcg.sparse` outside `jit` and pass its result in."
            )
        values = checks.array("values", checks.listed_numbers_as_array(values))
        if values.shape != (self.nnz,):
            raise ValueError(
                f"`values` must have shape ({self.nnz},), one for each stored entry; "
                f"got {values.shape}."
            )
        # Only the values are taken from the compiled call, so a concrete pattern stays concrete.
        values = precision.cast(values, checks.floating(values.dtype))
        filled = dataclasses.replace(self, _layout=self._layout.holding(self._fill(values)))
        return filled._knowing(values)

    def _knowing(self, values: Array) -> "SparseOperator":
        """Within one trace it keeps its `values`, which spares an update two passes over them."""
        if is_traced(values):
            vars(self)["_given"] = values
        return self

    def astype(self, dtype: Any) -> "SparseOperator":
        """A copy with entries of another dtype."""
        return self.with_values(self.values.astype(dtype))

    def todense(self) -> Array:
        """The matrix as an array."""
        rows, columns, values = self._coordinates()
        return jnp.zeros(self.shape, self.dtype).at[rows, columns].add(values, mode="drop")

    __array_ufunc__ = None  # so that a NumPy array or number on the left defers to these

    def __mul__(self, factor: Any) -> "SparseOperator":
        return self.with_values(self.values * _scalar(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "SparseOperator":
        return self.with_values(self.values / _scalar(divisor))

    def __neg__(self) -> "SparseOperator":
        return self.with_values(-self.values)

    def __add__(self, other: Any) -> "SparseOperator":
        """Traced patterns that turn out to differ give NaN."""
        is_same = isinstance(other, SparseOperator) and self._has_pattern_of(other)
        if not is_traced(is_same) and not is_same:
            raise ValueError(
                f"`A + B` needs sparse operators on one pattern; got {self!r} and {other!r}. Add "
                "SciPy matrices, assemble both terms at once, or use `lambda v: A @ v + B @ v`."
            )
        return self.with_values(nan_where(~jnp.asarray(is_same), self.values + other.values))

    def __sub__(self, other: Any) -> "SparseOperator":
        return self + (-other if isinstance(other, SparseOperator) else other)

    def _has_pattern_of(self, other: "SparseOperator") -> Any:
        if (self.shape, self.nnz) != (other.shape, other.nnz) or not other._canonical:
            return False
        pairs = (self.indptr, other.indptr), (self.indices, other.indices)
        equal = jnp.array_equal if is_traced(pairs) else np.array_equal
        return equal(*pairs[0]) & equal(*pairs[1])

    def __rmatmul__(self, other: Any) -> Array:
        v = checks.array("v", other)
        if v.ndim not in (1, 2) or v.shape[-1] != self.shape[0]:
            raise ValueError(
                f"`v @ A` with `A` of shape {self.shape} needs `v` of shape ({self.shape[0]},) or "
                f"(k, {self.shape[0]}); got {v.shape}."
            )
        v = precision.cast(v.T, precision.promote(self.dtype, v))
        like = jnp.zeros((self.shape[1], *v.shape[1:]), v.dtype)
        v, like = devices.vary((v, like), devices.varying((self, v)))
        return jax.linear_transpose(self.__matmul__, like)(v)[0].T

    @jax.jit
    def _fill(self, values: Array) -> Any:
        return refilling.contents(self, values)

    @jax.jit
    def diagonal(self) -> Array:
        """The main diagonal."""
        return self._layout.diagonal()[: min(self.shape)]

    def _coordinates(self) -> tuple[Array, Array, Array]:
        return rows_of(self.indptr, self.nnz), self.indices, self.values

    @property
    def T(self) -> "SparseOperator":
        """The transpose, not conjugated. It gets its own layout unless the pattern is traced."""
        if "_transpose" in vars(self):
            return vars(self)["_transpose"]
        rows = rows_of(self.indptr, self.nnz)
        with jax.ensure_compile_time_eval():
            values = self.values
        result = from_coordinates(self.shape[::-1], self.indices, rows, values, self._canonical)
        if not is_traced(result):
            vars(self)["_transpose"] = result  # laying out costs more than many a solve
        return result

    def _stored_like(self, other: "SparseOperator") -> "SparseOperator":
        """A Hermitian matrix with one half stored, or both, as in another of its pattern."""
        layout, model = self._layout, other._layout
        if not isinstance(layout, banded.Banded) or not isinstance(model, banded.Banded):
            return self
        if layout.offsets != model.offsets or layout.mirrored == model.mirrored:
            return self
        diagonals = layout.split(layout.slots())[-len(model.diagonals) :]
        return dataclasses.replace(self, _layout=layout.holding(diagonals))

    def _gathers(self) -> bool:
        return isinstance(self._layout, grouped.Grouped)

    def _transposed(self) -> Matrix | None:
        return None if isinstance(self._layout, banded.Banded) else self.T

    @jax.jit
    def _multiply(self, v: Array) -> Array:
        if devices.spec(v)[0]:
            raise TypeError(
                "A sparse matrix that is whole on each device cannot multiply a vector that is "
                "split. Build it with `jaxcg.sparse(A, sharding=b.sharding)`."
            )
        return self._layout.multiply(v)

    def __repr__(self) -> str:
        if not getattr(self.indices, "shape", None):
            return f"SparseOperator(shape={self.shape}, layout={self._layout.name!r})"
        return (
            f"SparseOperator(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype}, "
            f"layout={self._layout.name!r})"
        )


def _scalar(given: Any) -> Any:
    if not checks.is_numeric(given) or np.ndim(given):
        raise TypeError(
            f"A sparse operator is scaled by a number; got {type(given).__name__} of shape "
            f"{getattr(given, 'shape', '?')}. For a product use `@`."
        )
    return given


def rows_of(indptr: Any, nnz: int) -> Any:
    """The row of each stored entry. Padding after the last row gets one that is out of range."""
    if is_traced(indptr):
        starts = jnp.zeros(nnz, indptr.dtype).at[indptr[1:]].add(1, mode="drop")
        return jnp.cumsum(starts, dtype=indptr.dtype)
    return np.repeat(np.arange(len(indptr), dtype=np.int32), np.diff(indptr, append=nnz))


def from_coordinates(
    shape: tuple[int, int], rows: Any, columns: Any, values: Any, distinct: bool = False
) -> SparseOperator:
    """Coordinates out of range are JAX's padding. `distinct` promises none, and no duplicates."""
    dtype = checks.floating(values.dtype)
    if is_traced((rows, columns)):
        return _scatter(shape, rows, columns, precision.cast(values, dtype), distinct)
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    # BCOO counts negative indices from the end.
    rows, columns = rows + (rows < 0) * shape[0], columns + (columns < 0) * shape[1]
    kept = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
    pattern, entries = merge(shape, rows[kept], columns[kept])
    summed = np.zeros(pattern.nnz, dtype)
    if is_traced(values):
        traced = jnp.zeros(pattern.nnz, dtype).at[entries].add(values[kept].astype(dtype))
        return laid_out(pattern, summed).with_values(traced)
    np.add.at(summed, entries, np.asarray(values, dtype)[kept])
    return laid_out(pattern, summed)


def _scatter(
    shape: tuple[int, int], rows: Array, columns: Array, values: Array, distinct: bool
) -> SparseOperator:
    # Indices that are computed from constants would have XLA sort them as it compiles, slowly.
    rows, columns = powers.opaque(
        (precision.cast(rows, np.int32), precision.cast(columns, np.int32))
    )
    rows = jnp.where(rows < 0, rows + shape[0], rows)
    columns = jnp.where(columns < 0, columns + shape[1], columns)
    rows = jnp.where(columns < shape[1], rows, shape[0])
    # A solve reads only the layout, so XLA drops this sort unless the canonical order is used.
    order = jnp.lexsort((columns, rows)).astype(np.int32)
    indptr = jnp.searchsorted(rows[order], jnp.arange(shape[0] + 1, dtype=np.int32))
    layout = Scattered(values, rows, columns, shape[0])
    return SparseOperator(indptr.astype(np.int32), columns[order], order, layout, shape, distinct)


def laid_out(pattern: Pattern, values: np.ndarray, halved: bool = True) -> SparseOperator:
    empty, slots = choice.planned(pattern)
    layout = choice.filled(empty, slots, values)
    if halved and isinstance(layout, banded.Banded) and pattern.shape[0] == pattern.shape[1]:
        layout = layout.halved_if_hermitian()
    return on_device(pattern, slots, layout)


def on_device(pattern: Pattern, slots: np.ndarray, layout: Any) -> SparseOperator:
    indices = [array.astype(np.int32) for array in (pattern.indptr, pattern.indices, slots)]
    with jax.ensure_compile_time_eval():
        return jax.device_put(SparseOperator(*indices, layout, pattern.shape))  # type: ignore
