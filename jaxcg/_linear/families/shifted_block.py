"""Block Lanczos for systems that each have their own shift and their own right-hand side.

All shifts share the block Krylov space, and each factorises its own block tridiagonal matrix as the
space grows. Only those small factors are kept. A second sweep makes the basis again, and adds up
the solutions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import flat, loops, powers, precision, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.families.block_cg import factorised
from jaxcg._operators.convert import Product, apply_to_rows

_MOST_STEPS = 256  # each keeps a matrix for each system


class _Sweep(NamedTuple):
    V: PyTree
    behind: PyTree  # the last block of the basis, times its coupling to this one
    X: PyTree
    taken: Array  # for each system: what elimination takes off the next diagonal block
    residuals: Array  # in the basis V
    own: Array  # at each step: the solution's coefficients if the next block had none
    coupled: Array  # and how they change with the next block's
    gain: Array  # a power of two that brings the products near 1
    k: Array


def _orthonormalised(W: PyTree) -> tuple[PyTree, Array]:
    V, first = factorised(W)
    V, second = factorised(V)
    return V, matmul(second, first)


def _eliminated(block: Array, residual: Array, coupling: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(block), True
    found = jax.scipy.linalg.cho_solve(factor, jnp.c_[residual, coupling.conj().T])
    return found[:, 0], found[:, 1:]


def _squares(coefficients: Array) -> Array:
    return (jnp.abs(coefficients) ** 2).sum(axis=1)


def solved_together(
    A: Product, shifts: Array, R: PyTree, goals: Array, maxiter: Array
) -> tuple[PyTree, Array, Array]:
    """For rows of moderate length: the solutions, their residuals' squares, and the steps."""
    count, dtype, length = rows.count(R), precision.field_dtype(R), flat.length(rows.read(R, 0))
    most = min(2 * length // count + 8, _MOST_STEPS) if isinstance(length, int) else _MOST_STEPS
    (V, C), zeros = _orthonormalised(R), trees.zeros_like(R)
    small = [
        jnp.zeros(shape, dtype)
        for shape in ((count,) * 3, (most, count, count), (most, *(count,) * 3))
    ]
    first = _Sweep(
        V, zeros, zeros, small[0], C.T, small[1], small[2], 0 * goals[0], jnp.zeros((), np.int32)
    )

    def step(weights: Array, old: _Sweep) -> _Sweep:
        W = apply_to_rows(A, old.V)
        size = powers.unit_near(lax.max(trees.max_abs(W), jnp.abs(shifts).min()), W)
        gain = jnp.where(old.k == 0, powers.reciprocal(size), old.gain)
        W = trees.subtract(trees.scale(gain, W), old.behind)
        H = rows.inner(old.V, W)
        V, B = _orthonormalised(trees.subtract(W, rows.combine(old.V, H)))
        is_dropped = jax.vmap(trees.dot)(old.V, old.V) == 0
        diagonals = precision.cast(jnp.where(is_dropped[None], 1, gain * shifts[:, None]), dtype)
        blocks = H[None] + jax.vmap(jnp.diag)(diagonals) - old.taken
        own, coupled = jax.vmap(_eliminated, (0, 0, None))(blocks, old.residuals, B)
        return _Sweep(
            V,
            rows.combine(old.V, B.conj().T),
            trees.add(old.X, rows.combine(old.V, weights[old.k].T)),
            matmul(B[None], coupled),
            -matmul(own, B.T),
            rows.overwrite(old.own, old.k, own),
            rows.overwrite(old.coupled, old.k, coupled),
            gain,
            old.k + 1,
        )

    def unfinished(sweep: _Sweep) -> Array:
        return (_squares(sweep.residuals) > goals).any() & (sweep.k < jnp.minimum(maxiter, most))

    # Both sweeps run the same compiled code, as any difference in rounding would grow.
    def sweep(carry: tuple[Array, Array, tuple]) -> tuple[Array, Array, tuple]:
        passes, weights, _ = carry
        end = loops.while_loop(unfinished, lambda old: step(weights, old), first)

        def back(following: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            y = jnp.where(at[2] < end.k, at[0] - matmul(at[1], following[..., None])[..., 0], 0)
            return y, y

        steps = end.own, end.coupled, lax.iota(np.int32, most)
        weights = lax.scan(back, jnp.zeros_like(end.residuals), steps, reverse=True)[1]
        return passes + 1, weights, (trees.scale(end.gain, end.X), _squares(end.residuals), end.k)

    blank = zeros, goals, first.k
    return loops.while_loop(lambda carry: carry[0] < 2, sweep, (first.k, first.own, blank))[2]
