"""The Lanczos process without stored vectors. Unlike CG it goes on through negative curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, precision, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._operators.convert import Product, apply


class Lanczos(NamedTuple):
    diagonal: Array
    couplings: Array  # couplings[j] joins vectors j and j + 1
    steps: Array  # entries after these mean nothing
    definite_M: Array
    combination: PyTree


def lanczos(A: Product, M: Product | None, start: PyTree, weights: Array) -> Lanczos:
    """Tridiagonalise M A for as many steps as there are `weights`, or until the space is invariant.

    Also adds up the Lanczos vectors with those weights, so a second run gives a Ritz vector.
    """
    eps, zeros = precision.epsilon(start), trees.zeros_like(start)

    def normalise(r: PyTree) -> tuple[PyTree, PyTree, Array, Array]:
        z = apply(M, r)
        rz = trees.dot(r, z)
        length = jnp.sqrt(jnp.maximum(rz, 0))
        r, z = trees.scale(division.quotient(jnp.ones_like(length), length), (r, z))
        return r, z, length, rz

    def step(carry: tuple, weight: Array) -> tuple[tuple, tuple[Array, Array, Array]]:
        previous, v, z, coupling, alive, definite, combination = carry
        r = trees.add_scaled(apply(A, z), -coupling, previous)
        entry = trees.dot(z, r)
        r = trees.add_scaled(r, -entry, v)
        next_v, next_z, next_coupling, rz = normalise(r)
        noise = (100 * eps) ** 2 * (entry**2 + coupling**2)
        null_of_M = rz * trees.dot(v, v) < (8 * eps) ** 2 * trees.dot(r, r)
        substantial = trees.dot(r, r) > 100 * noise * trees.dot(v, v)
        definite &= ~(alive & ((rz < -noise) | null_of_M & substantial))
        combination = trees.add_scaled(combination, weight, z)
        goes_on = alive & (rz > noise)
        next_v, next_z = trees.where(goes_on, (next_v, next_z), (zeros, zeros))
        carry = (v, next_v, next_z, next_coupling, goes_on, definite, combination)
        return carry, (entry, next_coupling, alive)

    v, z, length, rz = normalise(start)
    first = (zeros, v, z, jnp.zeros_like(length), rz > 0, rz > 0, zeros)
    (*_, definite, combination), (diagonal, couplings, alive) = lax.scan(step, first, weights)
    return Lanczos(diagonal, couplings, alive.sum(), definite, combination)
