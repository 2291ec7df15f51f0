"""A block tridiagonal Cholesky factor, on the host or on the device.

As a factor and its adjoint it is positive definite however it is rounded.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxcg._core import devices, loops, trees
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import after_zero, take
from jaxcg._core.matrix import Square
from jaxcg._core.trees import pytree_dataclass
from jaxcg.precond._band.ordering import Band

_NULL_PIVOT = 0.05  # of the diagonal: a larger one is never taken for zero
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 4, 16, 1e-2  # in roundings; by a factor; of the diagonal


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
        roots, couplings = (trees.cast(each, v.dtype) for each in (self._roots, self._couplings))
        y = matmul(roots, take(after_zero(devices.with_spec(v)), self._order)[..., None])[..., 0]

        def step(previous: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            return (block[1] - matmul(block[0], previous),) * 2

        return lax.scan(step, trees.zeros_like(y[0]), (couplings, y))[1] if len(y) > 1 else y

    def backward(self, y: Array) -> Array:
        """The adjoint of `forward`."""
        roots, couplings = (trees.cast(each, y.dtype) for each in (self._roots, self._couplings))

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


def _equilibrated(blocks: Any, xp: Any) -> tuple[Any, Any, Any]:
    """With a unit diagonal, also in padding and in the empty rows of too small an aggregate."""
    own, left = blocks
    diagonal, identity = _diagonals(own), xp.eye(own.shape[1], dtype=bool)
    scales = xp.where(diagonal > 0, 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1)), 0)
    scales = scales.astype(own.dtype)
    own = xp.where(identity[None], 1, scales[:, :, None] * own * scales[:, None])
    return own, scales[:, :, None] * left * xp.roll(scales, 1, axis=0)[:, None], scales


def _pinned(lower: Any, shift: Any, n: int, most: float, xp: Any) -> Any:
    """A null vector, as of a Neumann problem, shows as a pivot of about n times the shift. Holding
    that unknown keeps it from being amplified, and its column is only rounding."""
    is_null = _diagonals(lower) ** 2 < xp.minimum(8 * n * shift, most)
    return xp.where(is_null[None], xp.eye(len(lower), dtype=lower.dtype), lower)


def factorised(
    A: Any, ordering: Band, eps: float, dtype: np.dtype, null_pivot: float = _NULL_PIVOT
) -> BandFactor:
    """On the host, for a matrix whose entries have the rounding `eps`."""
    own, left, scales = _equilibrated(ordering.blocks(A), np)
    n, identity, shift = A.shape[0], np.eye(ordering.size), _FIRST_SHIFT * eps
    roots, couplings, k = np.zeros_like(own), np.zeros_like(own), 0
    while k < len(own):
        coupling = left[k] @ roots[k - 1].conj().T if k else left[k, :, :0]
        schur = own[k] - coupling @ coupling.conj().T + shift * identity
        try:
            lower = np.linalg.cholesky(schur)
        except np.linalg.LinAlgError:
            # What is left of an indefinite matrix at a large shift is for the solve to report.
            k, shift = 0, _SHIFT_GROWTH * shift
            continue
        lower = _pinned(lower, shift, n, null_pivot, np)
        roots[k] = scipy.linalg.solve_triangular(lower, identity, lower=True)
        couplings[k], k = roots[k] @ coupling if k else 0, k + 1
    blocks = (v.astype(dtype) for v in (roots * scales[:, None], couplings))
    return BandFactor(*ordering.indices(), *blocks)


def refactorised(
    old: BandFactor, blocks: Array, null_pivot: float = _NULL_PIVOT
) -> tuple[BandFactor, Array]:
    """The same on the device, and whether the matrix was definite but for rounding."""
    own, left, scales = _equilibrated(blocks, jnp)
    n, identity = old.shape[0], jnp.eye(own.shape[1], dtype=own.dtype)

    def times(first: Array, second: Array) -> Array:
        return matmul(first, second) if len(own) > 1 else trees.zeros_like(first)  # no neighbours

    def attempt(shift: Array) -> tuple[Array, ...]:
        def eliminate(previous: Array, block: tuple[Array, Array]) -> tuple[Array, Any]:
            coupling = times(block[1], previous.conj().T)
            schur = block[0] - times(coupling, coupling.conj().T) + trees.scale(shift, identity)
            lower = lax.linalg.cholesky(schur, symmetrize_input=False)
            lower = _pinned(lower, shift, n, null_pivot, jnp)
            root = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
            return root, (root, times(root, coupling))

        return shift * _SHIFT_GROWTH, *lax.scan(eliminate, trees.zeros_like(own[0]), (own, left))[1]

    def has_failed(roots: Array) -> Array:
        return ~jnp.isfinite(roots[-1, -1, -1])  # a NaN fills its block, and all later ones

    first = jnp.asarray(_FIRST_SHIFT * trees.epsilon(own), trees.scalar_dtype(own))
    _, roots, couplings = loops.while_loop(
        lambda carry: (carry[0] == first) | has_failed(carry[1]) & (carry[0] < _LAST_SHIFT),
        lambda carry: attempt(carry[0]),
        (first, own, left),
    )
    new = roots * scales[:, None], couplings
    new = trees.cast_like(
        trees.where(has_failed(roots), trees.zeros_like(new), new), (old._roots,) * 2
    )
    return BandFactor(old._order, old._places, *new), ~has_failed(roots)
