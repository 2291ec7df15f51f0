"""Orthonormal bases from small Gram matrices, so that the vectors themselves only meet products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import trees


class Spectrum(NamedTuple):
    """Of a Gram matrix scaled to a unit diagonal. Vectors of no positive length are left out."""

    values: Array
    vectors: Array
    lengths: Array

    def _scaled_vectors(self, row_factors: Array, column_factors: Array) -> Array:
        factors = row_factors[:, None] * column_factors[None, :]
        return self.vectors * trees.cast(factors, self.vectors.dtype)

    def _over(self, inverse_roots: Array) -> Array:
        inverse_lengths = trees.quotient(jnp.ones_like(self.lengths), self.lengths)
        return self._scaled_vectors(inverse_lengths, inverse_roots)

    def whitening(self, floor: float) -> Array:
        """Weights that make the vectors orthonormal. Combinations below `floor` become zero."""
        inverse_roots = lax.rsqrt(jnp.maximum(self.values, floor))
        return self._over(jnp.where(self.values > floor, inverse_roots, 0))

    def lossless_whitening(self, floor: float) -> tuple[Array, Array]:
        """Weights that leave combinations below `floor` short of unit length, and their inverse."""
        roots = jnp.sqrt(jnp.maximum(self.values, floor))
        return self._over(1 / roots), self._scaled_vectors(self.lengths, roots).conj().T


def spectrum(gram: Array) -> Spectrum:
    squares = jnp.diagonal(gram).real
    lengths = jnp.sqrt(jnp.where((squares > 0) & jnp.isfinite(squares), squares, 0))
    scales = trees.cast(trees.quotient(jnp.ones_like(lengths), lengths), gram.dtype)
    scaled = scales[:, None] * gram * scales[None, :]
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(scaled), scaled, 0))
    return Spectrum(values, vectors, lengths)
