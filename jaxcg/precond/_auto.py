"""Chooses a preconditioner from a matrix's size and structure."""

import importlib.util
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxcg._core import checks, trees
from jaxcg._core.matrix import Dense
from jaxcg._core.trees import PyTree
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded.padding import RowSharded
from jaxcg.precond._base import Preconditioner, host_matrix, require_positive, square_matrix
from jaxcg.precond._block_jacobi import block_jacobi
from jaxcg.precond._fsai import fsai
from jaxcg.precond._jacobi import diagonal_of, jacobi
from jaxcg.precond._low_rank import nystrom
from jaxcg.precond._multigrid.preconditioner import amg
from jaxcg.precond._update import fixed

_INVERTED_UP_TO = 1000  # unknowns
_MULTIGRID_FROM = 20_000
_DOMINANT = (
    0.5  # off-diagonal row sums below this share of the diagonal leave Jacobi little to miss
)
_EVEN = 100  # the spread of a diagonal that a low-rank preconditioner can ignore


def _is_diffusion(matrix: Any) -> bool:
    """Whether it nearly annihilates a constant, and has few couplings, mostly negative."""
    diagonal, sums = matrix.diagonal().real, abs(matrix.sum(axis=1))
    positive_part = matrix.maximum(0).sum(axis=1) - diagonal
    longest = np.diff(matrix.indptr).max()
    return bool(
        np.median(sums / diagonal) < 0.05
        and np.mean(positive_part / diagonal) < 0.3
        and longest < 200
    )


def _for_sparse(A: Any, updatable: bool) -> Preconditioner:
    matrix = host_matrix(A, "auto")
    n = matrix.shape[0]
    if np.all(abs(matrix).sum(axis=1) <= (1 + _DOMINANT) * matrix.diagonal().real):
        return jacobi(matrix)
    if n <= _INVERTED_UP_TO:
        return block_jacobi(matrix.toarray(), block_size=n)
    is_large_and_real = n >= _MULTIGRID_FROM and matrix.dtype.kind == "f"
    if is_large_and_real and importlib.util.find_spec("pyamg") and _is_diffusion(matrix):
        return amg(matrix, updatable=updatable)
    return fsai(matrix, updatable=updatable)


def auto(A: Any, b: PyTree = None, *, updatable: bool = False) -> Preconditioner:
    """A preconditioner that suits the size and structure of `A`. Printing it shows the choice.

    It picks the exact inverse for a small matrix, `amg` for a large diffusion matrix if PyAMG is
    installed, `fsai` for other sparse matrices, `nystrom` for a function or a large dense matrix,
    and `jacobi` where the diagonal dominates, is uneven in a large dense matrix, or is traced.

    Args:
        A: A square operator of any kind that `cg` takes.
        b: For a function, a tree that it acts on.
        updatable: Whether to allow `M.update(A)`. The choice is made once, for these entries.

    Example:
        >>> import scipy.sparse, jaxcg
        >>> line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
        >>> jaxcg.precond.auto(line), jaxcg.precond.auto(scipy.sparse.kronsum(line, line))
        (exact inverse, fsai)
    """
    checks.choice("updatable", updatable, (False, True))
    M = _chosen(A, b, updatable)
    # Whether an update is allowed must not depend on the choice.
    return M if updatable else fixed(M, "auto")


def _chosen(A: Any, b: PyTree, updatable: bool) -> Preconditioner:
    if scipy.sparse.issparse(A):
        return _for_sparse(A, updatable)
    if isinstance(A, RowSharded):
        return jacobi(A) if trees.is_traced(A) or updatable else fsai(A)
    matrix = square_matrix(A, b)
    if not isinstance(matrix, Dense | SparseOperator):
        return nystrom(A, b)
    if trees.is_traced(matrix):
        return jacobi(matrix)
    if isinstance(matrix, SparseOperator):
        return _for_sparse(matrix, updatable)
    if matrix.shape[0] <= _INVERTED_UP_TO:
        return block_jacobi(matrix, block_size=max(matrix.shape[0], 1))
    with jax.ensure_compile_time_eval():
        diagonal = np.asarray(diagonal_of(matrix))
    require_positive(diagonal)
    return nystrom(matrix) if diagonal.max() < _EVEN * diagonal.min() else jacobi(matrix)
