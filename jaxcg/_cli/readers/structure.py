"""Indices and symmetry: completes a matrix from a triangle, and checks a whole one."""

from typing import Any

import numpy as np
import scipy.sparse

MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "hermitian": np.conj,
    "skew-symmetric": np.negative,
}
_ASYMMETRY_ALLOWED = 1e-10  # relative to the diagonal: rounding in an assembly, and no more


def require_square(shape: tuple[int, int], symmetry: str) -> None:
    if symmetry != "general" and shape[0] != shape[1]:
        raise ValueError(
            f"its header says {symmetry}, but its shape {shape[0]} x {shape[1]} is not square; "
            "mark it as general"
        )


def assemble(
    shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray, symmetry: str
) -> scipy.sparse.coo_array:
    """From indices that start at 1. A symmetry supplies only the entries that are not listed."""
    outside = (rows < 1) | (rows > shape[0]) | (columns < 1) | (columns > shape[1])
    if outside.any():
        k = outside.argmax()
        raise ValueError(
            f"entry {k + 1}, at ({rows[k]}, {columns[k]}), is out of bounds for "
            f"{shape[0]} x {shape[1]}; indices start at 1"
        )
    rows, columns = rows.astype(np.int32) - 1, columns.astype(np.int32) - 1
    if mirror := MIRRORS[symmetry]:
        lone = rows != columns
        # A triangle of nothing but zeros is padding.
        if has_both := values[rows < columns].any() and values[rows > columns].any():
            size = np.int64(shape[0])
            lone = ~np.isin(columns * size + rows, rows * size + columns)
        rows, columns = np.append(rows, columns[lone]), np.append(columns, rows[lone])
        values = np.append(values, mirror(values[lone]))
        # With fewer entries than rows it is refused later, before CSR takes memory for every row.
        if has_both and len(values) >= shape[0]:
            whole = scipy.sparse.csr_array((values, (rows, columns)), shape)
            if where := _furthest(whole, mirror):
                raise ValueError(f"its header says {symmetry}, but {where}")
    return scipy.sparse.coo_array((values, (rows, columns)), shape)


def require_sound_indices(found: Any) -> None:
    """SciPy's compiled loops follow the indices of a stored matrix wherever they point."""
    if hasattr(found, "indptr"):
        if (found.indptr[1:] < found.indptr[:-1]).any():
            raise ValueError("the file is damaged: its index pointers decrease")
        found.check_format(full_check=True)


def _furthest(A: scipy.sparse.csr_array, mirror: Any) -> str:
    """The entries that are furthest from mirroring each other, or nothing if all do."""
    mirrored = scipy.sparse.csr_array((mirror(A.data), A.indices, A.indptr), A.shape).T
    defect, roots = (A - mirrored).tocoo(), np.sqrt(abs(A.diagonal()))
    sizes = roots[defect.row] * roots[defect.col]
    if not sizes.all():  # a saddle point
        sizes = np.where(sizes > 0, sizes, abs(A[defect.row, defect.col]))
    excess = abs(defect.data) - _ASYMMETRY_ALLOWED * sizes
    if not (excess > 0).any():
        return ""
    i, j = defect.row[excess.argmax()], defect.col[excess.argmax()]
    return (
        f"entry ({i + 1}, {j + 1}) is {A[i, j]:.12g} and entry ({j + 1}, {i + 1}) is {A[j, i]:.12g}"
    )


def asymmetry(A: scipy.sparse.csr_array) -> str:
    """How the matrix is not Hermitian, or nothing if it is."""
    if not (where := _furthest(A, np.conj)):
        return ""
    is_triangular = bool(scipy.sparse.tril(A, -1).nnz) != bool(scipy.sparse.triu(A, 1).nnz)
    hint = "; a file of one triangle must be marked symmetric" * is_triangular
    return f"the matrix is not symmetric (Hermitian): {where}{hint}"
