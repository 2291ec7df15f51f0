"""Builds the levels on the host. Each process aggregates its own rows, and all else is global."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxcg._core import hosts
from jaxcg._sparse import entrywise
from jaxcg._sparse.pattern import entry_rows
from jaxcg._sparse.sharded.team import Team, holding
from jaxcg.precond._multigrid import aggregates, hierarchy, smoother
from jaxcg.precond._multigrid.general.cycle import Bottom, Stage, StagePlan, Transfers

_HELD_WHOLE = 1 / 8  # of the finest rows of one device


class Setting(NamedTuple):
    team: Team
    pyamg: Any
    dtype: np.dtype
    degree: int
    hermitian: bool
    updatable: bool


class Rows(NamedTuple):
    """A level's own rows, and what its coarsening starts from."""

    A: Any
    modes: np.ndarray
    size: int  # of a node


def _on_diagonal(team: Team, A: Any) -> np.ndarray:
    return team.numbers(team.each(A))[entry_rows(A)] == A.indices


def diagonal_of(team: Team, A: Any) -> np.ndarray:
    diagonal, chosen = np.zeros(A.shape[0], A.dtype), _on_diagonal(team, A)
    diagonal[entry_rows(A)[chosen]] = A.data[chosen]
    return diagonal


def own_block(team: Team, A: Any, size: int) -> tuple[Any, np.ndarray]:
    """The couplings within this process, filled up to whole nodes; and each row's place there."""
    nodes, within = np.divmod(team.numbers(team.each(A)), size)
    places = (np.cumsum(np.diff(nodes, prepend=-1) != 0) - 1) * size + within
    columns = team.local(A.indices, team.each(A))
    kept, length = columns >= 0, (places[-1] // size + 1) * size
    indptr = np.concatenate(
        [[0], np.bincount(places[entry_rows(A)[kept]], minlength=length).cumsum()]
    )
    arrays = A.data[kept], places[columns[kept]].astype(np.int32), indptr.astype(np.int32)
    return scipy.sparse.csr_array(arrays, (length, length)), places


def _tentative(setting: Setting, fine: Rows, scaled: Any, places: np.ndarray) -> tuple[Any, Any]:
    """T and the coarse modes. An aggregate goes to the part of a random one of its members."""
    team, width = setting.team, fine.modes.shape[1]
    modes = np.zeros((scaled.shape[0], width), fine.modes.dtype)
    modes[places] = fine.modes
    blocks, modes = aggregates.tentative(setting.pyamg, scaled, modes, fine.size)
    T = scipy.sparse.csr_array(blocks.tocsr())[places]
    T.eliminate_zeros()
    owners, shuffled = (
        np.zeros(T.shape[1] // width, int),
        np.random.default_rng(0).permutation(T.nnz),
    )
    owners[T.indices[shuffled] // width] = entry_rows(T)[shuffled] // team.each(T)
    counts, order = (
        np.bincount(owners, minlength=len(team.parts)),
        np.argsort(owners, kind="stable"),
    )
    each, ranks = team.largest(counts.max()), np.empty(len(owners), int)
    ranks[order] = np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts)
    local = ((owners * each + ranks)[:, None] * width + np.arange(width)).ravel()
    coarse_modes = np.zeros((len(team.parts) * each * width, width), modes.dtype)
    coarse_modes[local] = modes
    arrays = T.data, team.numbers(each * width)[local[T.indices]], T.indptr
    return scipy.sparse.csr_array(arrays, (T.shape[0], team.count * each * width)), coarse_modes


def _product(setting: Setting, left: Any, right: Any) -> tuple[Any, Any]:
    """The product and, if it is to be updated, its recipe. Then it keeps the zeros it stores."""
    found = setting.team.times(left, right)
    if not setting.updatable:
        return found, None
    recipe, pattern = entrywise.product(setting.team, left, right)
    same = found.nnz == pattern.nnz
    return holding(
        found.data if same else found[entry_rows(pattern), pattern.indices], pattern
    ), recipe


def _adjoint(setting: Setting, matrix: Any) -> tuple[Any, Any]:
    recipe = entrywise.transposition(setting.team, matrix) if setting.updatable else None
    return setting.team.transposed(matrix).conj(), recipe


def _damped(team: Team, A: Any, relaxation: np.ndarray) -> Any:
    change = smoother.PROLONGATION_WEIGHT * relaxation[entry_rows(A)] * A.data
    return holding(_on_diagonal(team, A) - change, A)


def _is_worth_smoothing(team: Team, damped: Any, A: Any, T: Any, finest: int, modes: int) -> bool:
    P = team.times(damped, T)
    terms = team.total(np.diff(P.indptr) @ np.diff(A.indptr).astype(np.int64))
    if not hierarchy.is_affordable(terms, finest):
        return False
    nnz = team.total(team.times(team.transposed(P), team.times(A, P)).nnz)
    return hierarchy.is_sparse_enough(nnz, T.shape[1], finest, modes)


def _stage(
    setting: Setting, fine: Rows, degree: int, finest: int, may_coarsen: bool
) -> tuple[Stage, Rows | None]:
    team, A, dtype = setting.team, fine.A, setting.dtype
    diagonal, (block, places) = diagonal_of(team, A), own_block(team, A, fine.size)
    scales = (diagonal != 0) / np.sqrt(abs(diagonal) + (diagonal == 0))
    own = np.zeros(block.shape[0])
    own[places] = scales
    scaled = holding(block.data * own[entry_rows(block)] * own[block.indices], block)
    sizes = abs(scaled).astype(np.float32)
    couplings = scaled if setting.hermitian else -sizes.maximum(sizes.T)
    T, modes = _tentative(setting, fine, couplings, places)
    radius = np.finfo(dtype).dtype.type(1)
    if setting.hermitian:
        row_sums = scales * team.times(abs(A), scipy.sparse.csr_array(scales[:, None])).sum(axis=1)
        radii = team.joined(np.array([1, hierarchy.spectral_radius(scaled, row_sums)], float))
        radius = radius.dtype.type(radii.max())

    def relaxation(degree: int) -> np.ndarray:
        if setting.hermitian:
            return smoother.relaxation(scales**2, row_sums, radius, degree)
        return smoother.signed_relaxation(diagonal, abs(A).sum(axis=1), np)

    adjoint, turn = (None, None) if setting.hermitian else _adjoint(setting, A)
    both, weights = [A] if adjoint is None else [A, adjoint], relaxation(degree)
    P: Any = ()
    adjoints: Any = ()
    transfers = coarse = None
    if may_coarsen and team.total(T.nnz) and T.shape[1] < A.shape[1]:
        damped = [
            _damped(team, v, w) for v, w in zip(both, (weights, weights.conj()), strict=False)
        ]
        if _is_worth_smoothing(team, damped[0], A, T, finest, modes.shape[1]):
            P, smoothings = zip(*(_product(setting, v, T) for v in damped), strict=True)
        else:  # the smoother must then do more
            P, smoothings, degree = (T,), (), max(degree, 2 * setting.degree)
            weights = relaxation(degree)
        adjoints, turns = zip(*(_adjoint(setting, v) for v in P), strict=True)
        AP, image = _product(setting, A, P[0])
        galerkin_product, galerkin = _product(setting, adjoints[-1], AP)
        coarse = Rows(galerkin_product, modes, modes.shape[1])
        if setting.updatable:
            tentative = entrywise.on_devices(team, entrywise.by_entry(team, T.astype(dtype)))
            transfers = Transfers(tentative, smoothings, turns, image, galerkin)
    plan = _plan(team, both, radius, turn, transfers) if setting.updatable else None
    matrices, prolongations, restrictions = [
        tuple(entrywise.operator(team, v, dtype) for v in each) for each in (both, P, adjoints)
    ]
    weights = weights.astype(np.finfo(dtype).dtype if setting.hermitian else dtype)
    return Stage(
        matrices, _vector(team, weights), prolongations, restrictions, plan, degree
    ), coarse


def _vector(team: Team, own: np.ndarray) -> Any:
    with jax.ensure_compile_time_eval():
        if team.sharding is None:
            return jax.device_put(own)
        return hosts.assemble(team.blocks(own), team.sharding)


def _plan(team: Team, both: list[Any], radius: Any, turn: Any, transfers: Any) -> StagePlan:
    def rows(A: Any) -> Any:
        own = entry_rows(A) % team.each(A)
        marked = np.where(_on_diagonal(team, A), -1 - own, own).astype(np.int32)
        return entrywise.on_devices(team, entrywise.by_entry(team, holding(marked, A)))

    places = entrywise.numbered(team, both[0])
    places.data = (places.data % entrywise.capacity(team, places) + 1).astype(np.int32)
    diagonal = entrywise.on_devices(team, team.blocks(diagonal_of(team, places)))
    return StagePlan(diagonal, tuple(map(rows, both)), everywhere(team, radius), turn, transfers)


def everywhere(team: Team, tree: Any) -> Any:
    """Whole on every device."""

    def place(leaf: Any) -> Any:
        leaf, sharding = np.asarray(leaf), jax.NamedSharding(team.sharding.mesh, jax.P())
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    with jax.ensure_compile_time_eval():
        return jax.device_put(tree) if team.sharding is None else jax.tree.map(place, tree)


def _bottom(setting: Setting, last: Rows, finish: Callable[[Rows], Any]) -> Bottom:
    """An empty row gets the largest diagonal entry, which keeps it out of the way."""
    team, A = setting.team, last.A
    numbers, n = team.numbers(team.each(A)), A.shape[1]
    arrays = (
        numbers[entry_rows(A)],
        A.indices.astype(np.int64),
        A.data,
        entrywise.numbered(team, A).data,
    )
    rows, columns, values, sources = map(team.joined, arrays)
    on_diagonal = np.flatnonzero(rows == columns)
    largest, empty = (
        on_diagonal[abs(values[on_diagonal]).argmax()],
        np.setdiff1d(np.arange(n), rows),
    )
    taken = np.concatenate([np.arange(len(rows)), np.full(len(empty), largest)])
    coordinates = tuple(np.concatenate([v, empty]).astype(np.int32) for v in (rows, columns))
    order = scipy.sparse.coo_array((taken, coordinates), (n, n)).tocsr()
    whole, modes = holding(values[order.data], order), np.empty((n, last.modes.shape[1]), A.dtype)
    modes[team.joined(numbers)] = team.joined(last.modes)
    inner = finish(Rows(whole, modes, last.size if n % last.size == 0 else 1))
    if not setting.updatable:
        return everywhere(team, Bottom(inner, None, None, team.sharding))
    matrix: Any = entrywise.operator(Team(None), whole, setting.dtype)
    return everywhere(
        team, Bottom(inner, matrix, sources[order.data].astype(np.int32), team.sharding)
    )


def build(
    setting: Setting, finest: Rows, finish: Callable[[Rows], Any]
) -> tuple[tuple[Stage, ...], Bottom | None]:
    """`finish` makes a preconditioner for the first level that every device can hold."""
    team, stages = setting.team, list[Stage]()
    nnz, now = team.total(finest.A.nnz), finest
    small = 0 if team.sharding is None else _HELD_WHOLE * team.each(finest.A)
    while now.A.shape[1] > max(small, hierarchy.ALWAYS_SOLVED):
        may_coarsen = len(stages) < hierarchy.MOST_LEVELS
        degree = setting.degree * (1 + (team.total(now.A.nnz) < hierarchy.SMALL_SHARE * nnz))
        stage, coarse = _stage(setting, now, degree, nnz, may_coarsen)
        stages.append(stage)
        if coarse is None:
            return tuple(stages), None
        now = coarse
        if team.sharding is not None and setting.hermitian and now.size > 1:
            small = max(small, hierarchy.LARGEST_SOLVED)
    return tuple(stages), _bottom(setting, now, finish)
