"""The block Jacobi preconditioner."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import checks, devices, precision
from jaxcg._core.flat import matmul
from jaxcg._core.matrix import Dense, Factored, Matrix, Square
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._operators.kernel import KernelOperator
from jaxcg._sparse.operator import SparseOperator
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.device_rows import Part
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg.precond._base import (
    DEFINITE,
    Definite,
    Preconditioner,
    for_operator,
    readable,
    require_positive,
    square_matrix,
    unit_vector,
)
from jaxcg.precond._drift import moved
from jaxcg.precond._jacobi import sizes_of
from jaxcg.precond._update import Updatable


def _times(blocks: Array, v: Array) -> Array:
    count, size, _ = blocks.shape
    columns = jnp.pad(v, (0, count * size - len(v))).reshape(count, size, 1)
    return matmul(precision.cast(blocks, v.dtype), columns).ravel()[: len(v)]


class _Blocks(Updatable):
    _inverses: Array

    def _without_plan(self, A: Any, b: PyTree) -> Matrix:
        return readable(square_matrix(A, b), b)

    def _has_drifted(self, matrix: Matrix, drift: Any) -> Array:
        """By the inverses themselves, each entry against the largest in its row."""
        new = self._renewed(matrix)._inverses
        return moved(new, self._inverses, drift, abs(new).max(axis=-1, keepdims=True))

    def _has_failed(self) -> Any:
        return not isinstance(self, AnyBlocks) and (self._inverses[:, 0, 0].real < 0).any()


@pytree_dataclass
class BlockJacobi(_Blocks, Factored):
    _inverses: Array
    _roots: Array  # lower triangular; each inverse is rootᴴ root
    _rows: int = static()

    def _model(self) -> Any:
        return jax.ShapeDtypeStruct((self._rows,), self._inverses.dtype)

    def _apply(self, v: Array) -> Array:
        return _times(self._inverses, devices.with_spec(v))

    def _root(self, v: Array) -> Array:
        return _times(self._roots.conj().mT, v)

    def _root_adjoint(self, v: Array) -> Array:
        return _times(self._roots, v)

    def _logdet(self) -> Array:
        diagonal = jnp.diagonal(self._roots, axis1=1, axis2=2).real.ravel()
        return 2 * jnp.log(diagonal[: self._rows]).sum()

    def _updated(self, matrix: Matrix) -> "BlockJacobi":
        inverses, roots, _, _ = _inverses(matrix, self._rows, self._inverses.shape[-1])
        return BlockJacobi(inverses, roots, self._rows)

    def __repr__(self) -> str:
        return _name(self._inverses, self._rows)


@pytree_dataclass
class _ByDevice(_Blocks, Square):
    """Each device's own blocks, which do not reach across to the next device."""

    _inverses: Array
    _sharding: Any = static()
    _size: int = static()

    def _model(self) -> Any:
        return jax.ShapeDtypeStruct((self._size,), self._inverses.dtype)

    def _apply(self, v: Array) -> Array:
        return padding.by_device(self._sharding, _times, self._inverses, v)

    def _updated(self, matrix: Any) -> "_ByDevice":
        inverses = _inverses_by_device(matrix, matrix._rows_each, self._inverses.shape[-1])[0]
        return _ByDevice(inverses, self._sharding, self._size)

    def __repr__(self) -> str:
        return "block_jacobi, by device"


@pytree_dataclass
class AnyBlocks(_Blocks, Square):
    """For a matrix that need not be definite. With a sharding, each device has its own."""

    _inverses: Array
    _sharding: Any = static()
    _size: int = static()
    _definite: Definite = static()

    def _model(self) -> Any:
        return jax.ShapeDtypeStruct((self._size,), self._inverses.dtype)

    def _apply(self, v: Array) -> Array:
        if self._sharding is None:
            return _times(self._inverses, devices.with_spec(v))
        return padding.by_device(self._sharding, _times, self._inverses, v)

    def _updated(self, matrix: Matrix) -> "AnyBlocks":
        return _without_demand(matrix, self._inverses.shape[-1], self._definite)

    def _flipped(self) -> "AnyBlocks":
        return dataclasses.replace(self, _inverses=self._inverses.conj().mT)

    def __repr__(self) -> str:
        return _name(self._inverses, self._size)


def _name(inverses: Array, rows: int) -> str:
    size = jnp.shape(inverses)[-1:]
    return (
        "exact inverse"
        if size == (rows,)
        else f"block_jacobi(block_size={size[0] if size else '?'})"
    )


def _blocks(matrix: Matrix | Part, n: int, size: int) -> Array:
    """The diagonal blocks, the last one filled up with the identity."""
    dtype = precision.working_dtype(matrix.dtype)
    indices = jnp.arange(-(-n // size) * size).reshape(-1, size)
    if isinstance(matrix, SparseOperator | Part):
        rows, columns, values = matrix._coordinates()
        values = jnp.where(rows // size == columns // size, precision.cast(values, dtype), 0)
        blocks = jnp.zeros((len(indices), size, size), dtype)
        blocks = blocks.at[rows // size, rows % size, columns % size].add(values, mode="drop")
    elif isinstance(matrix, Dense):
        places = matrix.entries.at[indices[:, :, None], indices[:, None, :]]
        blocks = places.get(mode="clip", out_sharding=devices.sharding_for([matrix.entries]))
    elif isinstance(matrix, KernelOperator):
        blocks = jax.vmap(matrix._entries)(*[jnp.minimum(indices, n - 1)] * 2)
    else:

        def probe(members: Array) -> Array:
            columns = matrix @ jax.vmap(unit_vector, (0, None), 1)(members, matrix)
            return jnp.take(columns, members, axis=0, mode="clip")

        blocks = lax.map(probe, indices)
    real = (indices < n)[:, :, None] & (indices < n)[:, None, :]
    return jnp.where(real, precision.cast(blocks, dtype), jnp.eye(size, dtype=dtype)[None])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _inverses(matrix: Matrix | Part, n: int, size: int) -> tuple[Array, Array, Array, Array]:
    """The inverse blocks, their roots, the diagonal, and which blocks are positive definite."""
    blocks = _blocks(matrix, n, size)
    diagonal = jnp.real(jnp.diagonal(blocks, axis1=1, axis2=2))
    scales = precision.cast(lax.rsqrt(diagonal), blocks.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=blocks.dtype), blocks.shape)
    # The shift keeps a block that is singular, or nearly so, within the reach of Cholesky.
    shift = precision.epsilon(blocks) ** 0.75 * identity
    factors = jnp.linalg.cholesky(scales[:, :, None] * blocks * scales[:, None, :] + shift)
    roots = (
        lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
        * scales[:, None, :]
    )
    sound = jnp.isfinite(roots).all(axis=(1, 2))
    inverses = jnp.where(sound.all(), matmul(roots.conj().mT, roots), -identity)
    return inverses, jnp.where(sound.all(), roots, -identity), diagonal.ravel()[:n], sound


@functools.partial(jax.jit, static_argnums=(1, 2))
def _inverses_by_device(matrix: ShardedSparseOperator, n: int, size: int) -> tuple[Array, ...]:
    return matrix._each(lambda part: _inverses(part, n, size))


def _absolute_inverses(blocks: Array) -> Array:
    values, vectors = jnp.linalg.eigh(blocks)
    values = jnp.abs(values)
    # What a block leaves undetermined, such as a multiplier, keeps the scale of the diagonal.
    is_null = values <= 8 * precision.epsilon(blocks) * values.max(axis=1, keepdims=True)
    weights = precision.cast(1 / jnp.where(is_null, 1, values), blocks.dtype)
    return matmul(vectors * weights[:, None], vectors.conj().mT)


def _plain_inverses(blocks: Array) -> Array:
    eps, identity = precision.epsilon(blocks), jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]
    is_empty = ~blocks.any(axis=2, keepdims=True) | ~blocks.any(axis=1)[..., None]
    blocks = blocks + jnp.where(is_empty, identity, 0)
    factors, _, order = lax.linalg.lu(blocks)
    # A pivot that is only rounding shows a null vector. Holding that unknown mends the block.
    pivots = jnp.diagonal(factors, axis1=1, axis2=2)
    floor = 8 * eps * jnp.abs(factors).max(axis=1)
    raised = jnp.where(jnp.abs(pivots) <= floor, 1, pivots)
    upper = jnp.where(identity != 0, raised[..., None], factors)
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True)
    permuted = precision.cast(
        order[..., None] == lax.iota(order.dtype, order.shape[1])[None, None], blocks.dtype
    )
    return solve(upper, solve(factors, permuted, lower=True, unit_diagonal=True), lower=False)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _without_demand(matrix: Matrix, size: int, definite: Definite) -> AnyBlocks:
    def inverses(part: Matrix | Part, n: int) -> Array:
        blocks = _blocks(part, n, size)
        diagonal = jnp.diagonal(blocks, axis1=1, axis2=2)
        sizes = jnp.pad(
            sizes_of(part, diagonal.ravel()[:n]), (0, diagonal.size - n), constant_values=1
        )
        scales = precision.cast(lax.rsqrt(sizes), blocks.dtype).reshape(diagonal.shape)
        invert = _absolute_inverses if definite else _plain_inverses
        return (
            scales[..., None]
            * invert(scales[..., None] * blocks * scales[:, None])
            * scales[:, None]
        )

    n = matrix.shape[0]
    if isinstance(matrix, ShardedSparseOperator):
        found = matrix._each(functools.partial(inverses, n=matrix._rows_each))
        return AnyBlocks(found, matrix.sharding, n, definite)
    return AnyBlocks(inverses(matrix, n), None, n, definite)


def block_jacobi(
    A: Any, b: PyTree = None, *, block_size: int = 12, definite: Definite = True
) -> Preconditioner:
    """The inverses of the diagonal blocks of `A`, for unknowns that are coupled in small groups.

    It can be built inside `jit`. A block that is not positive definite raises `ValueError`; if the
    entries are traced it cannot, and the solve ends with `BAD_PRECONDITIONER`.

    Args:
        A: A square operator of any kind that `cg` takes. A function costs a product for each
            colour of its sparse Jacobian, or else for each unknown.
        b: For a function, a tree that it acts on.
        block_size: Best a multiple of the unknowns of a node. It need not divide their number.
        definite: False takes any blocks, for `gmres` and `bicgstab`. "absolute" takes Hermitian
            ones and makes their eigenvalues positive, for `minres`. A singular block is mended.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.kron(jnp.diag(jnp.array([1.0, 50.0])), jnp.array([[2.0, 1.0], [1.0, 2.0]]))
        >>> M = jaxcg.precond.block_jacobi(A, block_size=2)
        >>> int(jaxcg.cg(A, jnp.arange(4.0), M=M, rtol=1e-4)[1].iterations)
        1
    """
    given = square_matrix(A, b)
    matrix = readable(given, b)
    n = matrix._rows_each if isinstance(matrix, ShardedSparseOperator) else matrix.shape[0]
    size = min(checks.positive_count("block_size", block_size), max(n, 1))
    checks.room_for("The blocks", 4 * n * size * matrix.dtype.itemsize, "Lower `block_size`.")
    checks.choice("definite", definite, DEFINITE)
    if definite is not True:
        return for_operator(_without_demand(matrix, size, definite), given, A)
    if isinstance(matrix, ShardedSparseOperator):
        inverses, _, diagonal, sound = _inverses_by_device(matrix, n, size)
        M: Matrix = _ByDevice(inverses, matrix.sharding, matrix.shape[0])
    else:
        inverses, roots, diagonal, sound = _inverses(matrix, n, size)
        M = BlockJacobi(inverses, roots, n)
    require_positive(diagonal)
    if not is_traced(sound) and not sound.all():
        part, block = divmod(int(sound.argmin()), -(-n // size))
        raise ValueError(
            f"`A` must be positive definite; the block from row {part * n + block * size} "
            "is not. `jaxcg.diagnose` tells more."
        )
    return for_operator(M, given, A)
