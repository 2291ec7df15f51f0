"""A low rank for a kernel's long range, and a sparse inverse factor for what that leaves.

With A = L Lᴴ + R and R⁻¹ ≈ GᴴG, the inverse of A is about Gᴴ (I + U Uᴴ)⁻¹ G, where U = G L.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, precision, programs, trees
from jaxcg._core.flat import adjoint_times, matmul
from jaxcg._core.kernels import take
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.pytrees import is_traced, pytree_dataclass
from jaxcg._operators.kernel import KernelOperator
from jaxcg.precond._base import require_positive, square_matrix
from jaxcg.precond._drift import LEAST_ENTRY, moved
from jaxcg.precond._fsai_update import factor_rows
from jaxcg.precond._low_rank import partial_cholesky
from jaxcg.precond._neighbours import coordinates, earlier_neighbours
from jaxcg.precond._update import Updatable

NEIGHBOURS, RANK = 30, 100
_ENTRIES_AT_ONCE = 2**17  # of the small systems, so that they stay in the cache
_ROUNDING = 16  # of R's entries, in roundings of A's
_WATCHED_ROWS = 64  # for `drift`


@pytree_dataclass
class Vecchia(Updatable, Factored):
    _neighbours: Array  # a row for each point, which ends with itself; −1 pads
    _weights: Array  # G's entries there
    _vectors: Array  # U's singular vectors
    _shares: Array  # 1 / √(1 + σ²) for its singular values
    _record: tuple[Array, Array]  # some of the entries that it was computed from, and the ridges

    def _model(self) -> Array:
        return self._weights

    def _reduced(self, v: Array) -> Array:
        """(I + U Uᴴ)^−½ v. The inverse at once would lose twice the digits."""
        Q, removed = (
            precision.cast(self._vectors, v.dtype),
            precision.cast(1 - self._shares, v.dtype),
        )
        return v - matmul(Q, removed * adjoint_times(Q, v))

    def _by_neighbour(self, add: Callable[[Array, Array, Array], Array], like: Array) -> Array:
        """All at once, a batch would store each of its terms, and take twice as long."""
        columns = jnp.maximum(self._neighbours, 0).T, precision.cast(self._weights, like.dtype).T
        return lax.scan(lambda y, each: (add(y, *each), None), jnp.zeros_like(like), columns)[0]

    def _root(self, v: Array) -> Array:
        v = self._reduced(devices.with_spec(v))
        return self._by_neighbour(lambda y, near, w: y.at[near].add(w.conj() * v), v)

    def _root_adjoint(self, v: Array) -> Array:
        v = devices.with_spec(v)
        return self._reduced(self._by_neighbour(lambda y, near, w: y + w * take(v, near), v))

    def _apply(self, v: Array) -> Array:
        return self._root(self._root_adjoint(v))

    def _logdet(self) -> Array:
        return 2 * (jnp.log(self._weights[:, -1].real).sum() + jnp.log(self._shares).sum())

    def _updated(self, matrix: Matrix) -> "Vecchia":
        return computed(_as_kernel(matrix), self._neighbours, len(self._shares))

    def _has_failed(self) -> Array:
        return self._weights[0, -1] == 0

    def _has_drifted(self, matrix: Matrix, drift: Any) -> Array:
        (old, ridges), (new, now) = self._record, _watched(_as_kernel(matrix), self._neighbours)
        least = LEAST_ENTRY * abs(new[:, -1:])
        old, ridges = precision.cast_like((old, ridges), (new, now))
        return moved(old, new, drift, least) | moved(ridges, now, drift)

    def __repr__(self) -> str:
        count, rank = (jnp.shape(v)[-1:] or [0] for v in (self._neighbours, self._shares))
        return f"vecchia(neighbours={count[0] - 1}, rank={rank[0]})"


def _as_kernel(A: Any) -> KernelOperator:
    if not isinstance(A, KernelOperator) or A.others is not None:
        raise TypeError(
            "`A` must be a `jaxcg.kernel` without `others`, as `vecchia` needs its points; got "
            f"{type(A).__name__}. `fsai` and `pivoted_cholesky` take a matrix."
        )
    return dataclasses.replace(A, _stored=None)._without_missing()


def _watched(kernel: KernelOperator, neighbours: Array) -> tuple[Array, Array]:
    near = jnp.maximum(neighbours[:: -(-len(neighbours) // _WATCHED_ROWS)], 0)
    return jax.vmap(kernel._entries)(near[:, -1:], near)[:, 0], kernel._ridges()


@functools.partial(jax.jit, static_argnums=2)
def computed(kernel: KernelOperator, neighbours: Array, rank: int) -> Vecchia:
    """Its weights are zero, which a solve reports, if the diagonal is not positive."""
    (n, length), diagonal = neighbours.shape, kernel.diagonal().real
    bare = dataclasses.replace(kernel, ridge=0 * kernel.ridge)
    L, size = partial_cholesky(bare, max(rank, 1), variances := bare.diagonal().real)
    L = trees.scale(jnp.sqrt(size), L[:rank].T)
    # This also keeps R definite at the pivots, if there is no ridge.
    floors = _ROUNDING * precision.epsilon(diagonal) * diagonal
    # L can overshoot a kernel that only its ridge makes definite.
    floors += jnp.maximum((abs(L) ** 2).sum(axis=1) - variances, 0)
    raised = dataclasses.replace(kernel, ridge=kernel._ridges().real + floors)

    def of_block(near: Array) -> tuple[Array, Array]:
        is_real, near = near >= 0, jnp.maximum(near, 0)
        low = take(L, near)
        R = jax.vmap(raised._entries)(near, near) - matmul(low, low.conj().mT)
        R = jnp.where(is_real[:, :, None] & is_real[:, None], R, 0)
        weights = factor_rows(R.transpose(1, 2, 0)).T
        return weights, matmul(weights[:, None], low)[:, 0]

    count = -(-n * length**2 // _ENTRIES_AT_ONCE)
    blocks = jnp.pad(neighbours, ((0, -n % count), (0, 0)), "edge").reshape(count, -1, length)
    weights, U = (lax.collapse(v, 0, 2)[:n] for v in lax.map(of_block, blocks))
    is_sound = (diagonal > 0).all() & trees.all_finite((weights, U))
    weights, U = trees.where(is_sound, (weights, U), trees.zeros_like((weights, U)))
    Q, values, _ = jnp.linalg.svd(U, full_matrices=False)
    return Vecchia(neighbours, weights, Q, lax.rsqrt(1 + values**2), _watched(kernel, neighbours))


def vecchia(A: KernelOperator, neighbours: int = NEIGHBOURS, rank: int = RANK) -> Vecchia:
    """A preconditioner for a kernel, rough or smooth, whose determinant and root are known.

    It is a pivoted Cholesky factor, plus a sparse inverse factor of what remains (Vecchia, 1988).
    The neighbours are found once, on the host. `M.update(A)` keeps them, and runs inside `jit`.

    Args:
        A: A `jaxcg.kernel`, with its ridge. Its points must be concrete.
        neighbours: How many earlier points each is conditioned on. They serve a rough kernel in few
            dimensions. An update grows with the cube of their number.
        rank: Of the Cholesky factor, which serves a smooth kernel.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> t = jnp.linspace(0, 9, 500)
        >>> A = jaxcg.kernel(lambda p, q: jnp.exp(-abs(p - q)), t, ridge=1e-3)
        >>> int(jaxcg.cg(A, t, M=jaxcg.precond.vecchia(A), rtol=1e-3)[1].iterations) < 6
        True
    """
    kernel = _as_kernel(square_matrix(_as_kernel(A), None))
    n = kernel.shape[0]
    count, rank = (
        min(checks.static_count(name, value, "that fixes a shape"), most)
        for name, value, most in (("neighbours", neighbours, n - 1), ("rank", rank, n))
    )
    if (points := coordinates(A)) is None:
        raise TypeError(
            "`vecchia` finds its neighbours on the host, so the points must be concrete. Build `M` "
            "outside `jit`, and call `M.update(A)` inside."
        )
    ridge = programs.known_value(A.ridge)
    is_missing = not is_traced(ridge) and np.isinf(ridge)
    with programs.outside_traces():
        near = jnp.asarray(earlier_neighbours(points, count, is_missing))
    with devices.on_mesh_of(kernel):
        require_positive(kernel.diagonal().real)
        return computed(kernel, near, rank)
