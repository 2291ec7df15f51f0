"""What solves the last level: an exact factor, the diagonal, or the hierarchy of a whole copy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import precision, programs
from jaxcg._core.kernels import take
from jaxcg._core.kinds import named
from jaxcg._core.matrix import Matrix, Square
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse.operator import SparseOperator, laid_out
from jaxcg._sparse.pattern import Pattern, entry_rows
from jaxcg._sparse.places import Places
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.team import holding
from jaxcg.precond._band import cholesky, lu
from jaxcg.precond._band.ordering import Band
from jaxcg.precond._jacobi import Jacobi
from jaxcg.precond._multigrid.coarsening import Rows, Setting
from jaxcg.precond._multigrid.update import taken

Coarsest = tuple[Matrix, Any]  # the solve, and the places of the values that update it


@pytree_dataclass
@named("Bottom")
class Gathered(Square):
    """A split level that every device holds whole, with a preconditioner of its own."""

    inner: Any
    matrix: SparseOperator | None  # for an update
    sources: Array | None  # of its entries
    sharding: Any = static()

    def _model(self) -> Matrix:
        return self.inner

    def _apply(self, v: Array) -> Array:
        x = self.inner._multiply(padding.whole(v, self.sharding))
        return padding.placed(padding.whole(x, self.sharding), self.sharding)

    def _flipped(self) -> Matrix:
        return Gathered(self.inner._flipped(), None, None, self.sharding)


def gathered(
    setting: Setting, last: Rows, places: Places | None, finish: Callable[[Rows], Any]
) -> Coarsest:
    """`finish` makes the inner one. An empty row gets the largest diagonal entry, which keeps it
    out of the way."""
    team, A, n = setting.team, last.A, last.A.shape[1]
    numbers = team.numbers(team.each(A))
    rows, columns, values = map(team.joined, (numbers[entry_rows(A)], np.int64(A.indices), A.data))
    on_diagonal, empty = np.flatnonzero(rows == columns), np.setdiff1d(np.arange(n), rows)
    largest = on_diagonal[abs(values[on_diagonal]).argmax()]
    entries = np.concatenate([np.arange(len(rows)), np.full(len(empty), largest)])
    coordinates = tuple(np.concatenate([v, empty]).astype(np.int32) for v in (rows, columns))
    order = scipy.sparse.coo_array((entries, coordinates), (n, n)).tocsr()
    whole, modes = holding(values[order.data], order), np.empty((n, last.modes.shape[1]), A.dtype)
    modes[team.joined(numbers)] = team.joined(last.modes)
    matrix = sources = None
    if places is not None:
        pattern = Pattern(whole.shape, whole.indptr, whole.indices)
        matrix = laid_out(pattern, whole.data.astype(setting.working), halved=False)
        sources = team.joined(places.numbers.data)[order.data].astype(np.int32)
    inner = finish(Rows(whole, modes, last.size if n % last.size == 0 else 1))
    return Gathered(inner, matrix, sources, team.sharding), None


def factor(setting: Setting, A: Any, places: Places | None, band: Band) -> Coarsest:
    if setting.hermitian:
        eps = float(np.finfo(setting.working).eps)
        solve = cholesky.factorised(A, band, eps, setting.stored)
        return solve, places and band.blocks(places.numbers)
    sides = 1 if band.length == 1 else 3
    with programs.outside_traces():
        blocks = band.blocks(A, sides).astype(setting.stored)
        return _lu(*band.indices(), blocks), places and band.blocks(places.numbers, sides)


_lu = jax.jit(lu.factorised)


def diagonal(setting: Setting, A: Any, places: Places | None) -> Coarsest:
    """For a level that is too weakly coupled to coarsen, and so nearly diagonal."""
    inverse = _inverse(setting.team.diagonal(A), setting.hermitian)
    dtype = np.finfo(setting.stored).dtype if setting.hermitian else setting.stored
    return Jacobi(setting.team.vector(inverse.astype(dtype))), places and places.diagonal()


def _inverse(diagonal: Any, hermitian: bool) -> Any:
    xp, diagonal = diagonal.__array_namespace__(), diagonal.real if hermitian else diagonal
    is_sound = diagonal > 0 if hermitian else diagonal != 0
    return xp.where(is_sound, 1 / xp.where(is_sound, diagonal, 1), 0)


def updated(
    old: Any, places: Any, values: Array, sharding: Any, hermitian: bool
) -> tuple[Matrix, Array]:
    """Return the solve for these values, and false if it found them not to be definite."""
    new: Matrix
    if isinstance(old, cholesky.BandFactor):
        return cholesky.refactorised(old, take(values.ravel(), places))
    if isinstance(old, lu.BandLu):
        new = lu.factorised(old._order, old._places, take(values.ravel(), places))
    elif isinstance(old, Jacobi):
        new = Jacobi(
            precision.cast(_inverse(taken(sharding, values, places), hermitian), old.dtype)
        )
    else:
        matrix = old.matrix.with_values(take(padding.whole(values, sharding).ravel(), old.sources))
        new = dataclasses.replace(old, inner=old.inner._updated(matrix))
    return new, jnp.array(True)
