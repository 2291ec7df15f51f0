"""The compiled part of `lobpcg`: its start, its units, its signs and its derivative rule."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, draws, failure, powers, precision, trees
from jaxcg._core.accuracy import allowed_error, inaccuracy
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._core.status import Status
from jaxcg._core.tangents import has_tangent, nan_where
from jaxcg._linear.eigen import derivative
from jaxcg._linear.eigen.info import EigenInfo
from jaxcg._linear.eigen.iteration import iterated
from jaxcg._linear.eigen.pencil import Pencil, columns_times, normalised
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.derivative import undefined_slope
from jaxcg._linear.engine.options import Settings
from jaxcg._operators import convert, flattened

_SMALL_ROW = 1e-3  # of the largest
_TIE_BREAKER = 0.3  # of a start: the noise that fixes the sign of a vector orthogonal to it


@pytree_dataclass
class EigenRequest:
    """All but the operators. None of it carries a derivative."""

    M: Matrix | None
    start: Array | None
    key: Array | None
    settings: Settings
    dtype: np.dtype = static()
    length: int = static()
    count: int = static()
    size: int = static()  # with the guards
    largest: bool = static()


@jax.jit
def eigenpairs(
    request: EigenRequest, A: Matrix, B: Matrix | None, Y: Array | None
) -> tuple[tuple[Array, Array], EigenInfo]:
    counts, request = request.settings.counts, lax.stop_gradient(request)
    axes = devices.own_axes((A, B, Y, request))

    def placed(columns: Array) -> Array:
        return devices.vary(flattened.as_rows(A, precision.cast(columns, request.dtype).T).T, axes)

    empty = jnp.zeros((request.length, request.size), request.dtype)
    X = noise = placed(draws.noise_like(empty, jnp.uint32(0)))
    if request.key is not None:
        X = placed(draws.normal(request.key, empty.shape, request.dtype))
    reference = noise[:, : request.count]
    if request.start is not None:
        start = normalised(placed(request.start))
        X = jnp.concatenate([start, X[:, request.count :]], axis=1)
        reference = _of_unit_length(start) + _TIE_BREAKER * _of_unit_length(reference)
    of_A, is_even = _unit(A, noise[:, 0])
    root_of_B = jnp.ones_like(of_A) if B is None else _unit(B, noise[:, 0], power=0.5)[0]
    factors = (-1 if request.largest else 1) / of_A, 1 / root_of_B**2
    pencil = Pencil(A, B, None if Y is None else placed(Y), factors, is_even)
    (values, V), (info, _) = _pairs(pencil, X, request, counts)

    overlaps = (reference.conj() * pencil.mass(V)).sum(axis=0)
    phases = jnp.where(overlaps == 0, 1, division.quotient(overlaps, abs(overlaps).astype(V.dtype)))
    phases = phases.conj() if jnp.iscomplexobj(V) else lax.stop_gradient(jnp.sign(phases))
    pairs = values / factors[0] * factors[1], columns_times(V, phases / root_of_B.astype(V.dtype))
    is_broken = info.status >= int(Status.NOT_POSITIVE_DEFINITE)
    pairs = undefined_slope(is_broken, nan_where(is_broken, pairs))
    info = dataclasses.replace(info, residual_norm=info.residual_norm * of_A / root_of_B)
    settings = request.settings
    return failure.enforce(settings.on_failure, pairs, info, settings.failed(info).any())


def _of_unit_length(v: Array) -> Array:
    return columns_times(v, division.inverse_root((abs(v) ** 2).sum(axis=0)))


def _unit(operator: Matrix, probe: Array, power: float = 1) -> tuple[Array, Array]:
    """Return a power of two near that power of its size, and whether few rows are small."""
    sizes = abs(convert.apply(lax.stop_gradient(operator), probe))
    peak = trees.max_abs(sizes)
    is_even = 10 * ((sizes > 0) & (sizes < _SMALL_ROW * peak)).sum() <= len(sizes)
    return jnp.where(peak > 0, powers.unit_near(peak**power, probe), 1), is_even


@jax.custom_jvp
def _pairs(
    pencil: Pencil, X: Array, request: EigenRequest, counts: Array | None
) -> tuple[Any, Any]:
    settings = request.settings
    end = iterated(pencil, request.M, X.T, request.count, settings)
    values, norms, verdict, softness, _ = end.measures
    if settings.observer is not None:
        settings.observer.end(end.status)
    history: Any = histories.empty(settings.recording, values, False)
    info = EigenInfo(
        end.status,
        end.k,
        norms,
        history and dataclasses.replace(history, residual_norms=end.history),
        error_estimate=verdict.errors,
        _inaccuracy=inaccuracy(
            verdict.errors.max(),
            allowed_error(jnp.where(settings.has_tolerance, settings.stopping.rtol, 0)),
        ),
        differentiable=~verdict.is_cut,
    )
    size = jnp.maximum(values[-1] - values[0], verdict.sizes[0])
    found = derivative.Found(verdict.resolution, verdict.is_cut, info.usable, size, softness)
    return (values[: request.count], end.basis[: request.count].T), (info, found)


@functools.partial(_pairs.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (pencil, _, request, _), (change, *_, counts) = primals, tangents
    (values, V), reports = _pairs(*primals)
    found = lax.stop_gradient(reports[1])
    pairs = derivative.apart(values, found.resolution), V
    counts = counts if has_tangent(counts) else None
    slopes = derivative.tangents(pencil, change, pairs, found, request.M, request.settings, counts)
    still = jax.custom_derivatives.zero_from_primal(reports, symbolic_zeros=True)
    return (pairs, reports), (slopes, still)
