"""The one derivative rule of the linear solvers."""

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


_BACKWARD = 2  # the marker of a solution that the adjoint gave


class _Extended(NamedTuple):
    vector: PyTree
    marker: Array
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
    solution may use `x0` and `atol`. So the system gains the equation 1 · marker = 1. The marker's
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
        memory: It joins the system as the counts do.
    """
    # JAX needs the product's transpose only for second derivatives. Where it cannot derive one, it
    # is told that the product is symmetric, and those derivatives are made NaN.
    pretends = adjoint is not None and adjoint.solve is not None and not adjoint.is_transposable
    symmetric = adjoint is None or pretends

    # Split into real and imaginary parts, a Hermitian product is symmetric and is never transposed.
    def extended_product(extended: _Extended) -> _Extended:
        if not symmetric:  # its transpose must end entangled too
            extended = _entangle(extended)
        image = trees.split_complex(product(trees.join_complex(extended.vector, b)))
        if pretends:
            image = nan_where(extended.marker == _BACKWARD, image)
        return _entangle(extended._replace(vector=image))

    def forward(extended: _Extended, transposed: bool = False) -> tuple[_Extended, Any]:
        rhs, (_, marker, counts, held) = powers.opaque(extended.vector), extended
        chosen: Any = adjoint.solve if transposed and adjoint else solve
        x, report = chosen(trees.join_complex(rhs, b), None if transposed else (marker != 0).any())
        # The marker also carries the news of a NaN out, as only a linear result can be transposed.
        marker = lax.select(report.status == int(Status.NON_FINITE), -marker, marker)
        marker = lax.full_like(marker, _BACKWARD) if transposed and pretends else marker
        if transposed and counts is not None:
            counts = devices.place_like(monitor.counts_of(report, counts.dtype), counts)
        if transposed and memory is not None:
            # A complex number's cotangent is the conjugate of those of its parts.
            held = precision.cast_like(
                trees.split_complex(trees.conj(memory.renewed(x, report))), held
            )
        return _Extended(trees.split_complex(x), marker, counts, held), report

    ones: Any = np.ones(rows.count(b) if is_family else (), np.float32)
    held = memory and trees.split_complex(memory.held)
    extended = _entangle(_Extended(trees.split_complex(b), ones, counts, held))
    has_backward = adjoint is None or adjoint.solve is not None
    backward = functools.partial(forward, transposed=True) if has_backward else None
    solved, info = linear_solve(extended_product, extended, forward, backward, symmetric)
    x = _entangle(solved).vector  # for the cotangents, which are the next right-hand side
    info = _batched_like(*lax.stop_gradient((solved.marker, info)))
    x = (_undefined_rows if is_family else undefined_slope)(solved.marker, x)
    return trees.join_complex(x, b), info


@jax.custom_jvp
def undefined_slope(sign: Array, x: PyTree) -> PyTree:
    """x, with NaN for its derivative if `sign` is negative. A solve that met a NaN returns a
    finite iterate, often zero, which would otherwise give a plausible gradient."""
    return x


@undefined_slope.defjvp
def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
    return undefined_slope(*primals), nan_where(primals[0] < 0, tangents[1])


@jax.custom_jvp
def _undefined_rows(signs: Array, x: PyTree) -> PyTree:
    """`undefined_slope` for each row. A row that the loss leaves out spoils nothing."""
    return x


@_undefined_rows.defjvp
def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
    failed = primals[0] < 0

    def spoil(leaf: Array) -> Array:
        in_row = lax.broadcast_in_dim(failed, leaf.shape, (0,))

        def spoilt(v: Array, where: Array) -> tuple[Array, None]:
            return v * precision.cast(nan_or_one(devices.place_like(where, v)), v.dtype), None

        # A solve with the identity is a linear map whose transpose can be chosen freely.
        return linear_solve(
            lambda v: v,
            leaf,
            lambda tangent: spoilt(tangent, in_row),
            lambda pull: spoilt(pull, devices.place_like(in_row, pull) & (pull != 0)),
        )[0]

    slopes = jax.tree.map(spoil, tangents[1])
    return _undefined_rows(*primals), nan_where(failed.all(), slopes)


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
def _batched_like(marker: Array, report: Any) -> Any:
    """The report. Under `vmap`, `custom_linear_solve` copies it for each lane even if all lanes
    share the solve, which `jacfwd(..., has_aux=True)` rejects. This undoes the copying."""
    return report


@_batched_like.def_vmap
def _(size: int, batched: Any, marker: Array, report: Any) -> tuple[Any, Any]:
    if batched[0] or size == 0:
        return _batched_like(marker, report), batched[1]
    shared = jax.tree.map(lambda leaf, copied: leaf[0] if copied else leaf, report, batched[1])
    return _batched_like(marker, shared), jax.tree.map(lambda _: False, report)


def _entangle(tree: PyTree) -> PyTree:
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
