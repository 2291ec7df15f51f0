"""`lobpcg`."""

import dataclasses
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, devices, division, draws, failure, flat, powers, precision, trees
from jaxcg._core.accuracy import allowed_error, inaccuracy
from jaxcg._core.failure import OnFailure
from jaxcg._core.matrix import Matrix
from jaxcg._core.monitor import Monitor
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status
from jaxcg._core.tangents import has_tangent, nan_where
from jaxcg._linear.eigen import derivative
from jaxcg._linear.eigen.info import EigenInfo
from jaxcg._linear.eigen.iteration import iterated
from jaxcg._linear.eigen.pencil import Pencil, columns_times, normalised
from jaxcg._linear.engine import history as histories
from jaxcg._linear.engine.derivative import undefined_slope
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options, Settings
from jaxcg._linear.engine.solve import run
from jaxcg._operators import convert, flattened
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.padding import RowSharded

_GUARDS = 2  # one shows whether the last wanted value has an equal, and one speeds that up
_SINGLE_AIM = 1e-4  # in float32 the small eigenproblems round the vectors by more than 1e-5
_SMALL_ROW = 1e-3  # of the largest
_MOST_STEPS = 10_000
_TIE_BREAKER = 0.3  # of a start: the noise that fixes the sign of a vector orthogonal to it


def lobpcg(
    A: Any,
    X: PyTree,
    B: Any = None,
    *,
    M: Any = None,
    Y: PyTree = None,
    largest: bool = True,
    b: PyTree = None,
    key: Array | None = None,
    rtol: ArrayLike = DEFAULT_RTOL,
    maxiter: ArrayLike | None = None,
    history: bool = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    progress: bool = False,
) -> tuple[tuple[Array, PyTree], EigenInfo]:
    """Find the extreme eigenpairs of A v = λ B v, for a Hermitian A and a positive definite B.

    Both results are differentiable, forward and reverse, in whatever `A`, `B` and `Y` hold. The
    values cost no solve, and the vectors one each. The other keywords are as in `cg`.

    Args:
        A, B: Of any kind that `cg` takes. Without `B` it is the identity.
        X: How many pairs, or a block with a starting column for each, such as the last step's
            vectors. For a function of a pytree, each leaf has a last axis for the columns.
        M: For the smallest values, an approximation of the inverse of A, or of A + σ B.
        Y: Independent columns, or one vector, to stay B-orthogonal to.
        largest: Whether to find the largest values, or else the smallest.
        b: For a function, a tree that it acts on, unless `X` shows that.
        key: For the random starting columns. Without it they are the same at each call.
        rtol: It has converged when ‖A v − λ B v‖ ≤ rtol |λ| ‖B v‖ for each pair, where a λ near
            zero counts as a hundredth of the next. By default it aims at an error of 1e-5
            in the vectors, or 1e-4 in float32.
        maxiter: The most steps; ten times the unknowns, up to 10,000, by default.

    Returns:
        `(values, vectors)`, with the most extreme first, and an `EigenInfo`. The vectors are
        B-orthonormal columns, whose signs follow those of `X`, or else a fixed rule.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def lowest(stiffness):
        ...     A = stiffness * (2 * jnp.eye(30) - jnp.eye(30, k=1) - jnp.eye(30, k=-1))
        ...     (values, vectors), info = jaxcg.lobpcg(A, 2, largest=False)
        ...     return values[0]
        >>> print(f"{lowest(100.0):.3f} {jax.grad(lowest)(100.0):.5f}")
        1.026 0.01026
    """
    options = Options.among(locals())
    checks.choice("largest", largest, (False, True))
    checks.choice("history", history, (False, True))
    is_count = isinstance(X, numbers.Integral) or (checks.is_array(X) and np.ndim(X) == 0)
    X = X if is_count else checks.vector("X", checks.listed_numbers_as_array(X))
    like = _example(A, b, None if is_count else X)
    matrices = {"A": A, "B": B, "M": M}
    matrices = {name: _matrix(name, v, like) for name, v in matrices.items() if v is not None}
    start, held = None if is_count else _columns("X", X, like), _columns("Y", Y, like)
    count = checks.positive_count("X", X if start is None else start.shape[1])
    n = flat.length(like)
    if count > (room := n - (0 if held is None else held.shape[1])):
        raise ValueError(f"`X` must ask for at most {max(room, 0)} pairs; got {count}.")
    blocks = [v for v in (start, held) if v is not None]
    kinds = [matrices[name].dtype for name in ("A", "B") if name in matrices]
    dtype = precision.working_dtype(checks.floating(precision.promote(*kinds, *blocks)))
    options = options._replace(
        maxiter=min(10 * n, _MOST_STEPS) if maxiter is None else maxiter,
        derivative_maxiter=10 * n if derivative_maxiter is None else derivative_maxiter,
    )
    key = None if key is None else checks.key(key)
    plan = _Request(
        matrices.get("M"),
        start,
        key,
        options.checked(
            np.zeros((), dtype), n, max(DEFAULT_RTOL, _SINGLE_AIM * (np.finfo(dtype).bits < 64))
        ),
        dtype,
        n,
        count,
        min(count + _GUARDS, room),
        largest,
    )
    (values, vectors), info = run(_eigenpairs, plan, matrices["A"], matrices.get("B"), held)
    if isinstance(A, RowSharded):
        vectors = padding.trimmed(vectors, n, A.sharding)
    like = jax.tree.map(
        lambda v: precision.cast(v, dtype) if jnp.iscomplexobj(vectors) else precision.widen(v),
        like,
    )
    if getattr(like, "ndim", None) != 1:
        vectors = jax.vmap(lambda v: flat.unflatten(v, like), 1, -1)(vectors)
    return (values, vectors), info


def _example(A: Any, b: PyTree, X: PyTree) -> PyTree:
    """One vector, in the caller's structure."""
    given = convert.matrix_or_product("A", A)
    if isinstance(given, Matrix):
        return jnp.zeros(convert.square_shape("A", given), checks.floating(given.dtype))
    if b is None and X is not None:
        if any(leaf.ndim == 0 or not leaf.shape[-1] for leaf in jax.tree.leaves(X)):
            raise ValueError(f"`X` must have a last axis of columns; got {checks.describe(X)}.")
        b = jax.tree.map(lambda leaf: leaf[..., 0], X)
    return lax.stop_gradient(convert.square_system(A, convert.example_vector(A, b))[1])


def _matrix(name: str, given: Any, like: PyTree) -> Matrix:
    given = convert.matrix_or_product(name, given)
    matrix = flattened.as_matrix(given, None if isinstance(given, Matrix) else like)
    if matrix.shape[0] != (n := flat.length(like)):
        raise ValueError(f"`{name}` must have the shape of `A`, {(n, n)}; got {matrix.shape}.")
    return matrix._padded() if isinstance(matrix, RowSharded) else matrix


def _columns(name: str, given: PyTree, like: PyTree) -> Array | None:
    if given is None:
        return None
    given = convert.as_floats(checks.vector(name, checks.listed_numbers_as_array(given)))
    if checks.shapes(given) == checks.shapes(like):
        return flat.flatten(given)[:, None]
    if isinstance(given, Array) and given.ndim == 2 and len(given) == flat.length(like):
        return given
    first = jax.eval_shape(lambda tree: jax.tree.map(lambda v: v.sum(-1, v.dtype), tree), given)
    checks.same_shapes(f"A column of `{name}`", first, "a vector of `A`", like)
    return jax.vmap(flat.flatten, -1, 1)(given)


@pytree_dataclass
class _Request:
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
def _eigenpairs(
    request: _Request, A: Matrix, B: Matrix | None, Y: Array | None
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
def _pairs(pencil: Pencil, X: Array, request: _Request, counts: Array | None) -> tuple[Any, Any]:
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
