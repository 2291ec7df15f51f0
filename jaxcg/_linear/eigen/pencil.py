"""The problem A v = λ B v, on the vectors that are B-orthogonal to Y. Vectors are columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import division, precision, trees
from jaxcg._core.flat import adjoint_times, matmul
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._operators.convert import apply


class Span(NamedTuple):
    """B-orthonormal columns, and their products with B."""

    vectors: Array
    images: Array

    def removed_from(self, v: Array) -> Array:
        return v - matmul(self.vectors, adjoint_times(self.images, v))

    def removed_from_residual(self, r: Array) -> Array:
        """The adjoint of `removed_from`."""
        return r - matmul(self.images, adjoint_times(self.vectors, r))


@pytree_dataclass
class Pencil:
    """The wanted values are the smallest of A and B times their factors, which are near 1."""

    A: Matrix
    B: Matrix | None
    Y: Array | None
    factors: tuple[Array, Array]  # signed powers of two
    is_even: Array  # whether the rows of A are of like sizes

    def stiffness(self, v: Array) -> Array:
        return trees.scale(self.factors[0], apply(self.A, v))

    def mass(self, v: Array) -> Array:
        return v if self.B is None else trees.scale(self.factors[1], apply(self.B, v))

    def constraints(self) -> Span | None:
        if self.Y is None:
            return None
        Y = normalised(self.Y)
        BY = self.mass(Y)
        root = jnp.linalg.cholesky(adjoint_times(Y, BY))
        identity = jnp.eye(len(root), dtype=root.dtype)
        weights = jax.scipy.linalg.solve_triangular(root, identity, lower=True).conj().T
        return Span(matmul(Y, weights), matmul(BY, weights))


def columns_times(v: Array, factors: Array) -> Array:
    return v * precision.cast(factors, v.dtype)[None, :]


def normalised(v: Array) -> Array:
    """With 1 for the largest entry of each column that has one."""
    return columns_times(v, division.inverse(jax.lax.stop_gradient(abs(v).max(axis=0))))


def hermitian(square: Array) -> Array:
    return (square + square.conj().T) / 2
