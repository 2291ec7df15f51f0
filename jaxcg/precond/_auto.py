"""Chooses a preconditioner from a matrix's size and structure."""

import importlib.util
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxcg._core import checks, precision, programs
from jaxcg._core.matrix import Dense, Matrix, Square
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._operators import convert
from jaxcg._operators.kernel import KernelOperator
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import RowSharded
from jaxcg._sparse.sharded.team import Team
from jaxcg.precond._band import ordering
from jaxcg.precond._base import (
    DEFINITE,
    Definite,
    Preconditioner,
    host_matrix,
    require_positive,
    square_matrix,
)
from jaxcg.precond._block_jacobi import block_jacobi
from jaxcg.precond._direct import direct, needed_bytes, of_band
from jaxcg.precond._fsai import fsai
from jaxcg.precond._functions import Linearisation, if_sparse, with_plan
from jaxcg.precond._jacobi import diagonal_of, jacobi
from jaxcg.precond._low_rank import nystrom, pivoted_cholesky
from jaxcg.precond._multigrid.preconditioner import amg
from jaxcg.precond._schur import schur, second_block
from jaxcg.precond._update import Updatable, fixed
from jaxcg.precond._vecchia import vecchia

_INVERTED_UP_TO = 1000  # unknowns
_MULTIGRID_FROM = 20_000
# The operations of a factorisation that are better spent than on another preconditioner; and than
# on a solve that is likely to fail, with the memory for that.
_CHEAP, _BEARABLE, _BEARABLE_BYTES = 2e10, 1e12, 2**31
# A factorisation makes this many operations while a step of CG reads an entry of A or of a vector.
_OPERATIONS_PER_ENTRY, _VECTOR_PASSES = 10, 5
_MULTIGRID_STEPS = 300  # those that take as long as updating `amg` and two solves with it
_LONGEST_TRIAL = 2000
_TRIAL_CYCLES, _TRIAL_RESTART = 3, 20
_CONVERGING = 0.05  # of the residual after that trial
_DOMINANT = (
    0.5  # off-diagonal row sums below this share of the diagonal leave Jacobi little to miss
)
_EVEN = 100  # the spread of a diagonal that a low-rank preconditioner can ignore


@pytree_dataclass
class NoPreconditioner(Updatable, Square):
    _size: int = static()
    _dtype: np.dtype = static()

    def _model(self) -> Any:
        return jax.ShapeDtypeStruct((self._size,), self._dtype)

    def _apply(self, v: jax.Array) -> jax.Array:
        return v

    def _updated(self, matrix: Matrix) -> "NoPreconditioner":
        return self

    def _has_drifted(self, matrix: Matrix, drift: Any) -> bool:
        return False

    def __repr__(self) -> str:
        return "none"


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
    suits_multigrid = n > _INVERTED_UP_TO and _suits_multigrid(matrix, matrix.diagonal())
    if n >= _MULTIGRID_FROM and suits_multigrid:
        return amg(matrix, updatable=updatable)
    if (band := ordering.band(matrix)).work > _CHEAP:
        if updatable and suits_multigrid:
            return amg(matrix, updatable=True)
        return fsai(matrix, updatable=updatable)
    if updatable and n > _INVERTED_UP_TO:
        # Each step then pays for a factorisation, which is counted in steps of Jacobi's CG.
        steps = band.work / (_OPERATIONS_PER_ENTRY * (matrix.nnz + _VECTOR_PASSES * n))
        is_dear = suits_multigrid and steps > _MULTIGRID_STEPS
        if _jacobi_converges(matrix, _MULTIGRID_STEPS if is_dear else steps):
            return jacobi(matrix)
        if is_dear:
            return amg(matrix, updatable=True)
    return of_band(square_matrix(A, None), matrix, band, True)


def _jacobi_converges(matrix: Any, steps: float) -> bool:
    """Whether a solve and its adjoint take at most that many steps between them."""
    b, cap = np.random.default_rng(0).normal(size=matrix.shape[0]), min(steps / 2, _LONGEST_TRIAL)
    scales = scipy.sparse.diags_array(matrix.diagonal().real.astype(float) ** -0.5)
    with np.errstate(all="ignore"):
        return (
            cap >= 1
            and scipy.sparse.linalg.cg(scales @ matrix @ scales, b, maxiter=int(cap))[1] == 0
        )


def suits_direct(A: SparseOperator) -> bool:
    """Whether an LU factor is cheap, for a matrix that is too large to invert as it is."""
    host = host_matrix(A, "auto", definite=False)
    return A.shape[0] > _INVERTED_UP_TO and ordering.band(host).work <= _CHEAP


def _left_by_trial(matrix: Any, M: Matrix) -> float:
    """The share of a residual that a few cycles of GMRES leave."""
    b = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    multiply = jax.jit(lambda M, v: M @ v)

    def product(v: np.ndarray) -> np.ndarray:
        return matrix @ np.asarray(multiply(M, v.astype(M.dtype)))

    with programs.outside_traces(), np.errstate(all="ignore"):
        AM = scipy.sparse.linalg.LinearOperator(matrix.shape, product, dtype=b.dtype)
        y, _ = scipy.sparse.linalg.gmres(AM, b, restart=_TRIAL_RESTART, maxiter=_TRIAL_CYCLES)
        return float(np.nan_to_num(np.linalg.norm(b - product(y)) / np.linalg.norm(b), nan=np.inf))


def _for_general(matrix: SparseOperator, updatable: bool) -> Preconditioner:
    """Without a strong diagonal a cheap preconditioner can do harm, so each is tried."""
    host = host_matrix(matrix, "auto", definite=False)
    suits_multigrid, band = _suits_multigrid(host, host.diagonal()), ordering.band(host)
    if band.work <= _CHEAP and not (suits_multigrid and host.shape[0] >= _MULTIGRID_FROM):
        return of_band(matrix, host, band, False)
    with programs.outside_traces():
        others: list[Any] = [NoPreconditioner(host.shape[0], precision.working_dtype(matrix.dtype))]
        if suits_multigrid:
            others += [amg(host, updatable=updatable, definite=False)]
        else:
            others += [jacobi(matrix, definite=False), block_jacobi(matrix, definite=False)]
    left = [_left_by_trial(host, M) for M in others]
    fits = needed_bytes(band, matrix.dtype, False) <= _BEARABLE_BYTES
    is_converging = min(left) <= (_CONVERGING if suits_multigrid else _CONVERGING**3)
    if not is_converging and band.work <= _BEARABLE and fits:
        return of_band(matrix, host, band, False)
    # Of two that reach the trial's tolerance, the later is the stronger.
    return others[len(left) - 1 - int(np.argmin(np.maximum(left, 1e-5)[::-1]))]


def _for_saddle_point(matrix: SparseOperator, updatable: bool, definite: Definite) -> Any:
    """Return `schur` if the matrix is a saddle point on which that converges, or else `None`."""
    host = host_matrix(matrix, "auto", definite=False)
    if host.shape[0] <= _INVERTED_UP_TO or (second := second_block(host)) is None:
        return None
    try:
        with programs.outside_traces():
            M: Any = schur(matrix, second, updatable=updatable, definite=definite)
    except ValueError:  # the first block is not definite
        return None
    return M if definite or _left_by_trial(host, M) <= _CONVERGING**2 else None


def _suits_multigrid(matrix: Any, diagonal: np.ndarray) -> bool:
    if matrix.dtype.kind != "f" or not importlib.util.find_spec("pyamg"):
        return False
    if (diagonal < 0).all():
        matrix, diagonal = -matrix, -diagonal
    return bool((diagonal > 0).all()) and _is_diffusion(matrix, diagonal)


def _split_suits_multigrid(A: Any) -> bool:
    """Each process judges its own rows, without their padding."""
    if is_traced(A) or not isinstance(A, ShardedSparseOperator):
        return False
    convert.square_shape("A", A)
    team, own = Team(A.sharding), A._own_rows()
    real = team.numbers(team.each(own)) < A.shape[0]
    suits = not real.any() or _suits_multigrid(own[real], team.diagonal(own)[real])
    return not team.largest(int(not suits))


def _for_any(A: Any, b: PyTree, updatable: bool, definite: Definite) -> Preconditioner:
    if isinstance(A, RowSharded):
        if not definite and A.shape[0] > _INVERTED_UP_TO and _split_suits_multigrid(A):
            return amg(A, updatable=updatable, definite=False)
        return jacobi(A, definite=definite)
    matrix = square_matrix(A, b)
    if not isinstance(matrix, Dense | SparseOperator) or is_traced(matrix):
        return jacobi(A, b, definite=definite)
    if definite and matrix.shape[0] <= _INVERTED_UP_TO:
        return block_jacobi(matrix, block_size=max(matrix.shape[0], 1), definite=definite)
    if isinstance(matrix, SparseOperator):
        if (M := _for_saddle_point(matrix, updatable, definite)) is not None:
            return M
        return (
            block_jacobi(matrix, definite=definite) if definite else _for_general(matrix, updatable)
        )
    if not definite and ordering.whole(matrix.shape[0]).work <= _CHEAP:
        return direct(matrix, definite=False)
    return jacobi(matrix, definite=definite)


def auto(
    A: Any, b: PyTree = None, *, updatable: bool = False, definite: Definite = True
) -> Preconditioner:
    """A preconditioner that suits the size and structure of `A`. Printing it shows the choice.

    It picks `direct` for a small or narrow matrix, `amg` for a large diffusion matrix if PyAMG is
    installed, `fsai` for other sparse matrices, `vecchia` for a kernel, `nystrom` for a large dense
    matrix, and `jacobi` where the diagonal dominates, is uneven in a large dense matrix, or is
    traced. A function counts as its sparse Jacobian or, if it has none, gets `nystrom`.

    Args:
        A: A square operator of any kind that `cg` takes.
        b: For a function, the tree at which its Jacobian is taken.
        updatable: Whether to allow `M.update(A)`. The choice is made once, for these entries.
        definite: False for `gmres` and `bicgstab`, or "absolute" for `minres`. Both give a saddle
            point `schur`. For another sparse matrix that is too wide for `direct`, False tries
            `amg`, `block_jacobi`, `jacobi` and none.

    Example:
        >>> import scipy.sparse, jaxcg
        >>> line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
        >>> jaxcg.precond.auto(scipy.sparse.kronsum(line, line))
        direct(50 blocks of 50)
    """
    checks.choice("updatable", updatable, (False, True))
    checks.choice("definite", definite, DEFINITE)
    A, linearisation = _with_entries(A, b, definite)
    if 0 in getattr(A, "shape", ()):
        M = jacobi(A)
    else:
        M = _chosen(A, b, updatable) if definite is True else _for_any(A, b, updatable, definite)
    # Whether an update is allowed must not depend on the choice.
    if not updatable:
        return fixed(M, "auto")
    return M if linearisation is None else with_plan(M, linearisation)


def _with_entries(A: Any, b: PyTree, definite: Definite) -> tuple[Any, Linearisation | None]:
    """Return a function's sparse Jacobian and its plan, or else A itself."""
    found = if_sparse(A, b)
    if found is None:
        return A, None
    # A mask leaves zeros on the diagonal, which only `nystrom` takes.
    diagonal = found[0].diagonal().real
    is_masked = (
        definite is True and not is_traced(diagonal) and np.asarray(diagonal).min(initial=1) == 0
    )
    return (A, None) if is_masked else found


def _chosen(A: Any, b: PyTree, updatable: bool) -> Preconditioner:
    if scipy.sparse.issparse(A):
        return _for_sparse(A, updatable)
    if isinstance(A, RowSharded):
        if A.shape[0] >= _MULTIGRID_FROM and _split_suits_multigrid(A):
            return amg(A, updatable=updatable)
        return jacobi(A) if is_traced(A) or updatable else fsai(A)
    if isinstance(A, KernelOperator) and A.others is None:
        points = jax.tree.map(programs.known_value, A.points)
        return pivoted_cholesky(A) if is_traced(points) else vecchia(A)
    matrix = square_matrix(A, b)
    if not isinstance(matrix, Dense | SparseOperator):
        return nystrom(A, b)
    if is_traced(matrix):
        return jacobi(matrix)
    if isinstance(matrix, SparseOperator):
        return _for_sparse(matrix, updatable)
    if matrix.shape[0] <= _INVERTED_UP_TO:
        return direct(matrix)
    with jax.ensure_compile_time_eval():
        diagonal = np.asarray(diagonal_of(matrix))
    require_positive(diagonal)
    return nystrom(matrix) if diagonal.max() < _EVEN * diagonal.min() else jacobi(matrix)
