"""`amg`: one V-cycle as a preconditioner."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._core import casts, checks, programs, trees
from jaxcg._core.matrix import Matrix, Square
from jaxcg._core.trees import pytree_dataclass, static
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg._sparse.sharded.padding import ShardedPreconditioner
from jaxcg._sparse.sharded.team import Team
from jaxcg.precond._base import Preconditioner, host_matrix
from jaxcg.precond._direct import direct
from jaxcg.precond._multigrid import arguments, hierarchy, null_space
from jaxcg.precond._multigrid.cycle import Level, cycle, middle
from jaxcg.precond._multigrid.general import setup
from jaxcg.precond._multigrid.general.cycle import GeneralAmg
from jaxcg.precond._multigrid.general.setup import Rows, Setting
from jaxcg.precond._multigrid.update import Plan, gain_for, updated
from jaxcg.precond._update import KnownPattern, SplitPattern, Updatable

_SINGLE_FROM = 20_000  # unknowns; below this the cycle sits in the cache, and float32 gains little
_SINGLE_RANGE = 1e40  # of the diagonal


def _single(dtype: Any) -> np.dtype:
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


@pytree_dataclass
class Amg(Updatable, Square):
    """The levels are those of the matrix times the gain."""

    _levels: tuple[Level, ...]
    _coarsest: Matrix
    _gain: Array
    _plan: Plan | None
    _dtype: np.dtype = static()
    _in_single: bool = static()
    _null_vectors: Array | None = None

    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> dict[str, Any]:
        if version > 1:
            return fields
        degree, coarsest = fields["_degree"], fields["_coarsest"]
        levels = tuple(dataclasses.replace(level, degree=degree) for level in fields["_levels"])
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
        rows = self._levels[0].size if self._levels else self._coarsest.shape[0]
        return jax.ShapeDtypeStruct((rows,), self._dtype)

    @jax.jit
    def _apply(self, v: Array) -> Array:
        scaled, factor = v, self._gain
        if self._in_single:
            scaled, unit = trees.normalised(v)
            factor = trees.cast(unit, factor.dtype) * factor

        def one_cycle(r: Array) -> Array:
            single = trees.cast(r, _single(r.dtype)) if self._in_single else r
            return trees.cast(cycle(self._levels, self._coarsest, single), r.dtype)

        null = self._null_vectors
        x = one_cycle(scaled) if null is None else null_space.apart(null, one_cycle, scaled)
        return trees.scale(factor, x)

    def _inverse_diagonal_estimate(self) -> Array | None:
        """Up to a factor. It spares the solver a cycle to probe the units of the rows."""
        return middle(self._levels[0].relaxation, self.shape[0]) if self._levels else None

    def _updated(self, matrix: Matrix) -> "Amg":
        assert self._plan is not None
        values, same = self._plan.pattern.entries_of(matrix)
        if trees.is_complex(values) and self._dtype.kind != "c":
            raise TypeError(f"`A` must be real, as when `M` was built; got {matrix.dtype}.")
        values = trees.cast(values, self._dtype)
        levels, coarsest, gain = updated(self._plan, self._levels, self._coarsest, values, same)
        return dataclasses.replace(self, _levels=levels, _coarsest=coarsest, _gain=gain)

    def __repr__(self) -> str:
        return f"amg({len(self._levels) + 1} levels)"


def amg(
    A: Any,
    near_null_space: Any = None,
    *,
    degree: int = 2,
    updatable: bool = False,
    definite: bool = True,
) -> Preconditioner:
    """One V-cycle of smoothed-aggregation multigrid, for elliptic PDEs and graph Laplacians.

    The iterations hardly grow with the mesh. It is set up on the host, and needs PyAMG.

    Args:
        A: A sparse matrix with concrete entries, whole or split by rows. The unknowns of a node
            stay together if it is a SciPy BSR matrix, or if they are consecutive and
            `near_null_space` is given.
        near_null_space: Columns that `A` nearly annihilates: a constant by default. For elasticity
            pass the rigid-body modes. If `A` is split, it may be anything that `A.pad` takes.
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
    team = Team(A.sharding if isinstance(A, ShardedSparseOperator) else None)
    if team.sharding is None:
        matrix = host_matrix(A, "amg", definite)
        dtype = trees.working_dtype(casts.narrowed("A", matrix.diagonal()).dtype)
    else:
        matrix, dtype = arguments.own_rows(A, definite), trees.working_dtype(A.dtype)
    matrix = matrix.astype(np.result_type(dtype, np.float64), copy=False)
    if not updatable:
        matrix.eliminate_zeros()
    setting = Setting(team, pyamg, dtype, degree, definite, updatable)
    if team.sharding is not None:
        finest = Rows(matrix, *arguments.own_modes(near_null_space, A, matrix, team))
        return ShardedPreconditioner(
            _general(setting, finest, SplitPattern.of(A), A.shape[0]), A.sharding, A.shape[0]
        )
    matrix.indices, matrix.indptr = (
        v.astype(np.int32, copy=False) for v in (matrix.indices, matrix.indptr)
    )
    if not definite:
        arguments.require_diagonal(matrix.diagonal())
    return _whole(
        setting,
        Rows(
            matrix, *arguments.whole_modes(near_null_space, matrix, getattr(A, "blocksize", (1, 1)))
        ),
    )


def _general(setting: Setting, finest: Rows, pattern: Any, n: int) -> GeneralAmg:
    # Elasticity gains so much from an exact solve on a large level that every device makes it.
    above = setting.team.total(finest.A.nnz) * (finest.modes.shape[1] > 1)

    def finish(last: Rows) -> Any:
        if setting.team.sharding is not None:
            return _whole(setting._replace(team=Team(None)), last._replace(A=last.A.copy()), above)
        with programs.outside_traces():
            return direct(last.A.toarray().astype(setting.dtype), definite=False)

    stages, bottom = setup.build(setting, finest, finish)
    gain = setup.everywhere(setting.team, np.ones((), np.finfo(setting.dtype).dtype))
    pattern, refuses = (pattern, None) if setting.updatable else (None, "amg")
    return GeneralAmg(
        stages, bottom, gain, pattern, finest.A.shape[1], n, setting.dtype, _refuses=refuses
    )


def _whole(setting: Setting, finest: Rows, above: int = 0) -> Any:
    """`above` is the number of entries in the split matrix that this one came from."""
    (_, pyamg, dtype, degree, hermitian, updatable), (matrix, modes, size) = setting, finest
    if not hermitian:
        pattern = setup.everywhere(setting.team, KnownPattern(matrix.indptr, matrix.indices))
        return _general(setting, finest, pattern, len(modes))
    diagonal = matrix.diagonal().real
    gain = gain_for(diagonal, np)
    matrix.data *= gain
    fits = len(diagonal) >= _SINGLE_FROM and diagonal.max() / _SINGLE_RANGE < diagonal.min()
    recipe = hierarchy.Recipe(
        pyamg, degree, dtype, _single(dtype) if fits else dtype, max(above, matrix.nnz)
    )
    null = null_space.null_vectors(matrix, modes, dtype)
    levels, coarsest, plans, last = hierarchy.build(recipe, matrix, modes, size, updatable)
    plan = None
    if updatable:
        rows = np.repeat(np.arange(len(diagonal), dtype=np.int32), np.diff(matrix.indptr))
        on_diagonal: Any = np.flatnonzero(rows == matrix.indices).astype(np.int32) + 1
        plan = Plan(KnownPattern(matrix.indptr, matrix.indices), on_diagonal, tuple(plans), last)
    gain = np.finfo(dtype).dtype.type(gain)
    M = Amg(
        tuple(levels),
        coarsest,
        gain,
        plan,
        dtype,
        recipe.stored != dtype,
        null,
        _refuses=None if updatable else "amg",
    )
    with jax.ensure_compile_time_eval():
        return jax.device_put(M)
