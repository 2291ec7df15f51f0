"""`amg`: one V-cycle as a preconditioner."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import casts, checks, devices, powers, precision, programs, trees
from jaxcg._core.kernels import after_zero, take_counted, unfused
from jaxcg._core.matrix import Matrix, Square
from jaxcg._core.primitives import not_linear
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._operators import adjoint
from jaxcg._sparse.places import Places
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import ShardedPreconditioner, on_each
from jaxcg._sparse.sharded.team import Team
from jaxcg.precond._base import Preconditioner, host_matrix
from jaxcg.precond._drift import recorded
from jaxcg.precond._functions import is_function, of_function
from jaxcg.precond._jacobi import jacobi
from jaxcg.precond._multigrid import arguments, coarsest, fields, hierarchy, null_space, update
from jaxcg.precond._multigrid.coarsening import Rows, Setting
from jaxcg.precond._multigrid.cycle import Level, cycle, middle
from jaxcg.precond._update import KnownPattern, OnPattern, SplitPattern

_SINGLE_FROM = 20_000  # unknowns; below this the cycle sits in the cache, and float32 gains little
_SINGLE_RANGE = 1e40  # of the diagonal
_FOR_UPDATES: Any = dict.fromkeys(["_plan", "_record", "_linearisation"])
_NO_TRANSPOSE = (
    "This `amg` rescales `v` to cycle in float32, so it cannot be transposed. It is its own "
    "adjoint: apply it again, or use `jax.vjp`."
)


def _single(dtype: Any) -> np.dtype:
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


@pytree_dataclass
class Plan:
    pattern: KnownPattern | SplitPattern
    diagonal: Array
    levels: tuple[update.LevelPlan, ...]
    coarsest: Array | None


@pytree_dataclass
class Amg(OnPattern, Square):
    """The levels are those of the matrix times the gain, which centres its diagonal on 1."""

    _levels: tuple[Level, ...]
    _coarsest: Any
    _gain: Array
    _plan: Plan | None
    _dtype: np.dtype = static()
    _in_single: bool = static()
    _null_vectors: Array | None = None
    _hermitian: bool = static(default=True)
    _real_size: int | None = static(default=None)  # if other rows only pad a split matrix
    _units: Array | None = None  # of the unknowns, in which the levels are

    @staticmethod
    def _upgrade(stored: dict[str, Any], version: int) -> dict[str, Any]:
        if version > 1:
            return stored
        degree, coarsest = stored["_degree"], stored["_coarsest"]
        levels = tuple(dataclasses.replace(level, degree=degree) for level in stored["_levels"])
        dtype = np.dtype(levels[0].matrix.contents[0].dtype if levels else coarsest.dtype)
        gain = np.ones((), np.finfo(dtype).dtype)
        return dict(
            _levels=levels,
            _coarsest=coarsest,
            _gain=gain,
            _plan=None,
            _dtype=dtype,
            _in_single=False,
            _refuses="amg",
        )

    def _model(self) -> Any:
        last = getattr(self._coarsest, "operator", self._coarsest)  # a derived adjoint has no shape
        rows = self._levels[0].size if self._levels else last.shape[0]
        return jax.ShapeDtypeStruct((rows,), self._dtype)

    @jax.jit
    def _apply(self, v: Array) -> Array:
        # In a solver's loop, XLA would spend seconds on hoisting the conversions of indices.
        x = unfused(Amg._cycle, dataclasses.replace(self, **_FOR_UPDATES), v)
        return not_linear(x, _NO_TRANSPOSE) if self._in_single else x

    def _cycle(self, v: Array) -> Array:
        v = v if self._units is None else v / precision.cast(self._units, v.dtype)
        scaled, factor = v, self._gain
        if self._in_single:
            scaled, unit = powers.normalised(v)
            factor = precision.cast(unit, factor.dtype) * factor

        def one_cycle(r: Array) -> Array:
            single = precision.cast(r, _single(r.dtype)) if self._in_single else r
            return precision.cast(cycle(self._levels, self._coarsest, single), r.dtype)

        null = self._null_vectors
        x = one_cycle(scaled) if null is None else null_space.apart(null, one_cycle, scaled)
        if self._real_size is not None:
            is_real = devices.place_like(lax.iota(np.int32, len(v)) < self._real_size, x)
            x = jnp.where(is_real, x, scaled)
        return trees.scale(factor, trees.weighted(self._units, x))

    def _flipped(self) -> Matrix:
        if self._hermitian:
            return self
        levels = tuple(Level.of_sides(level.sides()[::-1]) for level in self._levels)
        last = adjoint.of_square(self._coarsest, None)
        units = None if self._units is None else 1 / self._units
        return dataclasses.replace(self, _levels=levels, _coarsest=last, _plan=None, _units=units)

    def _inverse_diagonal_estimate(self) -> Array | None:
        """Up to a factor. It spares the solver a cycle to probe the units of the rows."""
        return middle(self._levels[0].relaxation, self.shape[0]) if self._levels else None

    def _pattern(self) -> KnownPattern | SplitPattern:
        assert self._plan is not None
        return self._plan.pattern

    def _has_failed(self) -> Array:
        return self._gain == 0

    def _updated(self, matrix: Matrix) -> "Amg":
        values, same = self._pattern().entries_of(matrix)
        if precision.is_complex(values) and self._dtype.kind != "c":
            raise TypeError(f"`A` must be real, as when `M` was built; got {matrix.dtype}.")
        if self._units is not None:
            values = fields.in_units(values, self._pattern(), self._units)
        sharding = getattr(matrix, "sharding", None)
        levels, last, gain = _recomputed(self, precision.cast(values, self._dtype), same, sharding)
        return dataclasses.replace(self, _levels=levels, _coarsest=last, _gain=gain)

    def __repr__(self) -> str:
        if isinstance(self._coarsest, coarsest.Gathered):
            return f"amg({len(self._levels)} split levels, then {self._coarsest.inner})"
        return f"amg({len(self._levels) + 1} levels)"


@functools.partial(jax.jit, static_argnums=3)
def _recomputed(M: Amg, values: Array, is_sound: Array, sharding: Any) -> tuple[Any, Any, Array]:
    """Return the levels, the coarsest solve and the gain. That is zero, which the solve reports as
    a bad preconditioner, if the entries are not sound."""
    assert M._plan is not None
    plan, levels = M._plan, []
    diagonal = on_each(sharding, take_counted, values, plan.diagonal)
    sizes = diagonal.real if M._hermitian else abs(diagonal)
    low, high = jnp.where(plan.diagonal > 0, sizes, np.inf).min(), sizes.max()
    middle = jnp.sqrt(abs(low)) * jnp.sqrt(abs(high))
    middle = jnp.where(jnp.isfinite(middle) & (middle > 0), middle, 1)
    gain = powers.reciprocal(powers.unit_near(middle, middle))
    values = on_each(sharding, after_zero, trees.scale(gain, values))
    for old, level_plan in zip(M._levels, plan.levels, strict=True):
        level, values = update.updated(old, level_plan, values)
        levels.append(level)
    last, is_definite = coarsest.updated(M._coarsest, plan.coarsest, values, sharding, M._hermitian)
    is_sound &= is_definite & (low > 0) if M._hermitian else True
    return tuple(levels), last, jnp.where(is_sound, gain, 0)


def amg(
    A: Any,
    near_null_space: Any = None,
    *,
    b: PyTree = None,
    degree: int = 2,
    updatable: bool = False,
    definite: bool = True,
) -> Preconditioner:
    """One V-cycle of smoothed-aggregation multigrid, for elliptic PDEs and graph Laplacians.

    The iterations hardly grow with the mesh. It is set up on the host, and needs PyAMG.

    Args:
        A: A sparse matrix with concrete entries, whole or split by rows, or a function. The
            unknowns of a node stay together if it is a SciPy BSR matrix, or if they are consecutive
            and `near_null_space` is given.
        near_null_space: Columns that `A` nearly annihilates: a constant by default. For elasticity
            pass the rigid-body modes. If `A` is split, it may be anything that `A.pad` takes.
        b: For a function, the tree at which its sparse Jacobian is taken.
        degree: The smoothing steps before and after the finest level's coarse correction. Other
            levels take one fewer or twice as many, by their cost, and a graph takes twice as many.
        updatable: Whether to plan for `M.update(A)`, which recomputes the hierarchy inside `jit`
            for other entries on the same pattern.
        definite: False is for `gmres` and `bicgstab` on convection–diffusion: `A` need not be
            symmetric, but needs a strong diagonal, as upwinding gives it.

    Example:
        >>> import numpy as np, pyamg, jaxcg
        >>> A = pyamg.gallery.poisson((50, 50), format="csr")
        >>> int(jaxcg.cg(A, np.ones(2500), M=jaxcg.precond.amg(A), rtol=1e-4)[1].iterations) < 12
        True
    """
    pyamg = checks.extra("pyamg", "amg", "`amg`, unlike `fsai`,")
    checks.choice("updatable", updatable, (False, True))
    checks.choice("definite", definite, (False, True))
    degree = checks.positive_count("degree", degree)
    if is_function(A):
        options: Any = {"degree": degree, "updatable": updatable, "definite": definite}
        return of_function(lambda J: _of_jacobian(J, b, near_null_space, options), A, b, updatable)
    team = Team(A.sharding if isinstance(A, ShardedSparseOperator) else None)
    if team.sharding is None:
        matrix = host_matrix(A, "amg", definite)
        if not matrix.shape[0]:
            return jacobi(matrix)
        dtype = precision.working_dtype(casts.narrowed("A", matrix.diagonal()).dtype)
    else:
        matrix, dtype = arguments.own_rows(A, definite), precision.working_dtype(A.dtype)
    matrix = matrix.astype(np.result_type(dtype, np.float64), copy=False)
    if not updatable:
        matrix.eliminate_zeros()
    setting = Setting(team, pyamg, degree, definite, updatable, dtype, dtype, 0)
    if team.sharding is not None:
        finest = Rows(matrix, *arguments.own_modes(near_null_space, A, matrix, team))
        record = recorded(A.sharded_values) if updatable else None
        M = dataclasses.replace(_built(setting, finest, A), _record=record)
        return ShardedPreconditioner(M, A.sharding, A.shape[0])
    matrix.indices, matrix.indptr = (
        v.astype(np.int32, copy=False) for v in (matrix.indices, matrix.indptr)
    )
    if not definite:
        arguments.require_diagonal(matrix.diagonal())
    block = getattr(A, "blocksize", (1, 1))
    record = team.everywhere(recorded(matrix.data)) if updatable else None
    finest = Rows(matrix, *arguments.whole_modes(near_null_space, matrix, block))
    return dataclasses.replace(_built(setting, finest), _record=record)


def _of_jacobian(J: Any, point: PyTree, near_null_space: Any, options: dict[str, Any]) -> Any:
    """A definite matrix shows the units of its unknowns on its diagonal."""
    units = None if options["definite"] else fields.balancing(host_matrix(J, "amg", False), point)
    if units is None:
        return amg(J, near_null_space, **options)
    if near_null_space is not None:
        near_null_space = (np.asarray(near_null_space).T / units).T
    with programs.outside_traces():
        balanced = J.with_values(fields.in_units(J.values, J, units))
        record = recorded(np.asarray(J.values)) if options["updatable"] else None
        M: Any = amg(balanced, near_null_space, **options)
        return dataclasses.replace(M, _units=jnp.asarray(units), _record=record)


def _built(setting: Setting, finest: Rows, split: Any = None, above: int = 0) -> Amg:
    """It scales the entries of `finest`, which are the rows of the operator `split`, if any."""
    team, A, dtype = setting.team, finest.A, setting.working
    sizes = abs(team.diagonal(A))
    ends = team.joined(np.array([[sizes.min(where=sizes > 0, initial=np.inf), sizes.max()]]))
    low, high = ends[:, 0].min(), ends[:, 1].max()
    gain = np.ldexp(1.0, 1 - np.frexp(np.sqrt(low) * np.sqrt(high))[1])
    A.data *= gain
    # GMRES applies M once more to the sum of its basis, so it needs M to be linear to its rounding.
    in_single = setting.hermitian and A.shape[1] >= _SINGLE_FROM and high / _SINGLE_RANGE < low
    setting = setting._replace(
        stored=_single(dtype) if in_single else dtype, finest=team.total(A.nnz)
    )

    def finish(last: Rows) -> Amg:
        pays = setting.finest * (finest.modes.shape[1] > 1)
        return _built(setting._replace(team=Team(None)), last, above=pays)

    is_plain = setting.hermitian and split is None
    null = null_space.null_vectors(A, finest.modes, dtype) if is_plain else None
    pattern: Any = KnownPattern(A.indptr, A.indices)
    if split is not None and setting.updatable:  # a copy, so that M can be donated
        pattern = jax.tree.map(jnp.copy, SplitPattern.of(split))
    size = A.shape[1] if split is None else split.shape[0]
    found = hierarchy.build(setting, finest, finish, above)
    return assembled(setting, A, found, pattern, size, gain, null)


def assembled(
    setting: Setting,
    A: Any,
    found: hierarchy.Hierarchy,
    pattern: Any,
    size: int,
    gain: Any,
    null: Any = None,
) -> Amg:
    """The preconditioner on the devices, for `size` unknowns."""
    team, dtype, (last, places) = setting.team, setting.working, found.coarsest
    plan = None
    if setting.updatable:
        plan = Plan(pattern, Places.in_order(team, A).diagonal(), found.plans, places)
    M = Amg(
        found.levels,
        last,
        np.finfo(dtype).dtype.type(gain),
        plan,
        dtype,
        setting.stored != dtype,
        null,
        setting.hermitian,
        size if size < A.shape[1] else None,
        _refuses=None if setting.updatable else "amg",
    )
    return team.everywhere(M)
