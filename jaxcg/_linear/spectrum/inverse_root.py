"""A^−½ b as a sum of shifted solves (Hale, Higham and Trefethen, 2008).

λ^−½ is 2/π times the integral of 1/(λ + t²) over t > 0. With Jacobi's sc for t, the midpoint rule
on N points has an error near exp(−2π²N / log 16κ) on an interval whose ends have the ratio κ.
So one interval can cover all that the precision resolves, and no eigenvalue is estimated.

A^½ b is A times that sum, but is differentiated as the sum of solves with A b. Otherwise a
cotangent would first be multiplied by A, and its parts along low eigenvalues would fall below the
tolerance.
"""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, powers, precision, rows, trees
from jaxcg._core.accuracy import Inaccuracy, allowed_error, inaccuracy
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._core.status import Status, first_that_holds
from jaxcg._core.tangents import with_value
from jaxcg._linear.engine.derivative import implicit_solve
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.weights import sign_probe
from jaxcg._linear.families.shifted_cg import shifted_system
from jaxcg._linear.spectrum.row_units import RowNorms
from jaxcg._operators.convert import apply

_MARGIN = 100  # above an estimate of the Frobenius norm, which bounds the spectrum
_BELOW = 1e-2  # of a rounding of that norm: the lower end
_ROUNDINGS = 4  # of the largest eigenvalue, by which rounding may take the lowest below zero
_SHARE = 1 / 4  # of the tolerance, for the solves and for the rule
# A^−½ b; A^½ b; or A^−½ b only as accurately as its product with A needs.
Wanted = Literal["inverse", "root", "root over A"]


class Rule(NamedTuple):
    """For a matrix of Frobenius norm 1."""

    shifts: Any
    weights: Any


def rule_for(rtol: Any, eps: float) -> Rule:
    """A tolerance that is traced gets the rule for all digits."""
    error = _SHARE * (eps if is_traced(rtol) else min(max(float(rtol), eps), 0.1))
    lowest = _BELOW * eps
    K = math.log(16 * _MARGIN / lowest) / 2
    count = math.ceil(K * math.log(4 / error) / math.pi**2)
    u = (np.arange(count) + 0.5) * K / count
    # This is sc(u), but for terms of the size of the interval's ratio.
    t = lowest**0.5 * np.sinh(u) / -np.expm1(2 * (u - K))
    slopes = t * (1 / np.tanh(u) + 2 / np.expm1(2 * (K - u)))
    return Rule(t**2, 2 / math.pi * K / count * slopes)


class _Sizes(NamedTuple):
    """The last two are for A over the square of the first."""

    root: Array  # a power of two near the root of the Frobenius norm
    largest: Array  # an eigenvalue near the largest
    length: Array  # ‖A^½ b‖


def _sizes(A: Any, b: PyTree) -> _Sizes:
    signs = sign_probe(b)
    images = jax.vmap(lambda v: apply(A, v))(jax.tree.map(lambda *v: jnp.stack(v), signs, b))
    of_signs, of_b = rows.read(images, 0), rows.read(images, 1)
    size = jnp.maximum(trees.safe_norm(of_signs), division.ratio(*map(trees.safe_norm, (of_b, b))))
    root = powers.unit_near(jnp.sqrt(jnp.where(size > 0, size, 1)), b)
    of_signs, of_b = trees.scale(root**-2, (of_signs, of_b))
    largest = division.ratio(trees.safe_norm(apply(A, of_signs)) / root**2, trees.norm(of_signs))
    return _Sizes(root, largest, jnp.sqrt(jnp.abs(trees.dot(b, of_b))))


@pytree_dataclass
class _WithSolutions(Info):
    solutions: PyTree = None


def _summed(
    solver: Solver, A: Any, b: PyTree, shifts: Array, weights: Array, is_root: bool
) -> tuple[PyTree, PyTree, Info]:
    """Return the solves' sum or A times it; each solve, without derivatives; and their info."""
    solver, counts = solver.fixed()
    product, solve = shifted_system(solver, A, shifts)

    def weighted(v: PyTree) -> PyTree:
        return jax.vmap(trees.scale, (0, None))(weights, v)

    def total(X: PyTree) -> PyTree:
        return jax.tree.map(lambda v: v.sum(axis=0), X)

    if not is_root:
        X, info = implicit_solve(product, weighted(b), solve, counts, is_family=True)
        return total(X), lax.stop_gradient(X), info
    R = weighted(lax.stop_gradient(b))

    def solve_for_images(rhs: PyTree, is_primal: Array | None) -> tuple[PyTree, Info]:
        """A x = w b − σ x, so the solves for b serve those for A b."""
        is_own = jnp.array(False) if is_primal is None else is_primal
        X, info = solve(trees.where(is_own, R, rhs), is_primal)
        images = jax.vmap(trees.add_scaled)(R, -shifts, X)
        return trees.where(is_own, images, X), info._as(_WithSolutions, solutions=X)

    images, info = implicit_solve(
        product, weighted(apply(A, b)), solve_for_images, counts, is_family=True
    )
    root = with_value(apply(A, total(info.solutions)), total(images))
    return root, info.solutions, info._as(Info)


def root_times(
    solver: Solver, A: Any, b: PyTree, rule: Rule, wanted: Wanted, norms: RowNorms, is_noise: bool
) -> tuple[PyTree, Info]:
    """Unless the inverse is wanted the lowest shifts hardly count, and are kept above rounding, so
    A may be semidefinite. If b `is_noise`, the error is that of the result's covariance."""
    b = powers.opaque(precision.widen(b))
    peak = trees.max_abs(lax.stop_gradient(b))
    unit = powers.unit_near(jnp.where(peak > 0, peak, 1), b)  # a derivative at zero is scaled too
    b = trees.scale(powers.reciprocal(unit), b)
    root, largest, length = _sizes(*lax.stop_gradient((A, b)))
    shifts, weights = (precision.cast(v, root.dtype) for v in rule)
    rtol = solver.settings.stopping.rtol
    stopping = solver.settings.stopping._replace(rtol=_SHARE * rtol)
    if wanted != "inverse":
        if is_noise:
            length = norms.own_length(jnp.sqrt(abs(norms.trace)) / unit) / root
        else:
            length = norms.own_length(length * root, trees.norm(lax.stop_gradient(b))) / root
        shifts = jnp.maximum(shifts, _ROUNDINGS * precision.epsilon(b) * largest)
        stopping = stopping._replace(atol=stopping.rtol * length / len(shifts) ** 0.5)
    settings = dataclasses.replace(solver.settings.quiet(), stopping=stopping)
    solver = dataclasses.replace(solver, settings=settings)
    x, X, found = _summed(solver, A, b, shifts * root**2, weights, wanted == "root")
    X = trees.scale(root**2, X)
    sizes = jax.vmap(trees.safe_norm)(X)
    if wanted == "inverse":
        # Eigenvalues below the interval show as a difference between the two lowest solutions.
        missed = trees.add_scaled(rows.read(X, 0), -weights[0] / weights[1], rows.read(X, 1))
        error = (found.error_estimate * sizes).sum() + _MARGIN * trees.safe_norm(missed)
        error = division.fraction(error, sizes.sum())
    else:
        raised = (shifts - precision.cast(rule.shifts, root.dtype)) * sizes
        error = division.fraction(
            trees.norm(found.residual_norm / (1 + shifts)) + raised.sum(), length
        )
    mean_residual = (
        unit * (found.residual_norm / (1 + shifts)).sum() / (weights / (1 + shifts)).sum()
    )
    info = _report(found, jnp.minimum(error, 1), rtol, mean_residual)
    if is_noise and wanted != "inverse":
        # Rounding is independent of the noise, and so are the modes that raised shifts leave out.
        is_stalled = info.status == int(Status.STAGNATED)
        error = jnp.where(is_stalled, jnp.maximum(error**2, jnp.minimum(error, rtol)), error)
        judged = _report(found, jnp.minimum(error, 1), rtol, mean_residual)
        info = dataclasses.replace(judged, status=info.status)
    return trees.scale(unit * root, x), info


def _report(found: Info, error: Array, rtol: Array, norm: Array) -> Info:
    """The worst of the shifts' reports, judged by the error of their sum."""
    worst = jax.tree.map(jnp.max, found)
    is_capped = (found.status == int(Status.MAX_ITERATIONS)).any()
    is_stalled = worst.status == int(Status.STAGNATED)
    status = first_that_holds(
        (is_stalled & is_capped, Status.MAX_ITERATIONS),
        (is_stalled & (error <= rtol), Status.CONVERGED),
        otherwise=worst.status,
    )
    is_rounded = (found._inaccuracy == int(Inaccuracy.ROUNDED_ENTRIES)).any()
    cause = inaccuracy(error, allowed_error(rtol), (is_rounded, Inaccuracy.ROUNDED_ENTRIES))
    return Info(status, worst.iterations, norm, error_estimate=error, _inaccuracy=cause)
