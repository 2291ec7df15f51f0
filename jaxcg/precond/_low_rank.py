"""Preconditioners for a positive semidefinite matrix of low numerical rank, plus a ridge."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, division, draws, gram, powers, precision, trees
from jaxcg._core.flat import adjoint_times, matmul
from jaxcg._core.matrix import Dense, Factored, Matrix
from jaxcg._core.primitives import by_spread
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._operators.flattened import split_like_rows, without_padding
from jaxcg._operators.kernel import KernelOperator
from jaxcg._sparse.sharded.padding import RowSharded, padded, rounded_up
from jaxcg.precond._base import Preconditioner, for_operator, require_positive, square_matrix
from jaxcg.precond._drift import moved, probe, probe_moved
from jaxcg.precond._jacobi import diagonal_of, jacobi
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
    _probe: Array | None = None  # of the matrix that it was computed from

    def _model(self) -> Array:
        return self._vectors

    def _example(self) -> Array:
        return jnp.zeros_like(self._vectors[:, 0])

    def _reduced(self, v: Array, reductions: Array) -> Array:
        U = precision.cast(self._vectors, v.dtype)
        return v - matmul(U, precision.cast(reductions, v.dtype) * adjoint_times(U, v))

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
        matrix, rank, ridge = _checked(matrix, None, self._vectors.shape[1], given)
        if self._name.startswith("nystrom"):
            sketch = _key_data(None) if self._sketch is None else self._sketch
            new = _nystrom(matrix, rank, ridge, sketch)
        else:
            new = _pivoted_cholesky(matrix, rank, ridge, _diagonal(matrix, diagonal, ridge.dtype))
        # What an earlier release did not store stays out, to keep the tree structure.
        absent = (name for name in ("_ridge", "_sketch", "_probe") if getattr(self, name) is None)
        return dataclasses.replace(new, **dict.fromkeys(absent))

    def _has_drifted(
        self, matrix: Matrix, drift: Any, ridge: Any = None, diagonal: Any = None
    ) -> Any:
        if self._probe is None or self._ridge is None:
            return True
        ridge = _checked(matrix, None, 1, self._ridge if ridge is None else ridge)[2]
        ridge_moved = moved(precision.cast(self._ridge, ridge.dtype), ridge, drift)
        return ridge_moved | probe_moved(self._probe, probe(matrix), drift)

    def _has_failed(self) -> Array:
        return ~jnp.isfinite(self._level)

    def __repr__(self) -> str:
        return self._name


def _factorised(is_spread: bool, columns: Array) -> Sequence[Array]:
    """Q R. A QR routine would gather split rows, so they go through their Gram matrix, twice."""
    if not is_spread:
        return tuple(jnp.linalg.qr(columns))
    Q = columns
    for floor in (4 * len(columns.T) ** 0.5 * precision.epsilon(columns), 0.01):
        Q = matmul(Q, gram.spectrum(adjoint_times(Q, Q)).whitening(floor))
    return Q, adjoint_times(Q, columns)


def _from_factor(factor: Array, size: Array, ridge: Array, name: str) -> LowRank:
    """For size · factor factorᴴ + ridge I."""
    Q, R = by_spread(_factorised, factor)
    values, rotation = jnp.linalg.eigh(matmul(R, R.conj().T))
    values = size * jnp.maximum(values, 0) + ridge
    # The product subtracts nearly equal vectors, so too low a level would make it indefinite.
    level = jnp.maximum(values[0], _NOISE * precision.epsilon(factor) * values[-1])
    level = jnp.where(level == 0, 1, level)
    shares = level / jnp.maximum(values, level)
    return LowRank(matmul(Q, rotation), shares, level, f"{name}(rank={factor.shape[1]})", ridge)


def _sketched(matrix: Matrix, rank: int, key: Array) -> tuple[Array, Array, Array]:
    """A Ω over a power of two, that power, and Ωᴴ times the first, for a random Ω."""
    n, dtype = matrix.shape[0], precision.working_dtype(matrix.dtype)
    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), rank)

    def sketch(keys: Array) -> Array:
        columns = jax.vmap(lambda key: draws.normal(key, (n,), dtype), out_axes=1)(keys)
        return without_padding(matrix, columns)

    if not devices.is_spread(matrix):
        # A taller one is well conditioned as it is.
        whole = jnp.linalg.qr(sketch(keys))[0] if 4 * rank > n else sketch(keys)
        images, size = powers.normalised(matrix @ whole)
        return images, size, adjoint_times(whole, images)
    # A product may gather its columns, so it gets no more of them than one device's share.
    mesh = devices.mesh_of(matrix) or jax.sharding.get_abstract_mesh()
    width = -(-rank // mesh.size)
    batches = keys[np.arange(-(-rank // width) * width) % rank].reshape(-1, width)
    images = lax.map(lambda keys: split_like_rows(matrix, matrix @ sketch(keys)), batches)
    images, size = powers.normalised(lax.collapse(images.swapaxes(0, 1), 1)[:, :rank])
    core = lax.map(lambda keys: adjoint_times(sketch(keys), images), batches)
    return images, size, lax.collapse(core, 0, 2)[:rank]


@functools.partial(jax.jit, static_argnums=1)
def _nystrom(matrix: Matrix, rank: int, ridge: Array, key: Array) -> LowRank:
    images, size, core = _sketched(matrix, rank, key)
    values, vectors = jnp.linalg.eigh(core)
    kept = values > _NOISE * precision.epsilon(images) * jnp.abs(values).max()
    weights = precision.cast(jnp.where(kept, division.inverse_root(values), 0), core.dtype)
    M = _from_factor(matmul(images, vectors * weights[None]), size, ridge, "nystrom")
    return dataclasses.replace(M, _sketch=key, _probe=probe(matrix))


def _hermitian_column(is_spread: bool, entries: Array, index: Array) -> list[Array]:
    """A row is quicker to read, unless it lies on one device of many."""
    return [entries[:, index] if is_spread else entries[index].conj()]


def _conjugate_column(is_spread: bool, rows: Array, index: Array, hot: Array) -> list[Array]:
    return [adjoint_times(rows.T, hot) if is_spread else rows[:, index].conj()]


def partial_cholesky(matrix: Matrix, rank: int, diagonal: Array) -> tuple[Array, Array]:
    """Return the transpose of the factor for the matrix over a power of two, and that power."""
    dtype, (diagonal, size) = (
        precision.working_dtype(matrix.dtype),
        powers.normalised(without_padding(matrix, diagonal)),
    )
    floor = _NOISE * precision.epsilon(diagonal) * diagonal.max()
    numbers = split_like_rows(matrix, lax.iota(np.int32, len(diagonal)))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, remaining = carry
        largest = remaining.max()
        pivot = jnp.where(remaining == largest, numbers, len(numbers) - 1).min()
        hot = precision.cast(numbers == pivot, dtype)
        if isinstance(matrix, KernelOperator):
            column = matrix._entries(pivot[None], numbers)[0].conj()
        elif not isinstance(matrix, Dense):
            column = split_like_rows(matrix, matrix @ hot)
        else:
            column = precision.cast(by_spread(_hermitian_column, matrix.entries, pivot)[0], dtype)
        (earlier,) = by_spread(_conjugate_column, rows, pivot, hot)
        column = trees.scale(1 / size, column) - matmul(earlier, rows)
        row = trees.scale(jnp.where(largest > floor, division.inverse_root(largest), 0), column)
        remaining = jnp.where(numbers == pivot, 0, remaining - jnp.abs(row) ** 2)
        return lax.dynamic_update_index_in_dim(rows, row, k, 0), remaining

    none = split_like_rows(matrix, jnp.zeros((rank, len(diagonal)), dtype), axis=1)
    first = devices.vary((none, diagonal), devices.varying((matrix, diagonal)))
    return lax.fori_loop(0, rank, eliminate, first)[0], size


@functools.partial(jax.jit, static_argnums=1)
def _pivoted_cholesky(matrix: Matrix, rank: int, ridge: Array, diagonal: Array) -> LowRank:
    rows, size = partial_cholesky(matrix, rank, diagonal)
    M = _from_factor(rows.T, size, ridge, "pivoted_cholesky")
    return dataclasses.replace(M, _probe=probe(matrix))


def _checked(A: Any, b: PyTree, rank: Any, ridge: Any) -> tuple[Matrix, int, Array]:
    matrix = square_matrix(A, b)
    ridge = checks.tolerance(
        "ridge", ridge, precision.scalar_dtype(jax.ShapeDtypeStruct((), matrix.dtype))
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
    if (
        isinstance(matrix, RowSharded)
        and entries.ndim == 1
        and rounded_up(len(entries), matrix.sharding) == matrix.shape[0]
    ):
        entries = padded(entries, matrix.shape[0], matrix.sharding)
    if entries.shape != matrix.shape[:1]:
        raise ValueError(f"`diagonal` must have shape {matrix.shape[:1]}; got {entries.shape}.")
    return lax.stop_gradient(precision.cast(entries, dtype))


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
    matrix, rank, ridge = _checked(A, b, rank, ridge)
    if not rank:
        return jacobi(A, b)
    with devices.on_mesh_of(matrix):
        return for_operator(_nystrom(matrix, rank, ridge, _key_data(key)), matrix, A)


def pivoted_cholesky(
    A: Any, b: PyTree = None, *, rank: int = 100, ridge: Any = 0.0, diagonal: Any = None
) -> Preconditioner:
    """A preconditioner for `A + ridge I` from `rank` columns of `A`, chosen by their diagonal.

    It reads only those columns of a dense matrix or a kernel, and can be built inside `jit`.

    Args:
        A, b, rank, ridge: As for `nystrom`.
        diagonal: That of `A`, with the leaves of `b` flattened. It saves a function one product for
            each unknown.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> jaxcg.precond.pivoted_cholesky(jnp.ones((50, 50)), rank=5, ridge=0.1)
        pivoted_cholesky(rank=5)
    """
    matrix, rank, ridge = _checked(A, b, rank, ridge)
    if not rank:
        return jacobi(A, b)
    entries = _diagonal(matrix, diagonal, ridge.dtype)
    if not is_traced(entries) and entries.is_fully_addressable:
        # A semidefinite matrix may have zeros there.
        require_positive(np.where(np.asarray(entries) == 0, 1, entries))
    with devices.on_mesh_of(matrix):
        return for_operator(_pivoted_cholesky(matrix, rank, ridge, entries), matrix, A)
