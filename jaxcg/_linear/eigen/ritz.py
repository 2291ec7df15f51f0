"""The Rayleigh–Ritz step of LOBPCG, on the Gram matrices of S = [X, P, W].

The new X holds the lowest Ritz vectors. The new P spans their moves out of the old X, and is made
orthogonal to the new one among the coefficients (Hetmaniuk and Lehoucq, 2006), so that only W can
make S ill conditioned. Dependent directions are dropped (Duersch and others, 2018).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import gram, precision
from jaxcg._core.flat import adjoint_times, matmul
from jaxcg._linear.eigen.pencil import columns_times, hermitian

_DEPENDENT = 0.6  # the power of ε below which a squared length is too rounded to divide by
_NEGATIVE = -1e-2  # an eigenvalue of the scaled Gram matrix that rounding does not explain


class Ritz(NamedTuple):
    values: Array
    coefficients: Array  # of the new X and P
    is_live: Array  # false for a column of X that the basis was too small to fill
    is_definite: Array  # whether B looks so


def rayleigh_ritz(with_A: Array, with_B: Array, count: int) -> Ritz:
    spectrum, floor = gram.spectrum(hermitian(with_B)), precision.epsilon(with_B) ** _DEPENDENT
    whitening, is_kept = spectrum.whitening(floor), spectrum.values > floor
    reduced = hermitian(adjoint_times(whitening, matmul(with_A, whitening)))
    reduced = jnp.where(jnp.isfinite(reduced), reduced, 0)
    bound = abs(reduced).sum(axis=0).max()
    beyond = jnp.where(is_kept, 0, jnp.where(bound > 0, 2 * bound, 1))
    values, vectors = jnp.linalg.eigh(reduced + jnp.diag(precision.cast(beyond, reduced.dtype)))
    place = jnp.arange(len(values))
    is_live = place < is_kept.sum()
    basis = columns_times(matmul(whitening, vectors), is_live)
    lowest, others = basis[:, :count], basis[:, count:]
    moves = jnp.where((place >= count)[:, None], lowest, 0)
    directions = jnp.linalg.qr(adjoint_times(others, matmul(with_B, moves)))[0]
    coefficients = jnp.concatenate([lowest, matmul(others, directions)], axis=1)
    is_definite = (spectrum.values[0] > _NEGATIVE) & (jnp.diagonal(with_B).real >= 0).all()
    return Ritz(values[:count], coefficients, is_live[:count], is_definite)
