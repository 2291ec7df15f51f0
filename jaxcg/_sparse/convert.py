"""`jaxcg.sparse`: from SciPy's and JAX's sparse matrices to an operator, and back."""

from typing import Any, overload

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxcg._core import programs
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import is_traced
from jaxcg._sparse.operator import SparseOperator, from_coordinates, laid_out, rows_of
from jaxcg._sparse.pattern import Pattern, canonical_csr
from jaxcg._sparse.sharded.operator import ShardedSparseOperator, from_rows


def is_sparse_matrix(value: Any) -> bool:
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


@overload
def sparse(A: Any) -> SparseOperator: ...


@overload
def sparse(
    A: Any, *, sharding: Any, shape: tuple[int, int] | None = None
) -> ShardedSparseOperator: ...


def sparse(A: Any, *, sharding: Any = None, shape: tuple[int, int] | None = None) -> Any:
    """Lay a sparse matrix out for fast products.

    Duplicates are summed and integers become floats. The layout is chosen on the host, so call this
    once, outside `jit`, and pass the result in. Memory is proportional to the nonzeros.

    Args:
        A: A SciPy sparse matrix or array of any format, a BCOO or a BCSR. It may be rectangular.
            With `sharding` it may be a function from a slice of rows to those
            rows as a SciPy sparse matrix. Each process then calls it for its own rows alone.
        sharding: A `jax.NamedSharding` that splits the rows over devices.
        shape: That of the whole matrix, if `A` is a function.

    Returns:
        A `SparseOperator` or, with `sharding`, a `ShardedSparseOperator`.

    Example:
        >>> import jax.numpy as jnp, scipy.sparse, jaxcg
        >>> op = jaxcg.sparse(scipy.sparse.csr_array([[2.0, 1.0], [0.0, 3.0]]))
        >>> (op @ jnp.ones(2)).tolist()
        [3.0, 3.0]
        >>> (op.with_values(jnp.array([1.0, 10.0, 100.0])) @ jnp.ones(2)).tolist()
        [11.0, 100.0]
    """
    if sharding is not None:
        return _split_by_rows(A, sharding, shape)
    if shape is not None:
        raise TypeError("`shape` is for a function `A`, which needs `sharding` too; got none.")
    if isinstance(A, SparseOperator | ShardedSparseOperator):
        return A
    if not is_sparse_matrix(A):
        raise TypeError(
            f"`A` must be a SciPy sparse matrix, a BCOO or a BCSR; got {type(A).__name__}. "
            "`scipy.sparse.csr_array` converts a dense array."
        )
    if A.ndim != 2:
        raise ValueError(f"`A` must be a matrix; got shape {A.shape}. Use `jax.vmap` for a batch.")
    if max(A.shape) >= 2**31:
        raise ValueError(f"`A` must have fewer than 2³¹ rows and columns; got shape {A.shape}.")
    return _from_scipy(A) if scipy.sparse.issparse(A) else _from_jax(A)


def to_scipy(A: SparseOperator) -> Any:
    with jax.ensure_compile_time_eval():
        arrays = A.values, A.indices, A.indptr
    return scipy.sparse.csr_array(tuple(np.array(array) for array in arrays), A.shape)


def _split_by_rows(A: Any, sharding: Any, shape: Any) -> ShardedSparseOperator:
    if isinstance(A, ShardedSparseOperator) or is_traced(A):
        raise TypeError("`A` must be concrete and whole to be split: shard it once, outside `jit`.")
    if isinstance(A, Matrix) or not callable(A):
        whole = canonical_csr(A) if scipy.sparse.issparse(A) else to_scipy(sparse(A))
        A, shape = whole.__getitem__, whole.shape
    return from_rows(A, shape, sharding)


def _from_scipy(A: Any) -> SparseOperator:
    csr = canonical_csr(A)
    return laid_out(Pattern(csr.shape, csr.indptr, csr.indices), csr.data)


def _from_jax(A: BCOO | BCSR) -> SparseOperator:
    A = jax.tree.map(programs.known_value, A)
    if A.n_batch or A.n_dense:
        with jax.ensure_compile_time_eval():
            A = (A.to_bcoo() if isinstance(A, BCSR) else A).update_layout(n_batch=0, n_dense=0)
    if isinstance(A, BCSR):
        rows, columns = rows_of(A.indptr, len(A.indices)), A.indices
    else:
        rows, columns = (A.indices if is_traced(A.indices) else np.asarray(A.indices)).T
    return from_coordinates((A.shape[0], A.shape[1]), rows, columns, A.data)
