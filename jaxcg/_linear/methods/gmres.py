"""Restarted GMRES (Saad and Schultz, 1986), preconditioned on the right."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._core import checks, division, flat, loops, powers, precision, rows, trees
from jaxcg._core.devices import AxisName
from jaxcg._core.division import inverse
from jaxcg._core.failure import OnFailure
from jaxcg._core.info import Info
from jaxcg._core.monitor import Monitor
from jaxcg._core.observer import Callback
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._core.status import RUNNING, Status, code, first_that_holds
from jaxcg._core.warm_start import WarmStart
from jaxcg._linear.engine.across_devices import across_devices
from jaxcg._linear.engine.history import HistoryOption
from jaxcg._linear.engine.indefinite import IndefiniteRecurrence, plain_state, root
from jaxcg._linear.engine.options import DEFAULT_RTOL, Derivative, Options, Verify
from jaxcg._linear.engine.recurrence import State
from jaxcg._linear.engine.solve import run, solve_square, solver_for
from jaxcg._linear.methods import arnoldi
from jaxcg._operators import convert
from jaxcg._operators.convert import Product, apply

_STALLED = 1 - 1e-5  # a restart cycle that leaves this share of rᴴr will be repeated for ever
_SINGULAR = 2  # roundings: a column that adds less than this to the others is dependent


class _Memory(NamedTuple):
    """Q H is triangular. State's x and r are those at the last restart, and p is the next row."""

    basis: arnoldi.Basis
    columns: Array  # of H, as rows
    rotated: Array  # the finished rows of Q
    null: Array  # its last row
    norm: Array  # of r
    steps: Array
    paused: Array
    fault: Array


def _unit(index: Array, like: Array) -> Array:
    return precision.cast(lax.iota(np.int32, len(like)) == index, like.dtype)


@pytree_dataclass
class Gmres(IndefiniteRecurrence):
    name = "gmres"
    restart: int = static()

    @property
    def is_hermitian(self) -> bool:
        return False

    @property
    def restarts(self) -> bool:
        return True

    def start(self, A: Any, M: Product | None, r: PyTree, companion: PyTree) -> State:
        basis = arnoldi.empty(r, self.restart)
        length, rr, unset = len(basis.defect), trees.dot(r, r), [None] * 4
        zeros = jnp.zeros((length, length + 1), basis.defect.dtype)
        fields: Any = basis, zeros, zeros, *unset, code(RUNNING)
        return _restarted(plain_state(r, rr, r, _Memory(*fields)))

    def advance(self, A: Any, M: Product | None, state: State) -> State:
        old, j = state.memory, state.memory.steps
        w, unit = powers.normalised(apply(A, apply(M, state.p)))
        basis, found = arnoldi.extended(old.basis, j, state.p, w)
        h, below, dtype = jnp.pad(found.coefficients, (0, 1)), root(found.square), old.null.dtype
        diagonal, following = (old.null * h).sum(), _unit(j + 1, h)
        length = root(jnp.real(diagonal * diagonal.conj()) + found.square)
        finite = lax.is_finite(found.square)
        taken = finite & (length > _SINGULAR * precision.epsilon(w) * lax.abs(h).max())

        cosine, sine = (
            precision.cast(v, dtype) * precision.cast(inverse(length), dtype)
            for v in (diagonal, below)
        )
        null = cosine * following - sine * old.null
        column = trees.scale(unit, h + trees.scale(below, following))
        memory = old._replace(
            basis=basis,
            columns=rows.overwrite(old.columns, j, column),
            rotated=rows.overwrite(old.rotated, j, cosine.conj() * old.null + sine * following),
            null=lax.select(taken, null, old.null),
            steps=j + precision.cast(taken, j.dtype),
            paused=~taken | (j + 1 == self.restart) | (below == 0),
            fault=first_that_holds((~finite, Status.NON_FINITE)),
        )
        rr = lax.select(taken, state.rr * (below * inverse(length)) ** 2, state.rr)
        p = trees.where(taken, trees.scale(inverse(below), found.rest), state.p)
        return state._replace(p=p, rr=rr, memory=memory)

    def stepped(self, state: State) -> Array:
        return state.memory.fault != int(Status.NON_FINITE)

    def can_go_on(self, state: State) -> Array:
        return state.memory.fault == RUNNING

    def pauses(self, state: State) -> Array:
        return state.memory.paused

    def resumed(self, A: Any, M: Product | None, state: State, goes_on: Array) -> State:
        change, before = _correction(M, state), state.memory.norm**2

        def renewed() -> tuple[PyTree, Array]:
            """By a product, which bears an M that is not quite linear."""
            r = trees.subtract(state.r, apply(A, change))
            return r, trees.dot(r, r)

        r, rr = loops.cond(goes_on, renewed, lambda: (state.r, state.rr))
        kept = (rr <= before) & trees.all_finite(change)
        x = trees.where(kept, trees.add(state.x, change), state.x)
        stalled = goes_on & ~(kept & (rr < _STALLED * before))
        fault = first_that_holds((stalled, Status.STAGNATED), otherwise=state.memory.fault)
        memory = state.memory._replace(fault=fault)
        return _restarted(state._replace(x=x, r=r, rr=lax.select(kept, rr, before), memory=memory))

    def landmark(self, paused: State, resumed: State, rr: Array) -> tuple[PyTree, Array]:
        """Not that iterate itself, but one as far away, which takes no product to find."""
        R, _, parts = _least_squares(paused.memory)
        squares = lax.abs(parts) ** 2
        before = paused.rr + lax.cumsum(squares, reverse=True)
        is_late = jnp.append(before[1:], paused.rr) <= rr
        late, whole = (
            jnp.linalg.norm(_solved(R, v)) for v in (jnp.where(is_late, parts, 0), parts)
        )
        back = trees.scale(division.fraction(late, whole), trees.subtract(paused.x, resumed.x))
        return trees.add(resumed.x, back), jnp.where(is_late, before, paused.rr).max()

    def chosen(self, taken: Array, new: State, old: State) -> State:
        """Such a step wrote only a row beyond the count, so the basis need not be copied."""

        def with_rows(state: State, rows: PyTree) -> State:
            basis = state.memory.basis._replace(rows=rows)
            return state._replace(memory=state.memory._replace(basis=basis))

        kept = trees.where(taken, with_rows(new, None), with_rows(old, None))
        return with_rows(kept, new.memory.basis.rows)

    def current(self, A: Any, M: Product | None, state: State) -> State:
        change = _correction(M, state)
        r = trees.subtract(state.r, apply(A, change))
        return state._replace(x=trees.add(state.x, change), r=r)


def _restarted(state: State) -> State:
    norm, first = root(state.rr), jnp.zeros((), np.int32)
    null = _unit(first, state.memory.columns[0])
    memory = state.memory._replace(null=null, norm=norm, steps=first, paused=first != 0)
    return state._replace(p=trees.scale(inverse(norm), state.r), memory=memory)


def _least_squares(memory: _Memory) -> tuple[Array, Array, Array]:
    """Return R over a unit, that unit, and each step's part of the residual: R y is that part."""
    used = lax.iota(np.int32, len(memory.columns)) < memory.steps
    Q, H = (jnp.where(used[:, None], v, 0) for v in (memory.rotated, memory.columns))
    H, unit = powers.normalised(H)
    R = flat.matmul(Q, H.T) + jnp.diag(precision.cast(~used, H.dtype))
    return R, unit, trees.scale(memory.norm, Q[:, 0])


def _solved(R: Array, parts: Array) -> Array:
    return lax.linalg.triangular_solve(R, parts[:, None], left_side=True, lower=False)[:, 0]


def _correction(M: Product | None, state: State) -> PyTree:
    """M V y, for the y that minimises the residual."""
    R, unit, parts = _least_squares(state.memory)
    combination = rows.combine(state.memory.basis.rows, _solved(R, parts))
    return trees.scale(powers.reciprocal(unit), apply(M, combination))


def gmres_for(restart: int, b: PyTree) -> Gmres:
    length = flat.length(b)
    if not jax.export.is_symbolic_dim(length):
        restart = max(min(restart, length), 1)
        needed = restart * (length + 4 * restart) * precision.field_dtype(b).itemsize
        checks.room_for("The basis", needed // jax.device_count(), "Lower `restart`.")
    return Gmres(restart)


def _in_steps(name: str, cycles: Any, restart: int) -> Any:
    cycles, most = checks.count(name, cycles), np.iinfo(np.int32).max // restart
    return (jnp if is_traced(cycles) else np).minimum(cycles, most) * restart


@across_devices
def gmres(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = 0.0,
    restart: int = 20,
    maxiter: ArrayLike | None = None,
    M: Any = None,
    solve_method: str = "batched",
    warm_start: WarmStart | None = None,
    verify: Verify = "estimate",
    history: HistoryOption = False,
    on_failure: OnFailure = "ignore",
    derivative_rtol: ArrayLike | None = None,
    derivative_maxiter: ArrayLike | None = None,
    derivative: Derivative = "implicit",
    monitor: Monitor | None = None,
    check_every: int = 1,
    progress: bool = False,
    callback: Callback | None = None,
    axis_name: AxisName = None,
    tol: ArrayLike | None = None,
) -> tuple[PyTree, Info]:
    """Solve A x = b for any square A by restarted GMRES.

    The residual never rises. The solve stops as soon as it is small enough, also inside a cycle,
    and `info.iterations` counts the steps of all cycles. The other arguments and the results are
    those of `cg`. A reverse derivative solves with the transposes of `A` and `M`.

    Args:
        restart: The steps in a cycle, and about the number of vectors stored.
        maxiter: The most cycles, as `derivative_maxiter` is; ten times the unknowns by default.
        M: Any approximation of the inverse of `A`. The tolerance is on the plain residual.
        solve_method: "batched" or "incremental", as in `jax.scipy`. It changes nothing.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> x, info = jaxcg.gmres(jnp.array([[0.0, 2.0], [1.0, 1.0]]), jnp.array([4.0, 3.0]))
        >>> print(f"{x[0]:.3f} {x[1]:.3f}", bool(info.converged))
        1.000 2.000 True
    """
    checks.choice("solve_method", solve_method, ("batched", "incremental"))
    restart = checks.positive_count("restart", restart)
    options = Options.among(locals())
    operator, b = convert.square_system(A, b)
    method = gmres_for(restart, b)
    steps = _in_steps("maxiter", 10 * trees.size(b) if maxiter is None else maxiter, method.restart)
    options = options._replace(maxiter=steps)
    if derivative_maxiter is not None:
        steps = _in_steps("derivative_maxiter", derivative_maxiter, method.restart)
        options = options._replace(derivative_maxiter=steps)
    return run(solve_square, solver_for(method, b, x0, M, options), operator, b)
