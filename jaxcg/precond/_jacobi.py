"""The Jacobi preconditioner."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array, lax

from jaxcg._core import checks, devices, division, draws, loops, precision
from jaxcg._core.matrix import Dense, Factored, Matrix
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._operators import convert
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.pattern import canonical_csr
from jaxcg.precond._base import (
    DEFINITE,
    Definite,
    Preconditioner,
    for_operator,
    readable,
    require_positive,
    square_matrix,
)
from jaxcg.precond._drift import moved
from jaxcg.precond._update import Updatable

_PROBES_AT_ONCE = 32


@pytree_dataclass
class Jacobi(Updatable, Factored):
    _inverse_diagonal: Array
    _probes: int | None = static(default=None)
    _definite: Definite = static(default=True)

    def _model(self) -> Array:
        return self._inverse_diagonal

    def _apply(self, v: Array) -> Array:
        return precision.cast(self._inverse_diagonal, v.dtype) * v

    def _root(self, v: Array) -> Array:
        return precision.cast(jnp.sqrt(jnp.abs(self._inverse_diagonal)), v.dtype) * v

    def _logdet(self) -> Array:
        return jnp.log(self._inverse_diagonal).sum()

    def _without_plan(self, A: Any, b: PyTree) -> Matrix:
        return _to_read(square_matrix(A, b), b, self._probes)

    def _updated(self, matrix: Matrix) -> "Jacobi":
        if self._definite is not True:
            return _without_demand(matrix, self._probes, self._definite)
        return Jacobi(_inverse(diagonal_of(matrix, self._probes)), self._probes)

    def _has_drifted(self, matrix: Matrix, drift: Any) -> Array:
        return moved(self._renewed(matrix)._inverse_diagonal, self._inverse_diagonal, drift)

    def _has_failed(self) -> Any:
        return self._definite is True and (self._inverse_diagonal < 0).any()

    def _flipped(self) -> "Jacobi":
        return dataclasses.replace(self, _inverse_diagonal=self._inverse_diagonal.conj())

    def __repr__(self) -> str:
        return "jacobi"


@functools.partial(jax.jit, static_argnums=(1, 2))
def _probed_diagonal(matrix: Matrix, probes: int, positive: bool) -> Array:
    """Probe k has random signs at the entries k, k + probes, and so on."""
    n, dtype = matrix.shape[0], matrix.dtype
    signs = draws.random_signs(jax.random.key(0), (n,), dtype)
    classes, length = jnp.arange(n) % probes, -(-n // probes)

    def probe(k: Array) -> Array:
        found = signs * (matrix @ jnp.where(classes == k, signs, 0))
        return jnp.take(found, k + probes * jnp.arange(length), mode="clip")

    diagonal = lax.map(probe, jnp.arange(probes), batch_size=_PROBES_AT_ONCE).T.ravel()[:n]
    if probes == n or not positive:
        return diagonal
    # An estimate can be negative where the entry is not.
    return jnp.where(diagonal.real > 0, diagonal, diagonal.mean())


def diagonal_of(matrix: Any, probes: int | None = None, positive: bool = True) -> Array:
    """In at least single precision. It is made real if it should be `positive`."""
    if hasattr(matrix, "diagonal"):
        diagonal = checks.array("A", matrix.diagonal())
    else:
        diagonal = _probed_diagonal(
            matrix, min(probes or matrix.shape[0], matrix.shape[0]), positive
        )
    diagonal = jnp.real(diagonal) if positive else diagonal
    return precision.cast(diagonal, precision.working_dtype(checks.floating(diagonal.dtype)))


@jax.jit
def _inverse(diagonal: Array) -> Array:
    # Minus the identity is certain to be caught, which one negative entry is not.
    return jnp.where(
        ((diagonal > 0) & jnp.isfinite(diagonal)).all(), division.quotient(1, diagonal), -1
    )


def sizes_of(matrix: Any, diagonal: Array) -> Array:
    """The diagonal's magnitudes. For a zero, as in a saddle point, that of the Schur complement if
    the entries can be read, and otherwise the mean."""
    sizes = jnp.abs(diagonal)

    def filled() -> Array:
        weights, schur = division.quotient(1, sizes), 0 * sizes
        if isinstance(matrix, Dense):
            entries = precision.cast(jnp.abs(matrix.entries), sizes.dtype)
            schur = (entries * (entries * devices.with_spec(weights)[None])).sum(axis=1)
        elif isinstance(matrix, SparseOperator):
            rows, columns, values = matrix._coordinates()
            entries = precision.cast(jnp.abs(values), sizes.dtype)
            schur = schur.at[rows].add(entries * (entries * weights[columns]), mode="drop")
        usual = jnp.where(
            sizes.any(),
            sizes.sum() / precision.cast(jnp.maximum((sizes != 0).sum(), 1), sizes.dtype),
            1,
        )
        return devices.place_like(
            jnp.where(sizes != 0, sizes, jnp.where(schur > 0, schur, usual)), sizes
        )

    return loops.cond((sizes == 0).any(), filled, lambda: sizes)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _without_demand(matrix: Matrix, probes: int | None, definite: Definite) -> Jacobi:
    diagonal = diagonal_of(matrix, probes, positive=False)
    sizes = sizes_of(matrix, diagonal)
    entries = (
        sizes
        if definite
        else jnp.where(diagonal == 0, precision.cast(sizes, diagonal.dtype), diagonal)
    )
    return Jacobi(1 / entries, probes, definite)


def _to_read(matrix: Any, b: PyTree, probes: int | None) -> Any:
    return readable(matrix, b) if probes is None else matrix


def from_diagonal(diagonal: Array, probes: int | None = None) -> Jacobi:
    require_positive(diagonal)
    return Jacobi(_inverse(diagonal), probes)


def jacobi(
    A: Any, b: PyTree = None, *, probes: int | None = None, definite: Definite = True
) -> Preconditioner:
    """The inverse of the diagonal of `A`. It evens out badly scaled unknowns.

    It can be built inside `jit`. A diagonal entry that is not positive raises `ValueError`; if the
    entries are traced it cannot, and the solve ends with `BAD_PRECONDITIONER`.

    Args:
        A: A square operator of any kind that `cg` takes.
        b: For a function, a tree that it acts on.
        probes: For a function, the products to spend on its diagonal. By default it is exact, by
            one for each colour of a sparse Jacobian, or else for each unknown. A given number is
            exact if no two unknowns a multiple of it apart are coupled, as in a narrower band, and
            otherwise gives an estimate.
        definite: False takes any diagonal, for `gmres` and `bicgstab`. "absolute" takes its
            magnitudes, which gives `minres` the positive definite `M` that it needs. Both replace a
            zero, as in a saddle point, by an estimate of the Schur complement.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.diag(jnp.array([1.0, 1e2, 1e4]))
        >>> int(jaxcg.cg(A, jnp.ones(3), M=jaxcg.precond.jacobi(A))[1].iterations)
        1
    """
    probes = None if probes is None else checks.positive_count("probes", probes)
    checks.choice("definite", definite, DEFINITE)
    if definite is not True:
        matrix = square_matrix(A, b)
        return for_operator(
            _without_demand(_to_read(matrix, b, probes), probes, definite), matrix, A
        )
    # A SciPy matrix gives its diagonal without being laid out.
    matrix = canonical_csr(A) if scipy.sparse.issparse(A) else square_matrix(A, b)
    convert.square_shape("A", matrix)
    diagonal = diagonal_of(_to_read(matrix, b, probes), probes)
    return for_operator(from_diagonal(diagonal, probes), matrix, A)
