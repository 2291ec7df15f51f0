"""Solves a singular system whose null space is known.

With Π the projector on that space and c a typical eigenvalue, A + c Π is positive definite, and its
inverse is the pseudo-inverse of A on the rest. Derivatives flow through Π too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import failure, gram, powers, precision, rows, trees
from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._linear.engine.options import Stopping
from jaxcg._linear.engine.solver import Solver
from jaxcg._operators.adjoint import irregular
from jaxcg._operators.convert import Product, apply, apply_to_rows

_ROUNDINGS = 16  # a combination of the given vectors that is no longer than this counts as zero


@pytree_dataclass
class _Regularised:
    A: Product
    vectors: PyTree
    duals: PyTree
    level: Array

    def _null_part(self, v: PyTree) -> PyTree:
        return rows.combine(self.duals, rows.inner(self.vectors, precision.widen(v)))

    def without_null_part(self, v: PyTree) -> PyTree:
        return precision.cast_like(trees.subtract(precision.widen(v), self._null_part(v)), v)

    def leak(self) -> Array:
        """How far A is from annihilating the vectors, beside a typical eigenvalue."""
        images = trees.scale(1 / self.level, apply_to_rows(self.A, self.vectors))
        return jax.vmap(trees.norm)(images).max()

    def __call__(self, v: PyTree) -> PyTree:
        image = trees.add_scaled(apply(self.A, precision.widen(v)), self.level, self._null_part(v))
        return precision.cast_like(image, v)


def _orthonormal(vectors: PyTree) -> tuple[PyTree, Array]:
    """Rows with the same span, and which of them are zero."""

    def spectrum(N: PyTree) -> gram.Spectrum:
        return gram.spectrum(lax.stop_gradient(rows.inner(N, N)))

    N = jax.vmap(lambda v: powers.normalised(v)[0])(precision.widen(vectors))
    # A Gram matrix cannot resolve a short combination, so first give each a row of its own.
    N, eps = rows.combine(N, spectrum(N).axes()), precision.epsilon(N)
    is_rounding = jax.vmap(trees.dot)(N, N) < (_ROUNDINGS * eps) ** 2 * rows.count(N)
    N = jax.vmap(trees.scale)(jnp.where(is_rounding, 0, 1), N)
    weights = spectrum(N).whitening(100 * eps)
    return rows.combine(N, weights), (weights == 0).all(axis=0)


def _regularised(A: Product, null_space: PyTree, b: PyTree) -> _Regularised:
    N, is_zero = _orthonormal(null_space)
    # This matrix is the identity but for rounding, and for its derivative.
    products = rows.inner(N, N)
    products += jnp.diag(precision.cast(is_zero, products.dtype))
    duals = rows.combine(N, jnp.linalg.inv(products))
    v = irregular(precision.widen(b), A)
    image, level = powers.normalised(apply(lax.stop_gradient(A), v))
    level *= jnp.where(trees.dot(v, image) < 0, -1, 1) * trees.max_abs(image)
    return _Regularised(A, N, duals, jnp.where(jnp.abs(level) > 0, level, 1))


def _aiming_lower(solver: Solver) -> Solver:
    """Leave room in the tolerance for a small part of b in the null space."""
    rtol, atol, maxiter = solver.settings.stopping
    settings = dataclasses.replace(solver.settings, stopping=Stopping(rtol / 2, atol / 2, maxiter))
    return dataclasses.replace(solver, settings=settings)


def solve_singular(
    solve: Callable[[Solver, Any, PyTree], tuple[PyTree, Any]],
    solver: Solver,
    A: Product,
    b: PyTree,
    null_space: PyTree,
) -> tuple[PyTree, Any]:
    """The solution of minimum norm, judged by the residual of the caller's own system."""
    regularised, (rtol, atol, _) = _regularised(A, null_space, b), solver.settings.stopping
    x, info = solve(_aiming_lower(solver), regularised, regularised.without_null_part(b))
    x = regularised.without_null_part(x)
    regularised, b, found = lax.stop_gradient((regularised, precision.widen(b), precision.widen(x)))
    (b, r), unit = powers.normalised((b, trees.subtract(b, apply(regularised.A, found))))
    tolerance = jnp.maximum(rtol * trees.norm(b), atol / unit)
    # With a wrong null space x may still fit this b, but its derivatives would be wrong.
    is_null = regularised.leak() <= jnp.maximum(rtol, precision.epsilon(b) ** 0.5)
    met, negated = is_null & (trees.norm(r) <= tolerance), info._negated != RUNNING
    outside = trees.norm(trees.subtract(b, regularised.without_null_part(b)))
    rounding = _ROUNDINGS * precision.epsilon(b) * trees.norm(b)
    is_solvable, told = is_null & (outside <= tolerance + rounding), solver.settings.failed(info)
    norm = jnp.where(trees.all_finite(found), unit * trees.norm(r), info.residual_norm)
    ending = jnp.where(negated, precision.cast(info._negated, info.status.dtype), info.status)
    ending = first_that_holds(
        (met, Status.CONVERGED),
        (ending == int(Status.CONVERGED), Status.STAGNATED),
        otherwise=ending,
    )
    info = dataclasses.replace(
        info,
        status=jnp.where(negated, info.status, ending),
        residual_norm=lax.stop_gradient(norm),
        error_estimate=jnp.where(is_solvable, info.error_estimate, 1),
        _inaccuracy=jnp.where(is_solvable, info._inaccuracy, jnp.int8(Inaccuracy.CONDITIONING)),
        _negated=jnp.where(negated, precision.cast(ending, jnp.int8), info._negated),
    )
    return failure.enforce(
        solver.settings.on_failure, x, info, solver.settings.failed(info) & ~told
    )
