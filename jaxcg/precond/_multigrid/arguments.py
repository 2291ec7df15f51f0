"""Checks the matrix and the near null space of `amg`, and brings them to the host."""

from typing import Any

import numpy as np

from jaxcg._core import hosts, trees
from jaxcg._core.pytrees import is_traced
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.team import Team
from jaxcg.precond._base import require_positive, square_matrix
from jaxcg.precond._multigrid import aggregates


def whole_modes(given: Any, matrix: Any, block: tuple[int, int]) -> tuple[np.ndarray, int]:
    """The near null space as columns, and the number of unknowns in a node."""
    n, size = matrix.shape[0], block[0] if block[0] == block[1] else 1
    if given is None:
        return np.tile(np.eye(size, dtype=matrix.dtype), (n // size, 1)), size
    modes = _checked_modes(given, n, matrix.dtype)
    return modes, size if size > 1 else aggregates.node_size(matrix, modes.shape[1])


def _checked_modes(given: Any, n: int, dtype: np.dtype) -> np.ndarray:
    modes = np.array(given, dtype)
    if modes.ndim not in (1, 2) or len(modes) != n or not modes.size:
        raise ValueError(f"`near_null_space` must have shape ({n}, k); got {modes.shape}.")
    if not np.isfinite(modes).all():
        raise ValueError("`near_null_space` must be finite; it holds a NaN or an infinity.")
    return modes.reshape(n, -1)


def require_diagonal(diagonal: Any) -> None:
    if not (diagonal != 0).all():
        raise ValueError(
            "`A` must have no zero on its diagonal for `amg`; it has one. For a saddle point try "
            "`jacobi(A, definite=False)`, or `amg` of the leading block inside an `M` of your own."
        )


def own_rows(A: ShardedSparseOperator, definite: bool) -> Any:
    if is_traced(A):
        raise TypeError("`A` must have concrete entries, as `amg` is set up on the host.")
    diagonal = square_matrix(A, None).diagonal()  # type: ignore[attr-defined]
    require_positive(diagonal.real) if definite else require_diagonal(diagonal)
    if not trees.all_finite(A.sharded_values):
        raise ValueError("`A` must have finite entries; it holds a NaN or an infinity.")
    return A._own_rows()


def own_modes(given: Any, A: ShardedSparseOperator, own: Any, team: Team) -> tuple[np.ndarray, int]:
    if given is None:
        return np.ones((own.shape[0], 1), own.dtype), 1
    if callable(given) or np.shape(given)[:1] != (A.padded_size,):
        if not callable(given):
            _checked_modes(given, A.shape[0], own.dtype)
        given = A.pad(given if callable(given) else np.asarray(given).__getitem__)
    pieces = hosts.own_pieces(given, team.sharding)
    modes = _checked_modes(np.concatenate([pieces[k] for k in team.parts]), own.shape[0], own.dtype)
    # Every node size divides 60, so this block starts at a node and ends at one.
    size = aggregates.node_size(aggregates.own_block(team, own, 60)[0], modes.shape[1])
    size = -team.largest(-size)
    return modes, size if A.shape[0] % size == 0 else 1
