"""Preconditioners for a positive semidefinite matrix of low numerical rank, plus a ridge."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, trees
from jaxcg._core.flat import matmul
from jaxcg._core.matrix import Dense, Factored, Matrix
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._sparse.sharded import padding
from jaxcg.precond._base import (
    Preconditioner,
    for_operator,
    require_positive,
    square_matrix,
    unit_vector,
)
from jaxcg.precond._jacobi import diagonal_of
from jaxcg.precond._update import Updatable

_NOISE = 32  # roundings of the largest eigenvalue, below which nothing is trusted


@pytree_dataclass
class LowRank(Updatable, Factored):
    """The inverse on the captured eigenvectors, and that of the lowest of them on the rest."""

    _vectors: Array
    _shares: Array  # level / eigenvalue
    _level: Array
    _name: str = static()
    _ridge: Array | None = None
    _sketch: Array | None = None  # the data of its key

    def _model(self) -> Array:
        return self._vectors

    def _reduced(self, v: Array, reductions: Array) -> Array:
        U = trees.cast(self._vectors, v.dtype)
        return v - matmul(U, trees.cast(reductions, v.dtype) * matmul(v.conj(), U).conj())

    def _apply(self, v: Array) -> Array:
        return trees.scale(1 / self._level, self._reduced(v, 1 - self._shares))

    def _root(self, v: Array) -> Array:
        return trees.scale(lax.rsqrt(self._level), self._reduced(v, 1 - jnp.sqrt(self._shares)))

    def _logdet(self) -> Array:
        return jnp.log(self._shares).sum() - len(self._vectors) * jnp.log(self._level)

    def _updated(self, matrix: Matrix, ridge: Any = None, diagonal: Any = None) -> "LowRank":
        if ridge is None and self._ridge is None:
            raise TypeError(
                "`update` needs `ridge=`, as this preconditioner was stored without it."
            )
        given = self._ridge if ridge is None else ridge
        matrix, rank, ridge = _checked("update", matrix, None, self._vectors.shape[1], given)
        if self._name.startswith("nystrom"):
            new = _nystrom(
                matrix, rank, ridge, _key_data(None) if self._sketch is None else self._sketch
            )
        else:
            new = _pivoted_cholesky(matrix, rank, ridge, _diagonal(matrix, diagonal, ridge.dtype))
        return dataclasses.replace(new, _ridge=None, _sketch=None) if self._ridge is None else new

    def __repr__(self) -> str:
        return self._name


def _from_factor(factor: Array, size: Array, ridge: Array, name: str) -> LowRank:
    """For size · factor factorᴴ + ridge I."""
    Q, R = jnp.linalg.qr(factor)
    values, rotation = jnp.linalg.eigh(matmul(R, R.conj().T))
    values = size * jnp.maximum(values, 0) + ridge
    # The product subtracts nearly equal vectors, so too low a level would make it indefinite.
    level = jnp.maximum(values[0], _NOISE * trees.epsilon(factor) * values[-1])
    level = jnp.where(level == 0, 1, level)
    shares = level / jnp.maximum(values, level)
    return LowRank(matmul(Q, rotation), shares, level, f"{name}(rank={factor.shape[1]})", ridge)


@functools.partial(jax.jit, static_argnums=1)
def _nystrom(matrix: Matrix, rank: int, ridge: Array, key: Array) -> LowRank:
    dtype = trees.working_dtype(matrix.dtype)
    sketch = jax.random.normal(
        jax.random.wrap_key_data(key, impl="threefry2x32"), (matrix.shape[0], rank), dtype
    )
    if 4 * rank > len(sketch):  # a taller one is well conditioned as it is
        sketch, _ = jnp.linalg.qr(sketch)
    images, size = trees.normalised(matrix @ sketch)
    values, vectors = jnp.linalg.eigh(matmul(sketch.conj().T, images))
    kept = values > _NOISE * trees.epsilon(images) * jnp.abs(values).max()
    weights = trees.cast(jnp.where(kept, trees.inverse_root(values), 0), dtype)
    M = _from_factor(matmul(images, vectors * weights[None]), size, ridge, "nystrom")
    return dataclasses.replace(M, _sketch=key)


@functools.partial(jax.jit, static_argnums=1)
def _pivoted_cholesky(matrix: Matrix, rank: int, ridge: Array, diagonal: Array) -> LowRank:
    dtype, (diagonal, size) = trees.working_dtype(matrix.dtype), trees.normalised(diagonal)
    floor = _NOISE * trees.epsilon(diagonal) * diagonal.max()

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, remaining = carry
        pivot = jnp.argmax(remaining)
        if isinstance(matrix, Dense):
            column = trees.cast(matrix.entries[pivot].conj(), dtype)
        else:
            column = matrix @ unit_vector(pivot, matrix)
        column = trees.scale(1 / size, column) - matmul(rows[:, pivot].conj(), rows)
        row = trees.scale(
            jnp.where(remaining[pivot] > floor, trees.inverse_root(remaining[pivot]), 0), column
        )
        return rows.at[k].set(row), (remaining - jnp.abs(row) ** 2).at[pivot].set(0)

    rows, _ = lax.fori_loop(0, rank, eliminate, (jnp.zeros((rank, len(diagonal)), dtype), diagonal))
    return _from_factor(rows.T, size, ridge, "pivoted_cholesky")


def _checked(name: str, A: Any, b: PyTree, rank: Any, ridge: Any) -> tuple[Matrix, int, Array]:
    padding.refuse(name, A, b)
    matrix = square_matrix(A, b)
    ridge = checks.tolerance(
        "ridge", ridge, trees.scalar_dtype(jax.ShapeDtypeStruct((), matrix.dtype))
    )
    return (
        matrix,
        min(checks.positive_count("rank", rank), matrix.shape[0]),
        lax.stop_gradient(ridge),
    )


def _key_data(key: Array | None) -> Array:
    """Plain numbers, which every way of storing takes."""
    key = jax.random.key(0) if key is None else checks.key(key)
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def _diagonal(matrix: Matrix, given: Any, dtype: np.dtype) -> Array:
    entries = diagonal_of(matrix) if given is None else jnp.real(checks.array("diagonal", given))
    if entries.shape != matrix.shape[:1]:
        raise ValueError(f"`diagonal` must have shape {matrix.shape[:1]}; got {entries.shape}.")
    return lax.stop_gradient(trees.cast(entries, dtype))


def nystrom(
    A: Any, b: PyTree = None, *, rank: int = 100, ridge: Any = 0.0, key: Array | None = None
) -> Preconditioner:
    """A preconditioner for `A + ridge I` from a random sketch (Frangella, Tropp and Udell, 2023).

    It suits kernel, Gauss–Newton and Fisher matrices, whose eigenvalues fall quickly. It needs only
    `rank` products, and can be built inside `jit`.

    Args:
        A: A positive semidefinite operator of any kind that `cg` takes, best without its ridge.
        b: For a function, a tree that it acts on.
        rank: Best near the number of eigenvalues above the ridge. More does no harm.
        ridge: The multiple of the identity that the system adds to `A`. It may be traced.
        key: For the sketch. A fixed one by default.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> t = jnp.linspace(0, 1, 300)
        >>> K = jnp.exp(-50 * (t[:, None] - t) ** 2)
        >>> M = jaxcg.precond.nystrom(K, rank=30, ridge=0.1)
        >>> int(jaxcg.cg(lambda v: K @ v + 0.1 * v, t, M=M, rtol=1e-4)[1].iterations) <= 3
        True
    """
    matrix, rank, ridge = _checked("nystrom", A, b, rank, ridge)
    return for_operator(_nystrom(matrix, rank, ridge, _key_data(key)), matrix, A)


def pivoted_cholesky(
    A: Any, b: PyTree = None, *, rank: int = 100, ridge: Any = 0.0, diagonal: Any = None
) -> Preconditioner:
    """A preconditioner for `A + ridge I` from `rank` columns of `A`, chosen by their diagonal.

    It reads only those columns of a dense matrix, is not random, and can be built inside `jit`.

    Args:
        A, b, rank, ridge: As for `nystrom`.
        diagonal: That of `A`, with the leaves of `b` flattened. It saves a function one product for
            each unknown.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> jaxcg.precond.pivoted_cholesky(jnp.ones((50, 50)), rank=5, ridge=0.1)
        pivoted_cholesky(rank=5)
    """
    matrix, rank, ridge = _checked("pivoted_cholesky", A, b, rank, ridge)
    entries = _diagonal(matrix, diagonal, ridge.dtype)
    if not trees.is_traced(entries):
        # A semidefinite matrix may have zeros there.
        require_positive(np.where(np.asarray(entries) == 0, 1, entries))
    return for_operator(_pivoted_cholesky(matrix, rank, ridge, entries), matrix, A)
