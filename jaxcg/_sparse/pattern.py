"""Sparsity patterns on the host, in canonical CSR order: by row, then by column, no duplicates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcg._core import casts, checks


class Pattern(NamedTuple):
    shape: tuple[int, int]
    indptr: np.ndarray
    indices: np.ndarray

    @property
    def nnz(self) -> int:
        return len(self.indices)

    def row_lengths(self) -> np.ndarray:
        return np.diff(self.indptr)

    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=self.indices.dtype), self.row_lengths())


def entry_rows(csr: Any) -> np.ndarray:
    return Pattern(csr.shape, csr.indptr, csr.indices).rows()


def merge(
    shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray
) -> tuple[Pattern, np.ndarray]:
    """The pattern of a list of coordinates, and the entry that each of them adds to."""
    keys = rows.astype(np.int64) * shape[1] + columns
    # The coordinates tend to come in sorted runs, which a stable sort merges quickly.
    order = np.argsort(keys, kind="stable")
    is_first = np.diff(keys[order], prepend=-1) != 0
    entries = np.empty(len(keys), np.int64)
    entries[order] = np.cumsum(is_first) - 1
    firsts = order[is_first]
    indptr = np.concatenate([[0], np.cumsum(np.bincount(rows[firsts], minlength=shape[0]))])
    return Pattern(shape, indptr, columns[firsts]), entries


def canonical_csr(A: Any) -> Any:
    """A SciPy matrix in canonical CSR form, and in a dtype of JAX."""
    if A.dtype in (np.longdouble, np.clongdouble) and np.finfo(A.dtype).bits > 64:
        raise TypeError(f"`A` must have a dtype that JAX supports, such as float64; got {A.dtype}.")
    dtype = jax.dtypes.canonicalize_dtype(checks.floating(A.dtype))
    if not jnp.issubdtype(A.dtype, jnp.inexact):
        # Convert before duplicates are summed, or small integers would wrap around.
        A = A.tocoo(copy=True)
        A.data = A.data.astype(dtype)
    csr = A.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    arrays = casts.narrowed("A", csr.data[: csr.nnz]), csr.indices[: csr.nnz], csr.indptr
    return scipy.sparse.csr_array(arrays, csr.shape)
