"""A start from the best combination of earlier solutions (Fischer, 1998)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, gram, powers, precision, reductions, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree
from jaxcg._core.warm_start import Past
from jaxcg._linear.engine import weights
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._operators.adjoint import irregular
from jaxcg._operators.convert import Product, apply, apply_to_rows
from jaxcg._sparse.operator import SparseOperator

_DEPENDENT = 8  # roundings: a combination with a smaller squared length is left out
_NULL = 8  # roundings
_SAME = 0.02  # of a residual's norm, by which computing it again may change it
# A start that fits the residual may hide this much more error in the lowest modes.
_ASSUMED_CONDITION = 1e5


class Start(NamedTuple):
    x: PyTree
    assumed_condition: Array  # the most relative error that it may have, per relative residual


def _images(A: Product, vectors: Sequence[PyTree]) -> list[PyTree]:
    """A sparse product compiles quickly, and stacking its vectors would cost as much as it does."""
    if isinstance(A, SparseOperator):
        return [apply(A, v) for v in vectors]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *vectors)
    if isinstance(A, Matrix):
        images = apply_to_rows(A, stacked)
    else:
        images = lax.map(lambda v: apply(A, v), stacked)  # a callback may not batch
    return [rows.read(images, k) for k in range(len(vectors))]


def _combination(vectors: Sequence[PyTree], weights: Array) -> PyTree:
    """A vector that is not finite has no weight, and adds nothing."""
    terms = (
        trees.where(weight != 0, trees.scale(weight, v), trees.zeros_like(v))
        for weight, v in zip(weights, vectors, strict=True)
    )
    return functools.reduce(trees.add, terms)


def _best(tests: list[PyTree], images: list[PyTree], b: PyTree) -> Array:
    """The weights of the images that leave a residual orthogonal to the tests."""
    i, j = np.triu_indices(len(tests))
    entries, loads = trees.grouped_dots(
        [(tests[row], images[column]) for row, column in zip(i, j, strict=True)],
        [(v, b) for v in tests],
    )
    places = np.empty((len(tests),) * 2, np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    sign = jnp.where(entries[0] < 0, -1, 1)  # for a negative definite Jacobian
    spectrum = gram.spectrum(trees.scale(sign, jnp.stack(entries)[places]))
    inverse = trees.scale(sign, spectrum.inverse(_DEPENDENT * precision.epsilon(b)))

    def solved(loads: list[Array]) -> Array:
        return matmul(inverse, trees.finite_part(jnp.stack(loads)))

    found = solved(loads)
    if precision.epsilon(b) > 1e-10:
        left = trees.subtract(b, _combination(images, found))
        found += solved(trees.dots(*((v, left) for v in tests)))
    return found


def _balance(test: PyTree, image: PyTree) -> Array:
    """The factor for both that brings their inner product into range."""
    return functools.reduce(lax.mul, map(division.inverse_root, trees.max_abs_of_each(test, image)))


def _weights(system: SquareSystem, vectors: Any, images: Any, depth: int, by_energy: bool) -> Array:
    row_weights = None if by_energy else weights.where_uneven(system.row_sizes)
    b, unit = powers.normalised(trees.weighted(row_weights, precision.widen(system.b)))
    images = [trees.weighted(row_weights, v) for v in images]
    tests = vectors if by_energy else images
    # The differences share the scale of the latest solution.
    factors = [_balance(tests[0], images[0])] * depth
    factors += map(_balance, tests[depth:], images[depth:])
    tests, images = (list(map(trees.scale, factors, each)) for each in (tests, images))
    return trees.finite_part(_best(tests, images, b) * (unit * jnp.stack(factors)))


def _is_null(image: PyTree, sizes: PyTree) -> Array:
    """Whether the product with a constant is only rounding, in rows of those sizes."""
    limit = _NULL * precision.epsilon(image)
    excess = jax.tree.map(lambda v, size: jnp.maximum(abs(v) - limit * size, 0), image, sizes)
    return trees.max_abs(excess) == 0


def _by_columns(A: Product, like: PyTree) -> list[bool]:
    """Which constants may be free: one for all entries, and one for each column of each leaf."""
    leaves = jax.tree.leaves(like)
    if len(leaves) == 1 and leaves[0].ndim < 2:
        return [False]
    return [True] if isinstance(A, Matrix) else [False, True]


def _constant(like: PyTree, by_columns: bool) -> PyTree:
    """Ones; or numbers from a half to 1, which differ between any two columns."""

    def of_leaf(number: int, leaf: Array) -> Array:
        ones = jnp.ones_like(leaf)
        if not by_columns:
            return ones
        columns = jnp.arange(leaf.shape[-1] if leaf.ndim > 1 else 1, dtype=np.float32)
        columns = columns if leaf.ndim else columns[0]
        levels = 1 - (0.309 * columns + np.float32(0.207 * number)) % 0.5
        return ones * jnp.broadcast_to(precision.cast(levels, leaf.dtype), leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [of_leaf(*each) for each in enumerate(leaves)])


def _centred(x: PyTree, by_columns: bool) -> PyTree:
    """No step corrects a part in the null space, so extrapolation would make it grow for ever."""
    if not by_columns:
        ones = _constant(x, False)
        return trees.add_scaled(x, -trees.dot(ones, x) / trees.size(x), ones)

    def of_leaf(leaf: Array) -> Array:
        axes = tuple(range(leaf.ndim - (leaf.ndim > 1)))
        return leaf - devices.summed(leaf.mean(axes, keepdims=True)) / devices.parts(leaf)

    return jax.tree.map(of_leaf, x)


@reductions.tuned()
def projected(system: SquareSystem, past: Past, other: PyTree, by_energy: bool) -> Start:
    """The point with the least error in the norm of A or else the least residual, in the span of
    the past and of one `other` vector, if there is one."""
    b = precision.widen(system.b)
    vectors = [precision.cast_like(v, b) for v in (*past.differences, other) if v is not None]
    kinds = _by_columns(system.A, b)
    probes = [_constant(b, by_columns) for by_columns in kinds]
    probes += [precision.cast_like(irregular(b), b)] * (system.row_sizes is None)
    images = _images(system.A, vectors + probes)
    images, of_probes = images[: len(vectors)], images[len(vectors) :]
    found = _weights(system, vectors, images, len(past.differences), by_energy)
    # Where the latest solution has the residual that it was judged with, that verdict stands.
    per_judged = division.inverse(precision.cast(past.residual_norm, found.dtype))
    growth = trees.norm(trees.scale(per_judged, trees.subtract(b, images[0])))
    is_same = lax.abs(growth - 1) <= _SAME
    found = jnp.where(is_same, np.eye(len(vectors), dtype=found.dtype)[0], found)
    x, sizes = _combination(vectors, found), system.row_sizes
    if sizes is None:
        sizes = trees.scale(trees.max_abs(of_probes[-1]), trees.magnitudes(probes[0]))
    for by_columns, image in zip(kinds, of_probes, strict=False):
        x = trees.where(_is_null(image, sizes) & ~is_same, _centred(x, by_columns), x)
    x = trees.finite_part(precision.cast_like(x, system.b))
    return Start(x, jnp.where(is_same, 1, lax.full_like(growth, _ASSUMED_CONDITION)))
