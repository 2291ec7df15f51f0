"""Which unknowns the data determine, and how well."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import division, flat, loops, precision
from jaxcg._core.flat import matmul
from jaxcg._core.pytrees import PyTree
from jaxcg._nonlinear.bounds import masked
from jaxcg._nonlinear.fitting import models
from jaxcg._nonlinear.fitting.cost import Fit
from jaxcg._nonlinear.fitting.models import Model

_NULL, _CLEAR = 4, 30  # roundings: singular values that are certainly zero, and certainly not
_NULL_PART = 8  # roundings of J, which may give an unknown a false part in the null space
_NEGLIGIBLE = 1e-3  # of the residual: what doubling an unknown does, if it has no say
_FACTORS = 1, 2, 1 / 2, 1 / 1000  # by which an unknown is moved, to look for a plateau


class _Inverse(NamedTuple):
    """(JᵀJ)⁺ = root rootᵀ, for the free columns of J brought to length 1."""

    root: Array
    is_null: Array  # whether an unknown has a part in the null space
    rank: Array
    has_gap: Array  # whether the other singular values lie far above the null ones


def _free_entries(model: Model, free: PyTree) -> Array:
    return flat.flatten(masked(free, jax.tree.map(jnp.ones_like, model.x))) > 0


def _inverse(model: Model, is_free: Array, eps: float) -> _Inverse:
    factor: Any = model.factor
    columns = jnp.where(is_free[:, None], jnp.nan_to_num(factor[:-1]), 0)
    V, values, _ = jnp.linalg.svd(columns)
    is_known = values > _NULL * eps * values[0]
    root = V * division.quotient_where(is_known, jnp.ones_like(values), values)[None]
    # A change E of J moves a null vector v by J⁺E v, so a part above that is no rounding.
    part, noise = (jnp.linalg.norm(v, axis=1) for v in (jnp.where(is_known[None], 0, V), root))
    is_null = is_free & (
        part > jnp.minimum(_NULL_PART * eps * values[0] * noise, (1000 * eps) ** 0.5)
    )
    rank = is_known.sum(dtype=np.int32)
    return _Inverse(root, is_null, rank, ~(is_known & (values < 10 * eps**0.5 * values[0])).any())


def fuller(old: Array, new: Array, eps: float) -> Array:
    """Whether the columns of the `new` triangular factor span a larger volume than the `old`."""
    before, after = (jnp.log(jnp.fmax(jnp.diagonal(v), _CLEAR * eps)).sum() for v in (old, new))
    return after > before


def _clear_rank(factor: Array, eps: float) -> Array:
    """By singular values, as the factor's diagonal can be large where a column is dependent."""
    values = jnp.linalg.svdvals(jnp.nan_to_num(factor[:-1]))
    return (values > _CLEAR * eps * values[0]).sum(dtype=np.int32)


def merged(fit: Fit, model: Model, free: PyTree, fullest: Array, eps: float) -> Array:
    """The raveled unknowns in a null space that was not there all along, or is only rounding's.

    A model with more unknowns than it needs has many solutions, and any of them is right.
    `fullest` is the factor of the most regular Jacobian on the way.
    """
    is_free = _free_entries(model, free)
    if model.factor is None:
        return is_free & False
    inverse = _inverse(model, is_free, eps)
    held = (~is_free).sum(dtype=np.int32)
    has_column = flat.flatten(model.norms) > 0
    is_blurred = ~inverse.has_gap & (flat.length(fit.function.output[0]) >= len(is_free))
    has_fallen = inverse.rank + held < _clear_rank(fullest, eps)
    return inverse.is_null & has_column & (is_blurred | has_fallen)


def on_plateau(fit: Fit, model: Model, free: PyTree, mattered: PyTree, blur: Array) -> Array:
    """The raveled unknowns that have next to no say, and still less a little further on.

    Args:
        mattered: Whether each has had a column that was not zero.
        blur: What rounding does to the residual, in the model's unit.
    """
    x, norms, mattered = (flat.flatten(v) for v in (model.x, model.norms, mattered))
    limit = model.unit * jnp.maximum(100 * blur, _NEGLIGIBLE * jnp.sqrt(model.bulk))
    is_idle = (norms * jnp.abs(x) <= precision.cast(limit, x.dtype)) & (x != 0) & (model.cost > 0)
    is_idle &= _free_entries(model, free)

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, here, found = carry
        moved = flat.unflatten(jnp.asarray(_FACTORS, x.dtype)[k] * x, model.x)
        there = fit.displaced_norms(model.x, fit.box.clip(moved) if fit.box else moved)
        here = jnp.where(k == 0, there, here)  # as the model's norms may be estimates
        fades = (k > 0) & (k < 3) & (3 * there <= here) & mattered
        return k + 1, here, found | fades | (there > 0) & (here == 0)

    first = jnp.zeros((), np.int32), norms, is_idle & False
    end = loops.while_loop(lambda carry: is_idle.any() & (carry[0] < len(_FACTORS)), look, first)
    return is_idle & end[2]


def covariance(
    fit: Fit, model: Model, free: PyTree, is_lost: Any, is_absolute: bool, eps: float
) -> tuple[Array, PyTree]:
    """Return s² (JᵀJ)⁻¹, and the roots of its diagonal. With a loss, J is weighted as in SciPy."""
    if fit.loss is not None or model.factor is None:
        model = models.dense_model(fit, model.x, least=0.0)
    is_free, norms = _free_entries(model, free), flat.flatten(model.norms)
    inverse, spread = _inverse(model, is_free, eps), jnp.ones_like(model.cost)
    is_open = inverse.is_null | is_lost
    if not is_absolute:
        freedom = fit.observations(model.x, model.norms) - inverse.rank
        is_open |= is_free & (freedom <= 0)
        spread = fit.root_of_cost(model.x, model.cost, model.unit) * division.inverse_root(
            precision.cast(freedom, spread.dtype) / 2
        )
    scales = jnp.where(
        is_free & ~is_open, division.quotient(spread, precision.cast(norms, spread.dtype)), 0
    )
    errors = jnp.where(is_open, np.inf, scales * jnp.sqrt((inverse.root**2).sum(axis=1)))
    root = scales[:, None] * inverse.root
    return jnp.where(jnp.diag(is_open), np.inf, matmul(root, root.T)), flat.unflatten(
        errors, model.x
    )
