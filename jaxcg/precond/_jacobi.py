"""The Jacobi preconditioner."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array, lax

from jaxcg._core import checks, trees
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._operators import convert
from jaxcg._sparse.pattern import canonical_csr
from jaxcg.precond._base import (
    Preconditioner,
    for_operator,
    positive_count,
    require_positive,
    square_matrix,
)
from jaxcg.precond._update import Updatable

_PROBES_AT_ONCE = 32


@pytree_dataclass
class Jacobi(Updatable, Factored):
    _inverse_diagonal: Array
    _probes: int | None = static(default=None)

    def _model(self) -> Array:
        return self._inverse_diagonal

    def _apply(self, v: Array) -> Array:
        return trees.cast(self._inverse_diagonal, v.dtype) * v

    def _root(self, v: Array) -> Array:
        return trees.cast(jnp.sqrt(jnp.abs(self._inverse_diagonal)), v.dtype) * v

    def _logdet(self) -> Array:
        return jnp.log(self._inverse_diagonal).sum()

    def _updated(self, matrix: Matrix) -> "Jacobi":
        return Jacobi(_inverse(diagonal_of(matrix, self._probes)), self._probes)

    def __repr__(self) -> str:
        return "jacobi"


@functools.partial(jax.jit, static_argnums=1)
def _probed_diagonal(matrix: Matrix, probes: int) -> Array:
    """Probe k has random signs at the entries k, k + probes, and so on."""
    n, dtype = matrix.shape[0], matrix.dtype
    signs = trees.cast(jax.random.rademacher(jax.random.key(0), (n,)), dtype)
    classes, length = jnp.arange(n) % probes, -(-n // probes)

    def probe(k: Array) -> Array:
        found = jnp.real(signs * (matrix @ jnp.where(classes == k, signs, 0)))
        return jnp.take(found, k + probes * jnp.arange(length), mode="clip")

    diagonal = lax.map(probe, jnp.arange(probes), batch_size=_PROBES_AT_ONCE).T.ravel()[:n]
    # An estimate can be negative where the entry is not.
    return diagonal if probes == n else jnp.where(diagonal > 0, diagonal, diagonal.mean())


def diagonal_of(matrix: Any, probes: int | None = None) -> Array:
    """The real diagonal, in at least single precision."""
    if hasattr(matrix, "diagonal"):
        diagonal = jnp.real(checks.array("A", matrix.diagonal()))
    else:
        diagonal = _probed_diagonal(matrix, min(probes or matrix.shape[0], matrix.shape[0]))
    return trees.cast(diagonal, trees.working_dtype(checks.floating(diagonal.dtype)))


@jax.jit
def _inverse(diagonal: Array) -> Array:
    # Minus the identity is certain to be caught, which one negative entry is not.
    return jnp.where(
        ((diagonal > 0) & jnp.isfinite(diagonal)).all(), trees.quotient(1, diagonal), -1
    )


def from_diagonal(diagonal: Array, probes: int | None = None) -> Jacobi:
    require_positive(diagonal)
    return Jacobi(_inverse(diagonal), probes)


def jacobi(A: Any, b: PyTree = None, *, probes: int | None = None) -> Preconditioner:
    """The inverse of the diagonal of `A`. It evens out badly scaled unknowns.

    It can be built inside `jit`. A diagonal entry that is not positive raises `ValueError`; if the
    entries are traced it cannot, and the solve ends with `BAD_PRECONDITIONER`.

    Args:
        A: A square operator of any kind that `cg` takes.
        b: For a function, a tree that it acts on.
        probes: For a function, the products to spend on its diagonal. By default one for each
            unknown, which is exact. Fewer are exact too if no two unknowns a multiple of `probes`
            apart are coupled, as in a narrower band, and otherwise give an estimate.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.diag(jnp.array([1.0, 1e2, 1e4]))
        >>> int(jaxcg.cg(A, jnp.ones(3), M=jaxcg.precond.jacobi(A))[1].iterations)
        1
    """
    probes = None if probes is None else positive_count("probes", probes)
    # A SciPy matrix gives its diagonal without being laid out.
    matrix = canonical_csr(A) if scipy.sparse.issparse(A) else square_matrix(A, b)
    convert.square_shape("A", matrix)
    return for_operator(from_diagonal(diagonal_of(matrix, probes), probes), matrix, A)
