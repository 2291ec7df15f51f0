"""The one derivative rule of the linear solvers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, monitor, powers, precision, rows, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import Status
from jaxcg._core.tangents import nan_or_one, nan_where
from jaxcg._linear.engine.manual_axes import linear_solve

Solve = Callable[[PyTree, Array | None], tuple[PyTree, Any]]


class Adjoint(NamedTuple):
    """How to go backwards through a product that is not Hermitian."""

    solve: Solve | None  # with the adjoint, if the product has one
    is_transposable: bool  # by JAX. If not, only a `custom_vjp` knows its adjoint


class Memory(NamedTuple):
    """A tree whose cotangent is to be its own next value."""

    held: PyTree
    renewed: Callable[[PyTree, Any], PyTree]  # from the transposed solve's solution and `info`
    # From the cotangent that later solves have left: the transposed solve, and its `renewed`.
    after_later: Callable[[PyTree], tuple[Solve, Callable[[PyTree, Any], PyTree]]] | None = None


class _Extended(NamedTuple):
    """The unknown, and the flags and trees that pass through the solve beside it.

    Each of those has the identity for its matrix. A flag is a float, as all of this has tangents.
    """

    vector: PyTree
    is_primal: Array  # 1 beside b, and so 0 beside any tangent or cotangent
    met_nan: Array  # 1 after such a primal solve. `info` cannot say so, as it is not transposed
    from_adjoint: Array | None  # 1 after a transposed solve, if second derivatives are to be NaN
    counts: Array | None
    memory: PyTree


def implicit_solve(
    product: Callable[[PyTree], PyTree],
    b: PyTree,
    solve: Solve,
    counts: Array | None,
    is_family: bool = False,
    adjoint: Adjoint | None = None,
    memory: Memory | None = None,
) -> tuple[PyTree, Any]:
    """Solve `product(x) = b`, with derivatives of every order.

    `custom_linear_solve` uses one function for the solution and for its tangents, yet only the
    solution may use `x0` and `atol`. So the system gains the equation 1 · is_primal = 1. Its
    tangents are zero, which tells the two apart, and the whole stays linear and so transposable.

    Args:
        product: The operator. Derivatives flow to whatever it closes over.
        b: The right-hand side.
        solve: Takes a right-hand side and whether it is `b` itself (`None`: certainly not).
            Returns the solution and its `info`. It must close over nothing that has a tangent
            unless `product` does too.
        counts: A monitor's. They join the system too, and the transposed solve returns its own
            counts for their cotangent.
        is_family: Whether each row of `b` is a system of its own, with its own status.
        adjoint: For a product that is not Hermitian.
        memory: It joins the system as the counts do. With `after_later` it comes out again, as
            the `warm_start` of the `info`.
    """
    # JAX needs the product's transpose only for second derivatives. Where it cannot derive one, it
    # is told that the product is symmetric, and those derivatives are made NaN.
    pretends = adjoint is not None and adjoint.solve is not None and not adjoint.is_transposable
    symmetric = adjoint is None or pretends

    # Split into real and imaginary parts, a Hermitian product is symmetric and is never transposed.
    def extended_product(extended: _Extended) -> _Extended:
        if not symmetric:  # its transpose must end entangled too
            extended = entangled(extended)
        image = trees.split_complex(product(trees.join_complex(extended.vector, b)))
        if extended.from_adjoint is not None:
            image = nan_where(extended.from_adjoint == 1, image)
        return entangled(extended._replace(vector=image))

    def forward(given: _Extended, transposed: bool = False) -> tuple[_Extended, Any]:
        rhs = trees.join_complex(powers.opaque(given.vector), b)
        chosen: Any = adjoint.solve if transposed and adjoint else solve
        renewed = memory and memory.renewed
        if transposed and memory is not None and memory.after_later is not None:
            later = trees.conj(trees.join_complex(given.memory, memory.held))
            chosen, renewed = memory.after_later(later)
        x, report = chosen(rhs, None if transposed else (given.is_primal != 0).any())
        is_broken = report.status == int(Status.NON_FINITE)
        met_nan = lax.select(is_broken, given.is_primal, given.met_nan)
        found = given._replace(vector=trees.split_complex(x), met_nan=met_nan)
        return (
            after_transposed(found, renewed and renewed(x, report), report) if transposed else found
        ), report

    def after_transposed(found: _Extended, renewed: PyTree, report: Any) -> _Extended:
        _, _, _, from_adjoint, counts, held = found
        if pretends:
            from_adjoint = lax.full_like(found.is_primal, 1)
        if counts is not None:
            counts = devices.place_like(monitor.counts_of(report, counts.dtype), counts)
        if memory is not None:
            # A complex number's cotangent is the conjugate of those of its parts.
            held = precision.cast_like(trees.split_complex(trees.conj(renewed)), held)
        return found._replace(from_adjoint=from_adjoint, counts=counts, memory=held)

    ones: Any = np.ones(rows.count(b) if is_family else (), np.float32)
    zeros, held = np.zeros_like(ones), memory and trees.split_complex(memory.held)
    flags: Any = ones, zeros, zeros if pretends else None
    extended = entangled(_Extended._make((trees.split_complex(b), *flags, counts, held)))
    has_backward = adjoint is None or adjoint.solve is not None
    backward = functools.partial(forward, transposed=True) if has_backward else None
    solved, info = linear_solve(extended_product, extended, forward, backward, symmetric)
    x, *_, held = entangled(solved)  # for the cotangents, which are the next right-hand side
    info = _batched_like(*lax.stop_gradient((solved.met_nan, info)))
    if memory is not None and memory.after_later is not None:
        info = dataclasses.replace(info, warm_start=trees.join_complex(held, memory.held))
    failed = solved.met_nan
    x = undefined_unless_dropped(failed, failed, x) if is_family else undefined_slope(failed, x)
    return trees.join_complex(x, b), info


@jax.custom_jvp
def undefined_slope(has_failed: Array, x: PyTree) -> PyTree:
    """x, with NaN for its derivative if it `has_failed`. A solve that met a NaN returns a
    finite iterate, often zero, which would otherwise give a plausible gradient."""
    return x


@undefined_slope.defjvp
def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
    # A float flag is read here: outside the rule, JAX 0.12 would try to transpose the test.
    return undefined_slope(*primals), nan_where(primals[0].astype(bool), tangents[1])


@jax.custom_jvp
def undefined_unless_dropped(has_failed: Array, is_alone: Array, x: PyTree) -> PyTree:
    """`undefined_slope`, for x or for each of its rows. What the loss leaves out spoils nothing,
    unless all of `is_alone` holds: then there is nothing else that the loss could be about."""
    return x


@undefined_unless_dropped.defjvp
def _(primals: tuple[Array, Array, PyTree], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    failed, is_alone = (flag.astype(bool) for flag in primals[:2])

    def spoil(leaf: Array) -> Array:
        in_row = lax.broadcast_in_dim(failed, leaf.shape, range(failed.ndim))

        def spoilt(v: Array, where: Array) -> tuple[Array, None]:
            return v * precision.cast(nan_or_one(devices.place_like(where, v)), v.dtype), None

        # A solve with the identity is a linear map whose transpose can be chosen freely.
        return linear_solve(
            lambda v: v,
            leaf,
            lambda tangent: spoilt(tangent, in_row),
            lambda pull: spoilt(pull, devices.place_like(in_row, pull) & (pull != 0)),
        )[0]

    slopes = jax.tree.map(spoil, tangents[2])
    return undefined_unless_dropped(*primals), nan_where(is_alone.all(), slopes)


@jax.custom_jvp
def undefined_unless_finite(members: PyTree) -> PyTree:
    """The rows of a family's own data, with NaN for the derivative of any that is not finite."""
    return members


@undefined_unless_finite.defjvp
def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    # The test belongs in the rule: outside it, `linear_transpose` would try to transpose it.
    spoil = jax.vmap(lambda row, slope: nan_where(~trees.all_finite(row), slope))
    return undefined_unless_finite(*primals), spoil(*primals, *tangents)


@jax.custom_batching.custom_vmap
def _batched_like(result: Array, report: Any) -> Any:
    """The report. Under `vmap`, `custom_linear_solve` copies it for each lane even if all lanes
    share the solve, which `jacfwd(..., has_aux=True)` rejects. This undoes the copying, unless
    `result`, any part of the solution, differs between the lanes."""
    return report


@_batched_like.def_vmap
def _(size: int, batched: Any, result: Array, report: Any) -> tuple[Any, Any]:
    if batched[0] or size == 0:
        return _batched_like(result, report), batched[1]
    shared = jax.tree.map(lambda leaf, copied: leaf[0] if copied else leaf, report, batched[1])
    return _batched_like(result, shared), jax.tree.map(lambda _: False, report)


def entangled(tree: PyTree) -> PyTree:
    """The identity, written so that every leaf seems to depend on every other.

    `custom_linear_solve` cannot differentiate or transpose when only some leaves of its right-hand
    side have a tangent. XLA folds all of this away.
    """
    sums = [lax.reduce_sum(leaf, range(leaf.ndim)) for leaf in jax.tree.leaves(tree)]
    anchor = trees.sum_across(precision.cast(value, np.float32) for value in sums)

    def tie(leaf: Array) -> Array:
        spread = devices.place_like(
            lax.broadcast(precision.cast(anchor, leaf.dtype), leaf.shape), leaf
        )
        return lax.select(False, spread, leaf)

    return jax.tree.map(tie, tree)
