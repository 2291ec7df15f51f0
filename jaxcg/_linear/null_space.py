"""Solves a singular system whose null space is known.

With Π the projector on that space and c a typical eigenvalue, A + c Π is positive definite, and its
inverse is the pseudo-inverse of A on the rest. Derivatives flow through Π too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import failure, gram, rows, trees
from jaxcg._core.status import Status, first_that_holds
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._linear.deflation import usable_rows
from jaxcg._linear.solve import Settings
from jaxcg._operators.convert import Product, apply
from jaxcg._operators.rectangular import magnitude


@pytree_dataclass
class _Regularised:
    A: Product
    vectors: PyTree
    duals: PyTree
    level: Array

    def _null_part(self, v: PyTree) -> PyTree:
        return rows.combine(self.duals, rows.inner(self.vectors, trees.widen(v)))

    def without_null_part(self, v: PyTree) -> PyTree:
        return trees.cast_like(trees.subtract(trees.widen(v), self._null_part(v)), v)

    def __call__(self, v: PyTree) -> PyTree:
        image = trees.add_scaled(apply(self.A, trees.widen(v)), self.level, self._null_part(v))
        return trees.cast_like(image, v)


def _regularised(A: Product, null_space: PyTree, b: PyTree) -> _Regularised:
    N = usable_rows(null_space)
    products = lax.stop_gradient(rows.inner(N, N))
    weights = gram.spectrum(products).whitening(100 * trees.epsilon(N))
    N = rows.combine(N, weights)
    # This matrix is the identity but for rounding, and for its derivative.
    products = rows.inner(N, N) + jnp.diag(trees.cast((weights == 0).all(axis=0), weights.dtype))
    duals = rows.combine(N, jnp.linalg.inv(products))
    level = lax.stop_gradient(magnitude(lambda v: apply(A, v), trees.widen(b)))
    return _Regularised(A, N, duals, jnp.where(level > 0, level, 1))


def solve_singular(
    solve: Callable[[Any, PyTree], tuple[PyTree, Any]],
    settings: Settings,
    A: Product,
    b: PyTree,
    null_space: PyTree,
) -> tuple[PyTree, Any]:
    """The solution of minimum norm, judged by the residual of the caller's own system."""
    regularised = _regularised(A, null_space, b)
    x, info = solve(regularised, regularised.without_null_part(b))
    x = regularised.without_null_part(x)
    A, b, found = lax.stop_gradient((A, trees.widen(b), trees.widen(x)))
    (b, r), unit = trees.normalised((b, trees.subtract(b, apply(A, found))))
    rtol, atol, _ = settings.stopping
    missed = info.converged & ~(trees.norm(r) <= jnp.maximum(rtol * trees.norm(b), atol / unit))
    norm = jnp.where(trees.all_finite(found), unit * trees.norm(r), info.residual_norm)
    status = first_that_holds((missed, Status.STAGNATED), otherwise=info.status)
    info = dataclasses.replace(info, status=status, residual_norm=lax.stop_gradient(norm))
    return failure.enforce(settings.on_failure, x, info, missed)
