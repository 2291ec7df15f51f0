"""A block tridiagonal Cholesky factor, on the host or on the device.

As a factor and its adjoint it is positive definite however it is rounded.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxcg._core import devices, division, loops, precision, trees
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import after_zero, take
from jaxcg._core.matrix import Square
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg.precond._band.ordering import Band

_NULL_PIVOT = 0.05  # of the diagonal: a larger one is never taken for zero
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 4, 16, 1e-2  # in roundings; by a factor; of the diagonal
# A larger triangular solve wakes OpenBLAS's threads, which then spin beside XLA's for 0.1 s.
_PANEL, _LARGEST_IN_PANELS = 31, 256


@pytree_dataclass
class BandFactor(Square):
    _order: Array  # (blocks, size): the unknown in each place, counted from 1; 0 pads
    _places: Array
    _roots: Array  # the inverses of the factor's diagonal blocks
    _couplings: Array  # each times the block to its left

    def _model(self) -> Any:
        return np.broadcast_to(np.zeros((), self._roots.dtype), self._places.shape)

    def forward(self, v: Array) -> Array:
        """The inverse of the factor times v, in blocks."""
        roots, couplings = (
            precision.cast(each, v.dtype) for each in (self._roots, self._couplings)
        )
        y = matmul(roots, take(after_zero(devices.with_spec(v)), self._order)[..., None])[..., 0]

        def step(previous: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return (block[1] - matmul(block[0], previous),) * 2

        return lax.scan(step, trees.zeros_like(y[0]), (couplings, y))[1] if len(y) > 1 else y

    def backward(self, y: Array) -> Array:
        """The adjoint of `forward`."""
        roots, couplings = (
            precision.cast(each, y.dtype) for each in (self._roots, self._couplings)
        )

        def step(pull: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return matmul(block[1] - pull, block[0]), block[1] - pull

        z = y.conj()
        if len(y) > 1:
            _, z = lax.scan(step, trees.zeros_like(y[0]), (couplings, z), reverse=True)
        return take(matmul(z[:, None], roots).conj().ravel(), self._places)

    def _apply(self, v: Array) -> Array:
        return self.backward(self.forward(v))


def _diagonals(blocks: Any) -> Any:
    """By a slice, which XLA fuses."""
    return blocks.reshape(*blocks.shape[:-2], -1)[..., :: blocks.shape[-1] + 1].real


def _equilibrated(blocks: Array) -> tuple[Array, Array, Array]:
    """With a unit diagonal, also in padding and in the empty rows of too small an aggregate."""
    own, left = blocks
    scales = precision.cast(division.inverse_root(_diagonals(own)), own.dtype)
    identity = jnp.eye(own.shape[1], dtype=bool)
    own = jnp.where(identity[None], 1, scales[:, :, None] * own * scales[:, None])
    return own, scales[:, :, None] * left * jnp.roll(scales, 1, axis=0)[:, None], scales


def _is_null(pivots: Any, shift: Any, n: int, most: float) -> Any:
    """A null vector, as of a Neumann problem, shows as a pivot of about n times the shift. Holding
    that unknown keeps it from being amplified, and its column is only rounding."""
    return (pivots**2 < 8 * n * shift) & (pivots**2 < most)


def _inverse_factor(schur: np.ndarray, shift: float, n: int, null_pivot: float) -> np.ndarray:
    """In the memory of `schur`, whose transpose LAPACK can overwrite."""
    upper = scipy.linalg.cholesky(schur.T, overwrite_a=True, check_finite=False)
    held = np.flatnonzero(_is_null(upper.diagonal().real, shift, n, null_pivot))
    upper[held] = 0
    upper[held, held] = 1
    return scipy.linalg.get_lapack_funcs("trtri", [upper])(upper, overwrite_c=True)[0].T


def factorised(
    A: Any, ordering: Band, eps: float, dtype: np.dtype, null_pivot: float = _NULL_PIVOT
) -> BandFactor:
    """On the host, for a sparse or whole matrix whose entries have the rounding `eps`.

    Only one block at a time is held in double precision, so the factor is most of the memory.
    """
    n, size, shift = A.shape[0], ordering.size, _FIRST_SHIFT * eps
    if scipy.sparse.issparse(A):
        A = A.tocsr()[ordering.order][:, ordering.order]
    diagonal = np.pad(A.diagonal().real.astype(float), (0, -n % size)).reshape(-1, size)
    scales = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)

    def block(i: int, j: int) -> np.ndarray:
        part = A[i * size : (i + 1) * size, j * size : (j + 1) * size]
        found = np.zeros((size, size), np.result_type(A.dtype, float))
        found[: part.shape[0], : part.shape[1]] = part.toarray() if hasattr(part, "nnz") else part
        found *= scales[i, :, None]
        found *= scales[j]
        return found

    roots, couplings = (np.zeros((len(scales), size, size), dtype) for _ in range(2))
    k, root = 0, np.empty(0)
    while k < len(scales):
        schur = block(k, k)
        np.fill_diagonal(schur, 1 + shift)
        if k:
            coupling = block(k, k - 1) @ root.conj().T
            schur -= coupling @ coupling.conj().T
        try:
            root = _inverse_factor(schur, shift, n, null_pivot)
        except np.linalg.LinAlgError:
            # What is left of an indefinite matrix at a large shift is for the solve to report.
            k, shift = 0, _SHIFT_GROWTH * shift
            continue
        np.multiply(root, scales[k], out=roots[k], casting="same_kind")
        if k:
            couplings[k] = root @ coupling
        k += 1
    blocks: Any = roots, couplings
    return BandFactor(*ordering.indices(), *blocks)


def _inverse_root(schur: Array, is_held: Callable[[Array], Array]) -> Array:
    """`_inverse_factor` on the device. A block of moderate size is eliminated panel by panel."""
    size = len(schur)
    if not _PANEL < size <= _LARGEST_IN_PANELS:
        identity = jnp.eye(size, dtype=schur.dtype)
        lower = lax.linalg.cholesky(schur, symmetrize_input=False)
        lower = jnp.where(is_held(_diagonals(lower))[None], identity, lower)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    count = -(-size // _PANEL)
    width = -(-size // count)
    identity, numbers = jnp.eye(count * width, dtype=schur.dtype), np.arange(count * width)[:, None]

    def eliminate(carry: tuple[Array, Array], start: Array) -> tuple[Any, Array]:
        rest, inverse = carry
        columns = lax.dynamic_slice_in_dim(rest, start, width, 1)
        root = _inverse_root(lax.dynamic_slice_in_dim(columns, start, width), is_held)
        below = jnp.where(numbers >= start + width, matmul(columns, root.conj().T), 0)
        rows = matmul(root, lax.dynamic_slice_in_dim(inverse, start, width))
        return (rest - matmul(below, below.conj().T), inverse - matmul(below, rows)), rows

    first = lax.dynamic_update_slice(identity, schur, (0, 0)), identity
    first = devices.vary(first, devices.varying(schur))
    rows = lax.scan(eliminate, first, jnp.arange(count) * width)[1]
    return lax.collapse(rows, 0, 2)[:size, :size]


def refactorised(
    old: BandFactor, blocks: Array, null_pivot: float = _NULL_PIVOT
) -> tuple[BandFactor, Array]:
    """The same on the device, and whether the matrix was definite but for rounding."""
    own, left, scales = _equilibrated(blocks)
    n, identity = old.shape[0], jnp.eye(own.shape[1], dtype=own.dtype)

    def times(first: Array, second: Array) -> Array:
        return matmul(first, second) if len(own) > 1 else trees.zeros_like(first)  # no neighbours

    def attempt(shift: Array) -> tuple[Array, ...]:
        def eliminate(previous: Array, block: tuple[Array, Array]) -> tuple[Array, Any]:
            coupling = times(block[1], previous.conj().T)
            schur = block[0] - times(coupling, coupling.conj().T) + trees.scale(shift, identity)
            root = _inverse_root(schur, lambda pivots: _is_null(pivots, shift, n, null_pivot))
            return root, (root, times(root, coupling))

        return shift * _SHIFT_GROWTH, *lax.scan(eliminate, trees.zeros_like(own[0]), (own, left))[1]

    def has_failed(roots: Array) -> Array:
        return ~jnp.isfinite(roots[-1, -1, -1])  # a NaN fills its block, and all later ones

    first = jnp.asarray(_FIRST_SHIFT * precision.epsilon(own), precision.scalar_dtype(own))
    _, roots, couplings = loops.while_loop(
        lambda carry: (carry[0] == first) | has_failed(carry[1]) & (carry[0] < _LAST_SHIFT),
        lambda carry: attempt(carry[0]),
        (first, own, left),
    )
    new = roots * scales[:, None], couplings
    new = precision.cast_like(
        trees.where(has_failed(roots), trees.zeros_like(new), new), (old._roots,) * 2
    )
    return BandFactor(old._order, old._places, *new), ~has_failed(roots)
