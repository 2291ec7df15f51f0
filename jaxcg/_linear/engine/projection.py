"""A start from the best combination of earlier solutions (Fischer, 1998)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, gram, powers, precision, reductions, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import staged
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree
from jaxcg._core.trees import Pair
from jaxcg._core.warm_start import Past
from jaxcg._linear.engine import null_constants, weights
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._operators.convert import Product, apply, apply_to_rows
from jaxcg._sparse.operator import SparseOperator

_DEPENDENT = 8  # roundings: a combination with a smaller squared length is left out
# A system counts as the last one if the latest solution's residual has changed by less than this.
_SAME = 0.02  # which covers the rounding of computing it again
_STRICTLY_SAME = 1e-4  # which a change of a hundredth of the residual exceeds
_ASSUMED_CONDITION = 1e5  # a start that fits the residual may hide this much more in low modes


class Start(NamedTuple):
    x: PyTree
    assumed_condition: Array  # the most relative error that it may have, per relative residual


def _images(A: Product, vectors: Sequence[PyTree]) -> list[PyTree]:
    """A sparse product compiles quickly, and stacking its vectors would cost as much as it does."""
    if isinstance(A, SparseOperator):
        return [staged(functools.partial(apply, A), v) for v in vectors]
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
    entries, loads = trees.with_dots(
        (
            [Pair(tests[row], images[column]) for row, column in zip(i, j, strict=True)],
            [Pair(v, b) for v in tests],
        )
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


@reductions.tuned()
def projected(
    system: SquareSystem, past: Past, other: PyTree, by_energy: bool, is_strict: Any = False
) -> Start:
    """Return the point with the least error in the norm of A or else the least residual, in the
    span of the past and of one `other` vector, if there is one.

    `is_strict` says that no tolerance was given, so that the least change of the system counts.
    """
    b = precision.widen(system.b)
    vectors = [precision.cast_like(v, b) for v in (*past.differences, other) if v is not None]
    images = _images(system.A, vectors + null_constants.probes(system))
    images, of_probes = images[: len(vectors)], images[len(vectors) :]
    found = _weights(system, vectors, images, len(past.differences), by_energy)
    # Where the latest solution has the residual that it was judged with, that verdict stands.
    per_judged = division.inverse(precision.cast(past.residual_norm, found.dtype))
    growth = trees.norm(trees.scale(per_judged, trees.subtract(b, images[0])))
    is_same = lax.abs(growth - 1) <= jnp.where(is_strict, _STRICTLY_SAME, _SAME)
    found = jnp.where(is_same, np.eye(len(vectors), dtype=found.dtype)[0], found)
    x = _combination(vectors, found)
    # No step corrects a part in the null space, so extrapolation would make it grow for ever.
    centred = null_constants.removed(null_constants.found(system, of_probes), x)
    x = trees.where(is_same, x, centred)
    x = trees.finite_part(precision.cast_like(x, system.b))
    condition = jnp.where(is_strict, 1 / precision.epsilon(x), _ASSUMED_CONDITION)
    return Start(x, jnp.where(is_same, lax.full_like(growth, 1), condition))
