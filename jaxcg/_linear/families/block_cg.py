"""Block CG (O'Leary, 1980), on an orthonormal basis of the residuals (Dubrulle, 2001).

The residuals are Q C. They grow dependent as they converge, but that goes into the small matrix C,
while Q, from which the directions are made, stays well conditioned.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._core import gram, precision, rows, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.failure import OnFailure
from jaxcg._core.flat import matmul
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.derivative import implicit_solve, undefined_unless_finite
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.solve import run
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.weights import square_system
from jaxcg._linear.families.shared_cycle import Step, solve_family
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._operators import columns, convert
from jaxcg._operators.convert import Operator, Product, apply_to_rows

_NOISE = 16  # roundings, for each column, below which a Gram matrix's eigenvalue means nothing
_VANISHED = 1.3  # the power of ε that a squared length must exceed to give a sound direction


class _Block(NamedTuple):
    Q: PyTree
    C: Array
    P: PyTree
    memory: Array  # times the next QᴴM Q, it is the next β


def _floor(Q: PyTree) -> float:
    return _NOISE * rows.count(Q) ** 0.5 * precision.epsilon(Q)


def factorised(R: PyTree) -> tuple[PyTree, Array]:
    """R = Q C, for rows of moderate length. A combination that is only rounding is dropped."""
    values, vectors = jnp.linalg.eigh(rows.inner(R, R))
    size = jnp.maximum(values[-1], 1)
    # The Gram matrix cannot resolve a short combination, so that one stays short for a step.
    roots = jnp.sqrt(jnp.maximum(values, _floor(R) * size))
    Q = rows.combine(R, vectors)
    kept = jax.vmap(trees.dot)(Q, Q) > precision.epsilon(R) ** _VANISHED * size
    C = precision.cast(jnp.where(kept, roots, 0), vectors.dtype)[:, None] * vectors.conj().T
    return jax.vmap(trees.scale)(jnp.where(kept, 1 / roots, 0), Q), C


def _squares(C: Array) -> Array:
    return (jnp.abs(C) ** 2).sum(axis=0)


class _BlockRecurrence(NamedTuple):
    """β comes from the residuals alone. Conjugating against A P instead stalls at a large κ."""

    A: Product
    M: Product | None
    is_lanczos: bool = False

    def start(self, r: PyTree) -> _Block:
        Q, C = factorised(r)
        return _Block(Q, C, trees.zeros_like(Q), jnp.zeros_like(C))

    def applies(self, carried: _Block) -> bool:
        return True

    def step(self, carried: _Block) -> tuple[_Block, Step]:
        Q, C, P, memory = carried
        Z = apply_to_rows(self.M, Q)
        slopes = rows.inner(Q, Z)
        P = trees.add(Z, rows.combine(P, matmul(memory, slopes)))
        AP = apply_to_rows(self.A, P)
        curvatures = rows.inner(P, AP)
        spectrum = gram.spectrum(curvatures)
        lengths = matmul(spectrum.inverse(_floor(Q)), slopes)
        Q, factor = factorised(trees.subtract(Q, rows.combine(AP, lengths)))
        memory = matmul(gram.spectrum(slopes).inverse(_floor(Q)), factor.conj().T)
        weights, wanted, C = matmul(lengths, C), matmul(slopes, C), matmul(factor, C)

        # A column whose slope lies along directions without curvature must go on alone.
        missed = _squares(wanted - matmul(curvatures, weights))
        downhill = (jnp.diagonal(slopes).real >= 0).all()
        definite = downhill & (spectrum.values[0] > -(_floor(Q) ** 0.5))
        sound = definite & (missed < _squares(wanted) / 4)
        rr, energies = _squares(C), (weights.conj() * wanted).real.sum(axis=0)
        alpha, beta = precision.cast(sound, rr.dtype), jnp.zeros_like(rr)
        p, r = rows.combine(P, weights), rows.combine(Q, C)
        step = Step(p, jax.vmap(trees.safe_norm)(p), r, rr, energies, alpha, beta)
        return _Block(Q, C, P, memory), step


@jax.jit
def _solve(solver: Solver, A: Operator, B: PyTree) -> tuple[PyTree, Info]:
    solver, counts = dataclasses.replace(solver, x0=rows.from_columns(solver.x0)).fixed()
    shared = _BlockRecurrence(A, solver.M)
    system_of = functools.partial(square_system, solver.method, A)

    def solve(R: PyTree, is_primal: Array | None) -> tuple[PyTree, Info]:
        return solve_family(solver, shared, system_of, R, is_primal)

    R = undefined_unless_finite(rows.from_columns(B))
    X, info = implicit_solve(functools.partial(apply_to_rows, A), R, solve, counts, is_family=True)
    return rows.to_columns(X), info


@across_devices
def block_cg(
    A: Any,
    B: PyTree,
    X0: PyTree = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    monitor: Monitor | None = None,
    check_every: int = 1,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
    tol: ArrayLike | None = None,
) -> tuple[PyTree, Info]:
    """Solve A X = B for a positive definite A, in one Krylov space that all columns share.

    Each column has its own tolerance, status and residual. The columns may be equal, zero, of any
    scale, and more than the rows. Its keywords and derivatives are as in `cg`.

    Args:
        A: Of any kind that `cg` takes. A function, like `M`, is written for one column.
        B: Shape (n, k). For a function, any pytree whose leaves have a last axis of length k.
        X0: The starting points, shaped like `B`.

    Returns:
        The solutions, shaped like `B`, and an `Info` whose fields have a first axis of length k.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.array([[2.0, -1.0], [-1.0, 2.0]])
        >>> X, info = jaxcg.block_cg(A, 3 * jnp.eye(2))
        >>> X.round(4).tolist(), info.converged.tolist()
        ([[2.0, 1.0], [1.0, 2.0]], [True, True])
    """
    options = Options.among(locals())
    given, (operator, B, column) = B, columns.block_system(A, B)
    M, X0 = convert.preconditioner(M, "B[:, j]", column), convert.starting_point(X0, "B", B, "X0")
    solver = Solver(ConjugateGradients(), M, X0, options.checked(B, trees.size(column)))
    X, info = run(_solve, solver, operator, B)
    return columns.split_as(given, X), info
