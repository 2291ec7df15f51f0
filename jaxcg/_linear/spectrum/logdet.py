"""Log-determinants by stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017).

With a preconditioner M = S Sᴴ and B = SᴴA S, log det A = tr log B − log det M. For random signs z,
zᴴ log(B) z estimates the trace, and (B⁻¹z)ᴴ dB z its derivative. One solve gives both.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, failure, trees
from jaxcg._core.accuracy import NO_DIGIT, Inaccuracy, allowed_error, inaccuracy
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.monitor import Monitor
from jaxcg._core.status import Status, first_that_holds
from jaxcg._core.trees import PyTree, pytree_dataclass
from jaxcg._linear.engine.derivative import implicit_solve, jvp_of_moving
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.solve import Solver, run
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.spectrum.quadrature import Quadrature, WithQuadrature
from jaxcg._operators import flattened
from jaxcg._operators.convert import apply
from jaxcg._operators.flattened import OnTrees
from jaxcg._sparse.sharded.padding import RowSharded, ShardedPreconditioner

_LOOSEST_RTOL = 1e-3  # the quadrature's error goes with its square
_COHERENT = 1 / 4  # of the rounding in the eigenvalues: the part that does not average out
_RESIDUAL = 0.05  # of a probe's usual part along one eigenvector, so that none is overlooked


@pytree_dataclass
class LogdetInfo(Info):
    """The outcome of `logdet`. The fields of `Info` are the worst over the probes' solves.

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


@pytree_dataclass
class _Preconditioned:
    A: Matrix
    M: Factored | None

    def __call__(self, v: Array) -> Array:
        if self.M is None:
            return apply(self.A, v)
        return self.M._root_adjoint(apply(self.A, self.M._root(v)))


@jax.custom_jvp
def _with_slope(value: Array, B: _Preconditioned, probes: Array, solutions: Array) -> Array:
    """`value`, with the trace estimator for its derivative. The solutions have derivatives of
    their own, which make those of higher order right."""
    return value


@functools.partial(_with_slope.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, B, probes, solutions = primals

    def trace(B: _Preconditioned) -> Array:
        return trees.dot(solutions, jax.vmap(B)(probes)) / len(probes)

    return _with_slope(*primals), jvp_of_moving(trace, B, tangents[1])[1]


def _solve_probe(
    solver: Solver, counts: Array | None, B: _Preconditioned, probe: Array
) -> tuple[Array, _Probed]:
    def solve(rhs: Array, is_primal: Array | None) -> tuple[Array, _Probed]:
        found = solver.solve(SquareSystem(B, rhs), is_primal)
        return found.x, found.info._as(_Probed, quadrature=found.by_product)

    return implicit_solve(B, probe, solve, counts)


def _logdet_of(M: Factored, A: Matrix, n: int) -> Array:
    """Without the padding of a split matrix, where M is a multiple of the identity."""
    if (extra := A.shape[0] - n) == 0:
        return M._logdet()
    ones = flattened.split_like_rows(A, jnp.ones(A.shape[0], trees.working_dtype(A.dtype)))
    pads = ones - flattened.without_padding(A, ones)
    whole = M._logdet()
    return whole - extra * jnp.log(trees.cast(trees.dot(pads, apply(M, pads)), whole.dtype) / extra)


@functools.partial(jax.jit, static_argnames=("count", "n"))
def _estimate(
    solver: Solver, A: Matrix, M: Factored | None, key: Array, count: int, n: int
) -> tuple[Array, LogdetInfo]:
    (solver, counts), M = solver.fixed(), lax.stop_gradient(M)
    B, signs = _Preconditioned(A, M), _signs(key, (count, n), trees.working_dtype(A.dtype))
    probes = flattened.split_like_rows(A, jnp.pad(signs, [(0, 0), (0, A.shape[0] - n)]), axis=1)
    solutions, found = jax.vmap(_solve_probe, (None, None, None, 0))(solver, counts, B, probes)
    assert found.quadrature is not None
    means = found.quadrature.mean_logarithm
    offset = 0 if M is None else trees.cast(_logdet_of(M, A, n), means.dtype)
    bad_M = ~jnp.isfinite(offset)
    value = n * means.mean() - jnp.where(bad_M, 0, offset)
    spoilt = (found.status == int(Status.NON_FINITE)).any()
    scatter = trees.nan_where(spoilt, n * means.std(ddof=1) / count**0.5)
    info = _report(found, value, scatter, n, solver.settings.stopping.rtol)
    status = first_that_holds((bad_M, Status.BAD_PRECONDITIONER), otherwise=info.status)
    info = dataclasses.replace(info, status=status)
    value = trees.nan_where(spoilt, _with_slope(value, B, probes, solutions))
    return failure.enforce(solver.settings.on_failure, value, info, solver.settings.failed(info))


def _report(found: _Probed, value: Array, scatter: Array, n: int, rtol: Array) -> LogdetInfo:
    """The worst of the probes' reports, judged by the error of the value and not of their x."""
    assert found.quadrature is not None
    worst = jax.tree.map(jnp.max, found._as(Info))
    # Restarts can finish a solve, but they add nothing to the quadrature.
    needed = jnp.maximum(max(_LOOSEST_RTOL, trees.epsilon(value) ** 0.5), 2 * rtol)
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


def _checked_preconditioner(M: Any, A: Matrix) -> Factored | None:
    matrix = M.matrix if isinstance(M, OnTrees) else M
    matrix = matrix._inner if isinstance(matrix, ShardedPreconditioner) else matrix
    if matrix is None:
        return None
    if not isinstance(matrix, Factored):
        raise TypeError(
            "`M` must have a known determinant: build it with `nystrom`, `pivoted_cholesky`, "
            "`jacobi`, `direct`, `fsai` or, unless it is split, `block_jacobi` from "
            f"`jaxcg.precond`; got {type(matrix).__name__}."
        )
    found, wanted = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in (matrix, A))
    checks.fits_in("`M`", found, "`A`", wanted)
    return matrix


def _signs(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Complex ones for a complex operator, which may treat real and imaginary parts apart."""
    if dtype.kind != "c":
        return trees.random_signs(key, shape, dtype)
    real, imaginary = 0.5**0.5 * trees.random_signs(key, (2, *shape), dtype)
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
        M: From `jaxcg.precond`: `nystrom` or `pivoted_cholesky` for a kernel, or `jacobi`,
            `block_jacobi` or `fsai`. It cuts the variance as well as the iterations.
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
    matrix = flattened.as_matrix(A, b)
    n, like = matrix.shape[0], np.zeros((), trees.working_dtype(matrix.dtype))
    matrix = matrix._padded() if isinstance(matrix, RowSharded) else matrix
    probes = checks.static_count("probes", probes, "that fixes a shape")
    if probes < 2:
        raise ValueError(f"`probes` must be at least 2, to give a standard error; got {probes}.")
    options = Options(
        DEFAULT_RTOL if rtol is None else rtol,
        0.0,
        maxiter,
        False,
        on_failure,
        derivative_rtol,
        derivative_maxiter,
        progress,
        None,
        monitor,
        check_every=check_every,
    )
    settings = options.checked(like, n, min(_LOOSEST_RTOL, _RESIDUAL / max(n, 1) ** 0.5))
    method = WithQuadrature(np.ones((), trees.scalar_dtype(like)))  # type: ignore[arg-type]
    solver = Solver(method, None, None, settings, answers_caller=False)
    estimate = functools.partial(_estimate, count=probes, n=n)
    return run(estimate, solver, matrix, _checked_preconditioner(M, matrix), checks.key(key))
