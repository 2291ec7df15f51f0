"""Conjugate directions: Gram–Schmidt in the A inner product, with every direction stored."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcg._core import checks, division, flat, powers, precision, trees
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.options import DEFAULT_RTOL, Options
from jaxcg._linear.engine.recurrence import (
    Recurrence,
    State,
    initial_state,
    precondition,
    take_step,
    vanishing,
    with_residual,
)
from jaxcg._linear.engine.solve import run, solve_square, square_problem
from jaxcg._linear.engine.solver import Solver
from jaxcg._operators.convert import Product, apply
from jaxcg._sparse.sharded import padding

_DEPENDENT = 100  # a vector is dependent if this many roundings are all that is left of it


class _Memory(NamedTuple):
    directions: Array  # rows of unit A-norm; zero where unused or skipped
    images: Array  # A times each
    used: Array
    unit: Array  # the basis vector was divided by this
    dependent: Array
    largest_quotient: Array  # of the curvature over the squared length, so far
    sound: Array


@pytree_dataclass
class ConjugateDirections(Recurrence):
    basis: Array | None = None
    from_residuals: bool = static(default=False)
    capacity: int = static(default=0)

    @property
    def is_lanczos(self) -> bool:
        return self.from_residuals

    @property
    def follows_residual(self) -> bool:
        return self.from_residuals

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        state, vector = initial_state(r), flat.flatten(r)
        rows = jnp.zeros((self.capacity, len(vector)), vector.dtype)
        zero, yes = state.beta, jnp.array(True)
        return state._replace(memory=_Memory(rows, rows, jnp.int32(0), zero + 1, ~yes, zero, yes))

    def _candidate(self, M: Product | None, state: State) -> tuple[PyTree, Array, Array]:
        """The next vector u after M, then uᴴ M u, and the unit that u was divided by."""
        memory = state.memory
        if self.from_residuals:
            return *precondition(M, state), memory.unit
        length, dtype = memory.directions.shape[1], memory.directions.dtype
        if self.basis is None:
            column = jax.nn.one_hot(memory.used, length, dtype=dtype)
        else:
            column = precision.cast(self.basis[:, memory.used], dtype)
        u, unit = powers.normalised(flat.unflatten(column, state.r))
        z = apply(M, u)
        return z, jnp.where(column.any(), trees.dot(u, z), state.signs.M), unit

    def next_direction(self, A: Any, M: Product | None, state: State) -> State:
        memory = state.memory
        z, rz, unit = self._candidate(M, state)
        p = u = flat.flatten(z)
        for _ in range(2):  # the second pass removes the rounding of the first
            p = p - flat.matmul(flat.matmul(memory.images, p.conj()).conj(), memory.directions)
        remaining = division.quotient(*map(trees.norm, powers.normalised((p, u))[0]))
        dependent = remaining <= _DEPENDENT * precision.epsilon(state.r)
        if jnp.iscomplexobj(p):
            # Turning the phase of p keeps the step length real.
            slope = flat.matmul(p.conj(), flat.flatten(state.r))
            p = p * jnp.where(slope == 0, 1, jnp.sign(slope))
        return state._replace(
            p=flat.unflatten(jnp.where(dependent, 0, p), state.r),
            rz=rz,
            beta=rz * state.inverse_rz if self.from_residuals else state.beta,
            memory=memory._replace(unit=unit, dependent=dependent),
        )

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        memory, p, (of_A, of_M) = state.memory, state.p, state.signs
        Ap = apply(A, p)
        dependent, (unit_p, size) = memory.dependent, powers.normalised(p)
        curvature = jnp.where(dependent, of_A, trees.dot(p, Ap))
        quotient = division.quotient(of_A * trees.dot(unit_p, Ap) / size, trees.dot(unit_p, unit_p))
        curved = quotient > vanishing(p) * memory.largest_quotient
        sound = (of_M * state.rz > 0) & jnp.isfinite(curvature) & (curved | dependent)
        alpha = division.quotient_where(sound, trees.dot(p, state.r), curvature)
        direction, image = trees.scale(
            division.inverse_root(of_A * curvature), (p, trees.scale(of_A, Ap))
        )
        memory = memory._replace(
            directions=memory.directions.at[memory.used].set(flat.flatten(direction)),
            images=memory.images.at[memory.used].set(flat.flatten(image)),
            used=memory.used + 1,
            largest_quotient=jnp.maximum(memory.largest_quotient, quotient),
            sound=sound,
        )
        state = take_step(state._replace(memory=memory), alpha, curvature)
        return with_residual(state, trees.add_scaled(state.r, -alpha, Ap))

    def stepped(self, state: State) -> Array:
        return state.memory.sound

    def can_go_on(self, state: State) -> Array:
        return state.memory.sound & (state.memory.used < self.capacity)

    def step_in_units(self, state: State, unit: Array) -> tuple[Array, PyTree]:
        if self.from_residuals:
            return super().step_in_units(state, unit)
        return state.alpha * unit / state.memory.unit, trees.scale(state.memory.unit, state.p)


def _checked_basis(basis: Any, b: PyTree) -> Array:
    matrix, n = checks.array("basis", checks.listed_numbers_as_array(basis)), flat.length(b)
    if matrix.ndim != 2 or matrix.shape[0] != n or matrix.shape[1] == 0:
        raise ValueError(
            f"`basis` must have shape ({n}, k), one vector a column; got {matrix.shape}."
        )
    if jnp.iscomplexobj(matrix) and not all(map(jnp.iscomplexobj, jax.tree.leaves(b))):
        raise TypeError(f"`basis` must be real, as the system is; got {matrix.dtype}.")
    return matrix


def _with_basis(solver: Solver, basis: Any, b: PyTree) -> Solver:
    """The solver with its method, sized for the steps that it may take."""
    if isinstance(basis, str):
        checks.choice("basis", basis, ("identity", "residuals"))
    matrix = None if basis is None or isinstance(basis, str) else _checked_basis(basis, b)
    n = flat.length(b)
    capacity = n if matrix is None else matrix.shape[1]
    caps = solver.settings.stopping.maxiter, solver.settings.derivative_stopping.maxiter
    if not is_traced(caps):
        capacity = min(capacity, max(map(int, caps)))
    entry_bytes = max(precision.working_dtype(leaf.dtype).itemsize for leaf in jax.tree.leaves(b))
    checks.room_for(
        f"Storing {capacity:,} directions of {n:,} entries",
        2 * capacity * n * entry_bytes,
        "Lower `maxiter`, as a Python integer, or use `jaxcg.cg`, which stores none.",
    )
    from_residuals = isinstance(basis, str) and basis == "residuals"
    method = ConjugateDirections(matrix, from_residuals, max(capacity, 1))
    return dataclasses.replace(solver, method=method)


def conjugate_directions(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    basis: Any = None,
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
    tol: ArrayLike | None = None,
) -> tuple[PyTree, Info]:
    """Solve A x = b for a positive definite A along a basis made conjugate by Gram–Schmidt.

    It is exact after n steps, and stores 2 min(n, maxiter) vectors. A vector that depends on the
    earlier ones is skipped, with a step length of zero. If the basis runs out before the tolerance
    is met, it is swept again while that helps. The other arguments, the results and the
    derivatives are those of `cg`.

    Args:
        basis: `None` or "identity" for the columns of the identity. "residuals" gives CG with full
            reorthogonalisation. Or a matrix whose columns are the vectors, with the leaves of `b`
            flattened in order. `M` is applied to each vector first. If the columns do not span the
            space, the solve and its derivatives stay within their span, and end as `STAGNATED`
            unless that holds their solution.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A = jnp.diag(jnp.logspace(0, 5, 30))
        >>> x, info = jaxcg.conjugate_directions(A, jnp.ones(30), basis="residuals", rtol=1e-3)
        >>> int(info.iterations) <= 30 < int(jaxcg.cg(A, jnp.ones(30), rtol=1e-3)[1].iterations)
        True
    """
    options = Options.among(locals())
    padding.refuse("conjugate_directions", A, b)
    solver, A, b = square_problem(ConjugateDirections(), A, b, x0, M, options)
    return run(solve_square, _with_basis(solver, basis, b), A, b)
