"""`sqrt`, and `sample`, which applies a root to white noise (Chow and Saad, 2014)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, draws, failure, flat, precision, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.matrix import Factored, Matrix
from jaxcg._core.monitor import Monitor
from jaxcg._core.primitives import not_linear
from jaxcg._core.pytrees import PyTree
from jaxcg._core.status import Status, first_that_holds
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.solve import run
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._linear.spectrum.inverse_root import Rule, Wanted, root_times, rule_for
from jaxcg._linear.spectrum.preconditioned import Preconditioned, with_root
from jaxcg._linear.spectrum.row_units import balancing, probes_like, row_norms
from jaxcg._operators import convert, flattened
from jaxcg._operators.convert import apply
from jaxcg._sparse.sharded import padding

_NUMBERS_AT_ONCE = 2**23  # over all shifts and samples, in each of a solve's vectors
_NO_TRANSPOSE = (
    "`sqrt` takes its scales from `b`, so it cannot be transposed. It is its own adjoint: call it "
    "again, or use `jax.vjp`."
)


def _solver(like: PyTree, n: int, rtol: Any, maxiter: Any, on_failure: Any, monitor: Any) -> Any:
    options = Options(rtol=rtol, maxiter=maxiter, on_failure=on_failure, monitor=monitor)
    solver = Solver(ConjugateGradients(), None, None, options.checked(like, n))
    return solver, rule_for(solver.settings.stopping.rtol, precision.epsilon(precision.widen(like)))


def _enforced(solver: Solver, x: PyTree, info: Info) -> tuple[PyTree, Info]:
    return failure.enforce(solver.settings.on_failure, x, info, solver.settings.failed(info))


@functools.partial(jax.jit, static_argnames="inverse")
def _root(solver: Solver, A: Any, b: PyTree, rule: Rule, inverse: bool) -> tuple[PyTree, Info]:
    norms = row_norms(lax.stop_gradient(A), probes_like(precision.widen(b)))
    x, info = root_times(solver, A, b, rule, "inverse" if inverse else "root", norms, False)
    x = precision.cast_like(x, b)
    return _enforced(solver, not_linear(x, _NO_TRANSPOSE), info)


@across_devices
def sqrt(
    A: Any,
    b: PyTree,
    inverse: bool = False,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    maxiter: ArrayLike | None = None,
    on_failure: OnFailure = "ignore",
    monitor: Monitor | None = None,
    axis_name: AxisName = None,
) -> tuple[PyTree, Info]:
    """A^½ b or A^−½ b, for the symmetric root of a positive definite A.

    It takes the products of one solve without a preconditioner, and is differentiable as `cg` is.
    `A`, `b` and the keywords are those of `cg`.

    Args:
        inverse: True for A^−½ b. Otherwise A may be singular, though many eigenvalues near zero
            make it as slow as a solve.
        rtol: Of the quadrature, and of the residuals of its shifted solves.

    Returns:
        The product, and an `Info` whose `error_estimate` is that of the product.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.sqrt(jnp.diag(jnp.array([4.0, 9.0])), jnp.ones(2))
        >>> print(f"{x[0]:.3f} {x[1]:.3f}", bool(info.usable))
        2.000 3.000 True
    """
    checks.choice("inverse", inverse, (False, True))
    operator, b = convert.square_system(A, b)
    solver, rule = _solver(b, trees.size(b), rtol, maxiter, on_failure, monitor)
    return run(functools.partial(_root, inverse=inverse), solver, operator, b, rule)


@functools.partial(jax.jit, static_argnames=("shape", "inverse"))
def _draw(
    solver: Solver, A: Matrix, M: Factored | None, key: Array, rule: Rule, shape: Any, inverse: bool
) -> tuple[Array, Info]:
    """S B^−½ z has the covariance A⁻¹, so A times it has the covariance A."""
    M, dtype = lax.stop_gradient(M), precision.working_dtype(A.dtype)
    probes = flattened.as_rows(A, probes_like(np.zeros(shape[1], dtype)))
    scales, norms = balancing(functools.partial(Preconditioned, lax.stop_gradient(A), M), probes)
    B = Preconditioned(A, M, scales)
    wanted: Wanted = "inverse" if inverse else "root" if M is None else "root over A"

    def coloured(noise: Array) -> tuple[Array, Info]:
        x, info = root_times(solver, B, noise, rule, wanted, norms, is_noise=True)
        if wanted == "root":
            return trees.weighted(1 / scales, x), info
        return B.root(x) if inverse else apply(A, B.root(x)), info

    noise = flattened.as_rows(A, draws.normal(key, shape, dtype))
    batches = -(-noise.size * len(rule.shifts) // _NUMBERS_AT_ONCE)
    batches = min(max(batches, 1), len(noise))
    noise = jnp.concatenate([noise, noise[: -len(noise) % batches]])
    noise = noise.reshape(batches, len(noise) // batches, noise.shape[1])
    found = lax.map(jax.vmap(coloured), noise)
    samples, info = lax.collapse(found[0], 0, 2)[: shape[0]], jax.tree.map(jnp.max, found[1])
    if M is not None:
        is_bad = ~jnp.isfinite(B.M._logdet())  # type: ignore[union-attr]
        status = first_that_holds((is_bad, Status.BAD_PRECONDITIONER), otherwise=info.status)
        info = info._as(Info, status=status)
    return _enforced(solver, samples, info)


def sample(
    A: Any,
    b: PyTree = None,
    *,
    key: Array,
    count: int = 1,
    M: Any = None,
    inverse: bool = False,
    rtol: ArrayLike = DEFAULT_RTOL,
    maxiter: ArrayLike | None = None,
    on_failure: OnFailure = "ignore",
    monitor: Monitor | None = None,
) -> tuple[PyTree, Info]:
    """Draw from N(0, A), or from N(0, A⁻¹) for a precision matrix, in the steps of one solve.

    The samples are differentiable in `A`, with the key and `M` held fixed. The other keywords are
    those of `sqrt`.

    Args:
        A: Of any kind that `cg` takes. Give a smooth kernel a ridge, if only a small one.
        b: For a function, a tree that it acts on.
        key: For the white noise.
        count: How many samples.
        M: As for `logdet`. It changes which sample a key gives, but not their distribution.
        inverse: Whether `A` is the precision.

    Returns:
        The samples, with a first axis of length `count`, and an `Info` for the worst of them. Its
        `error_estimate` is that of their covariance, in each entry's own units.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> A = jnp.array([[4.0, 2.0], [2.0, 3.0]])
        >>> samples, info = jaxcg.sample(A, key=jax.random.key(0), count=2000)
        >>> jnp.cov(samples.T).round().tolist(), bool(info.usable)
        ([[4.0, 2.0], [2.0, 3.0]], True)
    """
    checks.choice("inverse", inverse, (False, True))
    given = matrix = flattened.as_matrix(A, b)
    n, count = given.shape[0], checks.positive_count("count", count)
    matrix = given._padded() if isinstance(given, padding.RowSharded) else given
    solver, rule = _solver(np.zeros((), matrix.dtype), n, rtol, maxiter, on_failure, monitor)
    draw = functools.partial(_draw, shape=(count, n), inverse=inverse)
    samples, info = run(draw, solver, matrix, with_root(M, matrix), checks.key(key), rule)
    if isinstance(given, padding.RowSharded):
        return padding.trimmed(samples, n, given.sharding, 1), info
    if isinstance(given, flattened.Flattened):
        return jax.vmap(lambda v: flat.unflatten(v, given.function.output))(samples), info
    return samples, info
