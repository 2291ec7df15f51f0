"""Chooses a preconditioner from a matrix's size and structure."""

import importlib.util
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxcg._core import checks, trees
from jaxcg._core.matrix import Dense
from jaxcg._core.trees import PyTree
from jaxcg._operators import convert
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import RowSharded
from jaxcg._sparse.sharded.team import Team
from jaxcg.precond._base import (
    DEFINITE,
    Definite,
    Preconditioner,
    host_matrix,
    require_positive,
    square_matrix,
)
from jaxcg.precond._block_jacobi import block_jacobi
from jaxcg.precond._fsai import fsai
from jaxcg.precond._jacobi import diagonal_of, jacobi
from jaxcg.precond._low_rank import nystrom
from jaxcg.precond._multigrid.general.setup import diagonal_of as diagonal_of_rows
from jaxcg.precond._multigrid.preconditioner import amg
from jaxcg.precond._update import fixed

_INVERTED_UP_TO = 1000  # unknowns
_MULTIGRID_FROM = 20_000
_DOMINANT = (
    0.5  # off-diagonal row sums below this share of the diagonal leave Jacobi little to miss
)
_EVEN = 100  # the spread of a diagonal that a low-rank preconditioner can ignore


def _is_diffusion(matrix: Any, diagonal: np.ndarray) -> bool:
    """Whether it nearly annihilates a constant, and has few couplings, mostly negative."""
    sums = abs(matrix.sum(axis=1))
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
    if n >= _MULTIGRID_FROM and _suits_multigrid(matrix, matrix.diagonal()):
        return amg(matrix, updatable=updatable)
    return fsai(matrix, updatable=updatable)


def _suits_multigrid(matrix: Any, diagonal: np.ndarray) -> bool:
    if matrix.dtype.kind != "f" or not importlib.util.find_spec("pyamg"):
        return False
    if (diagonal < 0).all():
        matrix, diagonal = -matrix, -diagonal
    return bool((diagonal > 0).all()) and _is_diffusion(matrix, diagonal)


def _split_suits_multigrid(A: Any) -> bool:
    """Each process judges its own rows, without their padding."""
    if trees.is_traced(A) or not isinstance(A, ShardedSparseOperator):
        return False
    convert.square_shape("A", A)
    team, own = Team(A.sharding), A._own_rows()
    real = team.numbers(team.each(own)) < A.shape[0]
    suits = not real.any() or _suits_multigrid(own[real], diagonal_of_rows(team, own)[real])
    return not team.largest(int(not suits))


def _for_any(A: Any, b: PyTree, updatable: bool, definite: Definite) -> Preconditioner:
    if isinstance(A, RowSharded):
        if not definite and A.shape[0] > _INVERTED_UP_TO and _split_suits_multigrid(A):
            return amg(A, updatable=updatable, definite=False)
        return jacobi(A, definite=definite)
    matrix = square_matrix(A, b)
    if not isinstance(matrix, Dense | SparseOperator) or trees.is_traced(matrix):
        return jacobi(A, b, definite=definite)
    if matrix.shape[0] <= _INVERTED_UP_TO:
        return block_jacobi(matrix, block_size=max(matrix.shape[0], 1), definite=definite)
    if isinstance(matrix, Dense):
        return jacobi(matrix, definite=definite)
    host = host_matrix(matrix, "auto", definite=False)
    if not definite and _suits_multigrid(host, host.diagonal()):
        return amg(host, updatable=updatable, definite=False)
    return block_jacobi(matrix, definite=definite)


def auto(
    A: Any, b: PyTree = None, *, updatable: bool = False, definite: Definite = True
) -> Preconditioner:
    """A preconditioner that suits the size and structure of `A`. Printing it shows the choice.

    It picks the exact inverse for a small matrix, `amg` for a large diffusion matrix if PyAMG is
    installed, `fsai` for other sparse matrices, `nystrom` for a function or a large dense matrix,
    and `jacobi` where the diagonal dominates, is uneven in a large dense matrix, or is traced.

    Args:
        A: A square operator of any kind that `cg` takes.
        b: For a function, a tree that it acts on.
        updatable: Whether to allow `M.update(A)`. The choice is made once, for these entries.
        definite: False for `gmres` and `bicgstab`, or "absolute" for `minres`. It then picks among
            the exact inverse, `amg`, `block_jacobi` and `jacobi`.

    Example:
        >>> import scipy.sparse, jaxcg
        >>> line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
        >>> jaxcg.precond.auto(line), jaxcg.precond.auto(scipy.sparse.kronsum(line, line))
        (exact inverse, fsai)
    """
    checks.choice("updatable", updatable, (False, True))
    checks.choice("definite", definite, DEFINITE)
    M = _chosen(A, b, updatable) if definite is True else _for_any(A, b, updatable, definite)
    # Whether an update is allowed must not depend on the choice.
    return M if updatable else fixed(M, "auto")


def _chosen(A: Any, b: PyTree, updatable: bool) -> Preconditioner:
    if scipy.sparse.issparse(A):
        return _for_sparse(A, updatable)
    if isinstance(A, RowSharded):
        if A.shape[0] >= _MULTIGRID_FROM and _split_suits_multigrid(A):
            return amg(A, updatable=updatable)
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
