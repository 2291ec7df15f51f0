"""A variance from less data than there is, which can only err upwards.

With directions W such that WᵀA W = I, and G = A W, the data Wᵀy explain ‖g‖² of a variance, where
g = Wᵀc for the covariances c with the data. The neighbours N then explain ‖l‖² more, where

    L Lᵀ = A_NN − G_N G_Nᵀ,    L l = c_N − G_N g.

W spans D⁻¹ times a pivoted Cholesky factor, where D is the ridge and what the factor leaves. It
would suffice alone if A were that factor's square plus D. The directions and the neighbours each
see the data through a little noise of their own, which keeps L from failing where they overlap.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcg._core import devices, division, loops, precision, trees
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import take
from jaxcg._core.tangents import jvp_of_moving
from jaxcg._operators.convert import apply
from jaxcg._operators.kernel import KernelOperator
from jaxcg.precond._low_rank import partial_cholesky

_ROUNDINGS = 8  # of A's diagonal: that noise
_RANK_PER_NOISE, _NOISE_GROWTH, _ATTEMPTS = 32, 8, 4


class Basis(NamedTuple):
    W: Array
    G: Array

    def with_rank(self, rank: int) -> "Basis":
        """Cut, or filled up with zeros."""
        spare = (0, 0), (0, max(rank - self.W.shape[1], 0))
        return Basis(*(jnp.pad(v[:, :rank], spare) for v in self))

    def deflating(self, M: Any) -> Callable[[Array], Array]:
        """M, made exact on these directions (Mandel's balancing, 1993)."""
        W, G = lax.stop_gradient(self)

        def product(r: Array) -> Array:
            along = matmul(r := devices.with_spec(r), W)
            z = devices.with_spec(apply(M, r - matmul(G, along)))
            return z + matmul(W, along - matmul(z, G))

        return product


class Conditioned(NamedTuple):
    """For each of some points."""

    along: Array  # g
    near: Array  # N
    factor: Array  # L
    gains: Array  # l

    def explained(self, neighbours: int | None = None) -> Array:
        return (self.along**2).sum(axis=1) + (self.gains[:, :neighbours] ** 2).sum(axis=1)

    def weights(self, basis: Basis) -> tuple[Array, Array, Array]:
        """Return those that approximate A⁻¹c, and their parts on the directions and neighbours."""
        local = solve_triangular(self.factor, self.gains[..., None], trans=1, lower=True)
        rest = self.along - matmul(local.mT, take(basis.G, self.near))[:, 0]
        add = jax.vmap(lambda v, near, local: v.at[near].add(local))
        return add(matmul(rest, basis.W.T), self.near, local[..., 0]), rest, local[..., 0]


def added_noise(A: KernelOperator) -> Array:
    diagonal = lax.stop_gradient(A).diagonal()
    return _ROUNDINGS * precision.epsilon(diagonal) * diagonal


def _whitening(energies: Array) -> Array:
    lower = lax.linalg.cholesky(energies, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True).T
    return jnp.where(trees.all_finite(root), root, 0)


def global_basis(A: KernelOperator, rank: int) -> Basis:
    """It takes one pass over A. It is zero if A is not definite on those directions."""
    bare = dataclasses.replace(A, ridge=0 * A.ridge, _stored=None)
    factor, size = partial_cholesky(bare, rank, variances := bare.diagonal())
    noise = added_noise(A)
    left = jnp.maximum(variances - size * (factor**2).sum(axis=0), 0)
    scales = division.inverse_root(left.mean() + A._ridges() + noise)[:, None]
    Q, R = jnp.linalg.qr(scales * jnp.sqrt(size) * factor.T)
    # These are nearly orthonormal in A already, so nothing magnifies the product's rounding.
    Z = matmul(scales * Q, _whitening(matmul(R, R.T) + jnp.eye(rank, dtype=R.dtype)))
    images = devices.with_spec(A @ Z)
    root = _whitening(matmul((images + noise[:, None] * Z).T, Z))
    return Basis(matmul(Z, root), matmul(images, root))


@jax.custom_jvp
def following(A: KernelOperator, basis: Basis) -> Basis:
    """The basis, with the derivative that keeps its span, and keeps it orthonormal in A."""
    return basis


@functools.partial(following.defjvp, symbolic_zeros=True)
def _(primals: tuple[KernelOperator, Basis], tangents: tuple[Any, Any]) -> tuple[Basis, Basis]:
    W, G = basis = following(*primals)
    _, change = jvp_of_moving(lambda A: devices.with_spec(A @ W), primals[0], tangents[0])
    half = matmul(W.T, change) / 2
    return basis, Basis(-matmul(W, half), change - matmul(G, half))


def conditioned(
    A: KernelOperator, basis: Basis, cross: Array, near: Array, first_is_exact: bool = False
) -> Conditioned:
    """`cross` has a row of covariances with the data for each point. The nearest come first."""
    along, count, G = matmul(cross, basis.W), near.shape[1], take(basis.G, near)
    left = jax.vmap(A._entries)(near, near) - matmul(G, G.mT)
    links = jnp.take_along_axis(cross, near, 1) - matmul(G, along[..., None])[..., 0]
    # With one more row the factor holds l too. Nothing reads its last pivot.
    huge = np.finfo(left.dtype).max ** 0.75
    last = jnp.pad(links, ((0, 0), (0, 1)), constant_values=huge)[:, None]
    whole = jnp.concatenate([jnp.pad(left, ((0, 0), (0, 0), (0, 1))), last], axis=1)
    # Rounding grows with the rank and the count, while far neighbours hardly count.
    shares = 1 + along.shape[1] / _RANK_PER_NOISE + np.arange(count)
    shares[0] *= not first_is_exact
    noise = take(added_noise(A), near) * shares.astype(left.dtype)[None]
    lower = _noisy_factor(whole, jnp.pad(noise, ((0, 0), (0, 1))))
    return Conditioned(along, near, lower[:, :count, :count], lower[:, count, :count])


@jax.custom_jvp
def _noisy_factor(lower_halves: Array, noise: Array) -> Array:
    """The noise grows where it does not outweigh the rounding. If that fails, the factor is the
    identity, and the neighbours explain nothing."""
    identity = jnp.eye(noise.shape[1], dtype=noise.dtype)[None]

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, noise, _, is_sound = carry
        noise = jnp.where(is_sound[:, None] | (k == 0), noise, _NOISE_GROWTH * noise)
        noisy = lower_halves + identity * noise[:, None]
        lower = lax.linalg.cholesky(noisy, symmetrize_input=False)
        pivots = jnp.diagonal(lower, axis1=1, axis2=2)
        return k + 1, noise, lower, (pivots**2 > noise / 2).all(axis=1)

    first = jnp.int32(0), noise, lower_halves, jnp.zeros(len(noise), bool)
    *_, lower, is_sound = loops.unstacked_while_loop(
        lambda carry: (carry[0] < _ATTEMPTS) & ~carry[3].all(), attempt, first
    )
    return jnp.where(is_sound[:, None, None], lower, identity)


@_noisy_factor.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    lower, strict = _noisy_factor(*primals), jnp.tril(tangents[0], -1)
    change = jnp.where(lower[:, -1:, -1:] == 1, 0, jnp.tril(tangents[0]) + strict.mT)
    inner = solve_triangular(lower, solve_triangular(lower, change, lower=True).mT, lower=True)
    return lower, matmul(lower, (jnp.tril(inner) + jnp.tril(inner, -1)) / 2)
