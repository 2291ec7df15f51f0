"""Log-determinants by stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017).

With a preconditioner M = S Sᴴ and B = SᴴA S, log det A = tr log B − log det M. For random signs z,
zᴴ log(B) z estimates the trace, and (B⁻¹z)ᴴ dB z its derivative. One solve gives both.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, draws, failure, flat, precision, trees
from jaxcg._core.accuracy import NO_DIGIT, Inaccuracy, allowed_error, inaccuracy
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.monitor import Monitor
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import RUNNING, Status, first_that_holds
from jaxcg._core.tangents import jvp_of_moving, nan_where
from jaxcg._linear.engine.derivative import implicit_solve, undefined_slope
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.solve import run
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.spectrum.data_fit import solved_for_data
from jaxcg._linear.spectrum.preconditioned import Preconditioned, with_root
from jaxcg._linear.spectrum.quadrature import Quadrature, WithQuadrature
from jaxcg._operators import convert, flattened
from jaxcg._operators.convert import apply
from jaxcg._operators.kernel import KernelOperator
from jaxcg._sparse.sharded.padding import RowSharded

_LOOSEST_RTOL = 1e-3  # the quadrature's error goes with its square
_COHERENT = 1 / 4  # of the rounding in the eigenvalues: the part that does not average out
_RESIDUAL = 0.05  # of a probe's usual part along one eigenvector, so that none is overlooked


@pytree_dataclass
class LogdetInfo(Info):
    """The outcome of `logdet` or `log_density`. The fields of `Info` are the worst of its solves.

    Attributes:
        error_estimate: Of the value's bias from those solves, over the larger of |value| and n.
        usable: Whether they converged, or rounding left a bias below 1e-2 or the standard error.
        standard_error: Of the value, from the scatter of the probes.
    """

    standard_error: Array = None  # type: ignore[assignment]

    def _measure(self, lane: tuple[int, ...]) -> str:
        return f"standard error {np.asarray(self.standard_error)[lane]:.3g}"


@pytree_dataclass
class _Probed(Info):
    quadrature: Quadrature | None = None


@jax.custom_jvp
def _with_slope(value: Array, B: Preconditioned, probes: Array, solutions: Array, c: Any) -> Array:
    """`value`, with the trace estimator for its derivative. The solutions have derivatives of
    their own, which make those of higher order right.

    With a `c`, the value includes cᴴB⁻¹c, and the last solution is B⁻¹c.
    """
    return value


@functools.partial(_with_slope.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, B, probes, solutions, c = primals
    left, right, u = solutions[: len(probes)] / len(probes), probes, solutions[-1]
    if c is not None:
        left, right = jnp.concatenate([left, -u[None]]), jnp.concatenate([right, u[None]])

    def first_order(moving: tuple[Preconditioned, Any]) -> Array:
        B, c = moving
        trace = trees.dot(left, jax.vmap(B)(right))
        return trace if c is None else trace + 2 * trees.dot(u, c)

    return _with_slope(*primals), jvp_of_moving(first_order, (B, c), (tangents[1], tangents[4]))[1]


def _solve_probe(
    solver: Solver, counts: Array | None, B: Preconditioned, probe: Array
) -> tuple[Array, _Probed]:
    def solve(rhs: Array, is_primal: Array | None) -> tuple[Array, _Probed]:
        found = solver.solve(SquareSystem(B, rhs), is_primal)
        return found.x, found.info._as(_Probed, quadrature=found.by_product)

    return implicit_solve(B, probe, solve, counts)


def _logdet_of(M: Factored, A: Matrix, n: int) -> Array:
    """Without the padding of a split matrix, where M is a multiple of the identity."""
    if (extra := A.shape[0] - n) == 0:
        return M._logdet()
    ones = flattened.split_like_rows(A, jnp.ones(A.shape[0], precision.working_dtype(A.dtype)))
    pads = ones - flattened.without_padding(A, ones)
    whole = M._logdet()
    return whole - extra * jnp.log(
        precision.cast(trees.dot(pads, apply(M, pads)), whole.dtype) / extra
    )


@functools.partial(jax.jit, static_argnames=("count", "n"))
def _estimate(
    solver: Solver, A: Matrix, M: Factored | None, key: Array, y: Any, count: int, n: int
) -> tuple[Array, LogdetInfo]:
    """log det A or, given a `y`, its log-density. All solves advance together."""
    (solver, counts), M, spare = solver.fixed(), lax.stop_gradient(M), 0
    B, signs = Preconditioned(A, M), _signs(key, (count, n), precision.working_dtype(A.dtype))
    sides = probes = flattened.as_rows(A, signs)
    if (c := y) is not None:
        if isinstance(A, KernelOperator):
            B, y, spare = _observed_part(B, A._without_missing(), y)
        c = B.root_adjoint(flattened.as_rows(A, y[None])[0])
        sides = jnp.concatenate([probes, c[None]])
    solutions, every = jax.vmap(_solve_probe, (None, None, None, 0))(solver, counts, B, sides)
    found = jax.tree.map(lambda v: v[:count], every)
    means = found.quadrature.mean_logarithm
    offset = 0 if M is None else precision.cast(_logdet_of(M, A, n), means.dtype)
    bad_M = ~jnp.isfinite(offset)
    value = n * means.mean() - jnp.where(bad_M, 0, offset)
    spoilt = (every.status == int(Status.NON_FINITE)).any()
    scatter = nan_where(spoilt, n * means.std(ddof=1) / count**0.5)
    info = _report(found, value, scatter, n, solver.settings.stopping.rtol)
    if c is not None:
        of_y = jax.tree.map(lambda v: v[-1], every._as(Info))
        u, of_y = solved_for_data(solver, B, c, solutions[-1], of_y, probes, solutions[:-1])
        solutions = jnp.concatenate([solutions[:-1], u[None]])
        value += lax.stop_gradient(trees.dot(u, c)) - spare
    value = nan_where(spoilt, _with_slope(value, B, probes, solutions, c))
    if c is not None:
        value, info = _as_density(value, info, of_y, n, c)
    status = first_that_holds((bad_M, Status.BAD_PRECONDITIONER), otherwise=info.status)
    info = dataclasses.replace(info, status=status)
    # The derivative rests on these solves, and makes none of its own that could break down.
    has_broken = (status >= int(Status.NOT_POSITIVE_DEFINITE)) & ~info.usable
    value = undefined_slope(has_broken, value)
    return failure.enforce(solver.settings.on_failure, value, info, solver.settings.failed(info))


def _observed_part(
    B: Preconditioned, A: KernelOperator, y: Array
) -> tuple[Preconditioned, Array, Any]:
    """Return B and y without what is missing, and what the rows in its place add to the value."""
    if A._observed is None:
        return B, y, 0
    circle = math.pi if jnp.iscomplexobj(y) else 2 * math.pi
    spare = jnp.where(A._observed, 0, jnp.log(circle * lax.stop_gradient(A.ridge))).sum()
    return dataclasses.replace(B, A=A), A._masked(y), spare


def _as_density(
    value: Array, info: LogdetInfo, solve: Info, n: int, y: Array
) -> tuple[Array, LogdetInfo]:
    """From log det A + yᴴA⁻¹y, and the reports on its two terms."""
    share, circle = (1.0, math.pi) if jnp.iscomplexobj(y) else (0.5, 2 * math.pi)
    worse: dict[str, Any] = {
        name: jnp.maximum(getattr(info, name), getattr(solve, name))
        for name in ("status", "iterations", "_inaccuracy")
    }
    worse["_negated"] = lax.full_like(info._negated, RUNNING)  # −A has no density to offer
    error = jnp.maximum(info.error_estimate, solve.error_estimate)
    scatter = share * info.standard_error
    info = dataclasses.replace(info, error_estimate=error, standard_error=scatter, **worse)
    return -share * (value + n * math.log(circle)), info


def _report(found: _Probed, value: Array, scatter: Array, n: int, rtol: Array) -> LogdetInfo:
    """The worst of the probes' reports, judged by the error of the value and not of their x."""
    assert found.quadrature is not None
    worst = jax.tree.map(jnp.max, found._as(Info))
    # Restarts can finish a solve, but they add nothing to the quadrature.
    needed = jnp.maximum(max(_LOOSEST_RTOL, precision.epsilon(value) ** 0.5), 2 * rtol)
    cut_short = (found.quadrature.remaining > needed**2).any() & (n > 0)
    cut_short &= worst.status <= int(Status.STAGNATED)
    # A residual ρ is that of eigenvalues changed by a share ρ, mostly with random signs.
    rho = trees.norm(found.residual_norm) / max(n * len(found.status), 1) ** 0.5
    bias = n * rho * (_COHERENT + rho)
    error = jnp.where(cut_short, 1, jnp.minimum(bias / jnp.maximum(jnp.abs(value), max(n, 1)), 1))
    is_negligible = ~cut_short & (worst._met() | (bias <= scatter) & (rho < NO_DIGIT))
    return worst._as(
        LogdetInfo,
        status=first_that_holds(
            (cut_short & worst.converged, Status.STAGNATED), otherwise=worst.status
        ),
        error_estimate=error,
        standard_error=scatter,
        _inaccuracy=inaccuracy(error, allowed_error(0 * error), (is_negligible, Inaccuracy.NONE)),
    )


def _signs(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Complex ones for a complex operator, which may treat real and imaginary parts apart."""
    if dtype.kind != "c":
        return draws.random_signs(key, shape, dtype)
    real, imaginary = 0.5**0.5 * draws.random_signs(key, (2, *shape), dtype)
    return real + 1j * imaginary


def logdet(
    A: Any,
    b: PyTree = None,
    *,
    key: Array,
    probes: int = 32,
    M: Any = None,
    rtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    check_every: int = 1,
    progress: bool = False,
) -> tuple[Array, LogdetInfo]:
    """Estimate log det A for a positive definite A, from CG solves with random right-hand sides.

    The value and its derivatives, forward and reverse and of any order, are unbiased but for
    `rtol`. The first derivative costs one more product for each probe, and no further solve. Its
    other keywords are as in `cg`.

    Args:
        A: Of any kind that `cg` takes.
        b: For a function, a tree that it acts on.
        key: For the probes. In training, use a new one at each step.
        probes: How many. The standard error falls as one over their square root.
        M: From `jaxcg.precond`: `vecchia`, `nystrom`, `pivoted_cholesky`, `jacobi`, `block_jacobi`,
            `direct` or `fsai`. It cuts the variance as well as the iterations.
        rtol: Of each probe's solve; the smaller of 1e-3 and 0.05/√n by default. A looser one can
            overlook small eigenvalues, and no status shows that.

    Returns:
        The estimate, and a `LogdetInfo` with its `standard_error`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> A = 2.5 * jnp.eye(200) - jnp.eye(200, k=1) - jnp.eye(200, k=-1)
        >>> value, info = jaxcg.logdet(A, key=jax.random.key(0))
        >>> bool(abs(value - jnp.linalg.slogdet(A)[1]) < 3 * info.standard_error < 10)
        True
    """
    options = Options.among(locals())
    return _estimated(flattened.as_matrix(A, b), None, key, probes, M, options)


def log_density(
    A: Any,
    y: PyTree,
    *,
    key: Array,
    probes: int = 32,
    M: Any = None,
    rtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    on_failure: OnFailure = "ignore",
    check_every: int = 1,
    progress: bool = False,
) -> tuple[Array, LogdetInfo]:
    """Estimate log N(y; 0, A), the marginal likelihood of a Gaussian process.

    `y` and the probes share each pass over `A`. The gradient, in `y` and in `A`, takes one more
    pass and no solve. The keywords, and what is random in the results, are as for `logdet`.

    Args:
        A: The covariance: of any kind that `cg` takes, such as a `jaxcg.kernel`.
        y: A vector or, if `A` is a function, a pytree. A complex one is circular. Where a
            kernel's ridge is ∞, it may hold anything.

    Returns:
        The estimate, and a `LogdetInfo` with its `standard_error`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> value, info = jaxcg.log_density(4 * jnp.eye(2), jnp.ones(2), key=jax.random.key(0))
        >>> print(f"{value:.3f} {2 * jax.scipy.stats.norm.logpdf(1, scale=2):.3f}")
        -3.474 -3.474
    """
    operator, y = convert.square_system(A, y)
    if isinstance(operator, Matrix) and y.ndim != 1:
        raise ValueError(f"`y` must be a vector; got shape {y.shape}. Use `jax.vmap` for a batch.")
    matrix = flattened.as_matrix(operator, y)
    if precision.is_complex(y) and matrix.dtype.kind != "c" and isinstance(operator, Matrix):
        raise TypeError(f"`y` must be real, as `A` is; got {y.dtype}.")
    options = Options.among(locals())
    y = precision.cast(flat.flatten(y), precision.working_dtype(matrix.dtype))
    return _estimated(matrix, y, key, probes, M, options)


def _estimated(
    matrix: Matrix, y: Any, key: Array, probes: int, M: Any, options: Options
) -> tuple[Array, LogdetInfo]:
    n, like = matrix.shape[0], np.zeros((), precision.working_dtype(matrix.dtype))
    matrix = matrix._padded() if isinstance(matrix, RowSharded) else matrix
    probes = checks.static_count("probes", probes, "that fixes a shape")
    if probes < 2:
        raise ValueError(f"`probes` must be at least 2, to give a standard error; got {probes}.")
    options = options._replace(rtol=DEFAULT_RTOL) if options.rtol is None else options
    settings = options.checked(like, n, min(_LOOSEST_RTOL, _RESIDUAL / max(n, 1) ** 0.5))
    method = WithQuadrature(np.ones((), precision.scalar_dtype(like)))  # type: ignore[arg-type]
    solver = Solver(method, None, None, settings, answers_caller=False)
    estimate = functools.partial(_estimate, count=probes, n=n)
    return run(estimate, solver, matrix, with_root(M, matrix), checks.key(key), y)
