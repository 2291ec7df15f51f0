"""The derivatives of eigenpairs.

With E = (dA − λ dB) V and K the Hermitian part of Vᴴ E, dλ is the diagonal of K, and

    dV = V C + D,    Cᵢⱼ = Kᵢⱼ / (λⱼ − λᵢ) − (Vᴴ dB V)ᵢⱼ / 2,    (A − λⱼ B) Dⱼ = −Eⱼ,

where D is B-orthogonal to V and Y.

A loss such as V f(Λ) Vᴴ needs the quotient (f(λⱼ) − f(λᵢ)) / (λⱼ − λᵢ) where the two are equal too,
and no rule for V alone can supply it. So under a derivative equal values are moved slightly apart,
and the loss makes that quotient itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import devices, division, draws, monitor, precision, trees
from jaxcg._core.flat import adjoint_times, matmul
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import pytree_dataclass
from jaxcg._core.tangents import jvp_of_moving, nan_or_one
from jaxcg._linear.eigen.pencil import Pencil, Span, columns_times, hermitian
from jaxcg._linear.eigen.verdict import least_gap
from jaxcg._linear.engine.derivative import entangled, implicit_solve
from jaxcg._linear.engine.manual_axes import linear_solve
from jaxcg._linear.engine.options import Settings
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._operators.convert import apply

_PROBES = 2


class Found(NamedTuple):
    """What the iteration tells the derivative, beside the pairs."""

    resolution: Array
    is_cut: Array
    is_usable: Array
    size: Array  # of the values
    softness: Array


@pytree_dataclass
class _Shifted:
    """A − λ B outside the span, where it is definite, and a multiple of B within."""

    pencil: Pencil
    span: Span
    value: Array
    size: Array

    def __call__(self, v: Array) -> Array:
        parts = adjoint_times(self.span.images, v)
        v = v - matmul(self.span.vectors, parts)
        image = self.pencil.stiffness(v) - trees.scale(self.value, self.pencil.mass(v))
        within = trees.scale(self.size, parts) - adjoint_times(self.span.vectors, image)
        return image + matmul(self.span.images, within)


@pytree_dataclass
class _Outside:
    """M outside the span, and a like multiple of B⁻¹ within."""

    M: Matrix | None
    span: Span
    softness: Array

    def __call__(self, r: Array) -> Array:
        parts = adjoint_times(self.span.vectors, r)
        z = apply(self.M, r - matmul(self.span.images, parts))
        within = trees.scale(self.softness, parts) - adjoint_times(self.span.images, z)
        return z + matmul(self.span.vectors, within)


def apart(values: Array, resolution: Array) -> Array:
    """With at least that between neighbours. A group of equal values keeps its mean."""
    rest = values - jnp.cumsum(resolution)
    return values + lax.stop_gradient(
        (lax.cummax(rest) + lax.cummin(rest, reverse=True)) / 2 - rest
    )


def tangents(
    pencil: Pencil,
    change: Pencil,
    pairs: tuple[Array, Array],
    found: Found,
    M: Matrix | None,
    settings: Settings,
    counts: Array | None,
) -> tuple[Array, Array]:
    """Return those of the values, which are `apart`, and of the vectors."""
    values, V = pairs

    def moved(pencil: Pencil) -> tuple[Array, Array, Array]:
        constraints = pencil.constraints()
        U = V if constraints is None else constraints.removed_from(V)
        BU = pencil.mass(U)
        R = pencil.stiffness(U) - columns_times(BU, values)
        R = R if constraints is None else constraints.removed_from_residual(R)
        return U, R, adjoint_times(U, BU)

    _, (along_Y, E, overlaps) = jvp_of_moving(moved, pencil, change)
    K, gaps = hermitian(adjoint_times(V, E)), values[None, :] - values[:, None]
    C = K * precision.cast(division.inverse(gaps), K.dtype) - hermitian(overlaps) / 2
    is_tied = abs(lax.stop_gradient(gaps)) <= 2 * len(values) * found.resolution[None, :]
    slopes, weights = _unless_undefined(jnp.diagonal(K).real, C, counts, is_tied, found)
    # The probes' weights are zero. Their cotangents show how large that of the vectors is.
    probes = draws.noise_like(V[:, :1].repeat(_PROBES, axis=1), jnp.uint32(0))
    probes = devices.place_like(probes, V) * lax.stop_gradient(
        abs(V).mean(axis=1, keepdims=True)
    ).astype(V.dtype)
    within = matmul(jnp.concatenate([V, probes], axis=1), weights)

    span = Span(V, pencil.mass(V))
    if (constraints := pencil.constraints()) is not None:
        span = jax.tree.map(lambda *v: jnp.concatenate(v, axis=1), span, constraints)
    outside = _Outside(M, lax.stop_gradient(span), found.softness)
    solver = Solver(ConjugateGradients(), outside, None, settings.unrecorded())

    def solved(value: Array, rhs: Array) -> Array:
        product = _Shifted(pencil, span, value, found.size)

        def solve(rhs: Array, _: Array | None) -> tuple[Array, Any]:
            return solver.solve(SquareSystem(product, rhs), None)[:2]

        return implicit_solve(product, rhs, solve, counts)[0]

    sides = columns_times(span.removed_from_residual(E), ~found.is_cut)
    D = columns_times(jax.vmap(solved, (0, 1), 1)(values, sides), ~found.is_cut)
    return slopes, along_Y + within - span.removed_from(D)


def _unless_undefined(
    slopes: Array, C: Array, counts: Array | None, is_tied: Array, found: Found
) -> tuple[Array, Array]:
    """Return dλ, and C above the probes' weights: NaN for a pair that the block cuts off from its
    equals. Backwards it sees the loss, and so whether that depends on the basis of equal values.
    """
    count, tolerance = len(slopes), 3 * least_gap(precision.epsilon(C)) ** 0.5
    given = trees.split_complex((slopes, jnp.pad(C, ((0, _PROBES), (0, 0)))))

    def forwards(tree: Any) -> tuple[Any, None]:
        factors = nan_or_one(found.is_cut)

        def spoilt(v: Array) -> Array:
            return v * precision.cast(lax.broadcast(factors, v.shape[:-1]), v.dtype)

        return (jax.tree.map(spoilt, tree[0]), tree[1]), None

    def backwards(tree: Any) -> tuple[Any, None]:
        pull, G = trees.join_complex(tree[0], (slopes, C))
        sizes, square = abs(G).max(axis=0), G[:count]
        is_pair = is_tied & ~jnp.eye(count, dtype=bool)
        turns = abs(square - square.conj().T) > tolerance * (sizes[:, None] + sizes[None, :])
        is_undefined = (found.is_cut & ((pull != 0) | (sizes != 0))).any() | (is_pair & turns).any()
        # One of several equal values has a kink. It gets one side's slope, as in `jnp.min`.
        differs = abs(pull[:, None] - pull[None, :]) > tolerance * abs(pull).max()
        is_kinked = (is_pair & differs & (sizes == 0)[None, :]).any()
        has_failed = is_undefined | is_kinked | ~found.is_usable
        seen = tree[1]
        if seen is not None:
            seen = devices.place_like(monitor.one_failure_if(has_failed, seen.dtype), seen)
        return (trees.scale(nan_or_one(is_undefined), tree[0]), seen), None

    # A solve with the identity is a linear map whose transpose can be chosen freely.
    checked = linear_solve(entangled, entangled((given, counts)), forwards, backwards)[0]
    return trees.join_complex(entangled(checked)[0], (slopes, C))
