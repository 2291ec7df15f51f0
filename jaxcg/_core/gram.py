"""Orthonormal bases from small Gram matrices, so that the vectors themselves only meet products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, precision
from jaxcg._core.flat import matmul


class Spectrum(NamedTuple):
    """Of a Gram matrix scaled to a unit diagonal. Vectors of no positive length are left out."""

    values: Array
    vectors: Array
    scales: Array

    def axes(self) -> Array:
        """Weights that make the vectors orthogonal, with `values` for their squared lengths."""
        return precision.cast(self.scales, self.vectors.dtype)[:, None] * self.vectors

    def whitening(self, floor: float) -> Array:
        """Weights that make the vectors orthonormal. Combinations below `floor` become zero."""
        roots = jnp.where(self.values > floor, lax.rsqrt(jnp.maximum(self.values, floor)), 0)
        return self.axes() * precision.cast(roots, self.vectors.dtype)[None, :]

    def inverse(self, floor: float) -> Array:
        root = self.whitening(floor)
        return matmul(root, root.conj().T)


def spectrum(gram: Array) -> Spectrum:
    squares = jnp.diagonal(gram).real
    scales = division.inverse_root(squares)
    column = precision.cast(scales, gram.dtype)[:, None]
    scaled = column * gram * column.T
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(scaled), scaled, 0))
    return Spectrum(values, vectors, scales)
