"""Products, transposes and sums of sparse matrices with fixed patterns, whole or split by rows.

They are planned on the host from a `Team`'s patterns, and run on the entries alone. Those are an
operator's `values` or, if it is split, its `sharded_values`.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import hosts
from jaxcg._core.kernels import after_zero, take, take_counted, unfused
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._sparse import terms
from jaxcg._sparse.layouts.grouping import group_widths
from jaxcg._sparse.operator import SparseOperator, laid_out
from jaxcg._sparse.pattern import Pattern
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.halo import Halos, Route, filled_up, ghosts
from jaxcg._sparse.sharded.operator import ShardedSparseOperator, from_blocks
from jaxcg._sparse.sharded.team import Team, compressed, expanded, holding

Sparse = SparseOperator | ShardedSparseOperator


def operator(team: Team, own: Any, dtype: Any) -> Sparse:
    own = holding(own.data.astype(dtype), own)
    if team.sharding is None:
        return laid_out(Pattern(own.shape, own.indptr, own.indices), own.data, halved=False)
    return from_blocks(team.blocks(own), (team.count * team.each(own), own.shape[1]), team.sharding)


def entries(matrix: Sparse) -> Array:
    return matrix.values if isinstance(matrix, SparseOperator) else matrix.sharded_values


def on_devices(team: Team, own: dict[int, PyTree]) -> PyTree:
    """With a first axis over the parts, unless there is no sharding."""
    with jax.ensure_compile_time_eval():
        if team.sharding is None:
            return jax.device_put(own[0])
        return hosts.assemble(padding.stacked(own), team.sharding)


def on_each(sharding: Any, function: Callable[..., PyTree], *stacked: PyTree) -> PyTree:
    if sharding is None:
        return function(*stacked)
    return padding.by_device(
        sharding, lambda *own: padding.stacked(function(*padding.unstacked(own))), *stacked
    )


def capacity(team: Team, own: Any) -> int:
    """The entries that each part has room for."""
    most = np.diff(own.indptr[:: team.each(own)]).max()
    return int(most if team.sharding is None else max(team.largest(most), 1))


def by_entry(team: Team, own: Any) -> dict[int, np.ndarray]:
    """The matrix's data, as each part holds its entries."""
    room = capacity(team, own)
    return {k: np.pad(v.data, (0, room - v.nnz)) for k, v in team.blocks(own).items()}


def numbered(team: Team, own: Any) -> Any:
    """Holding the place of each entry among those of all parts."""
    room, counts = capacity(team, own), np.diff(own.indptr[:: team.each(own)])
    places = [k * room + np.arange(n) for k, n in zip(team.parts, counts, strict=True)]
    return holding(np.concatenate(places), own)


@pytree_dataclass
class Recipe:
    """New entries from those of one or two matrices. A device fetches what it lacks of one."""

    sent: tuple[Array, ...]
    sums: terms.Terms | None  # None if entries are only moved
    order: Array
    routes: tuple[Route, ...] = static()
    sharding: Any = static()

    def __call__(self, *factors: Array) -> Array:
        return on_each(self.sharding, Recipe._on_part, self, *factors)

    def _on_part(self, *factors: Array) -> Array:
        *left, right = factors
        if self.routes:
            axis = hosts.axes_in_mesh_order(self.sharding)
            right = jnp.concatenate([right, *ghosts(right, self.sent, self.routes, axis)])
        if self.sums is None:
            return take_counted(right, self.order)
        factors = (after_zero(left[0]), after_zero(right)) if left else (right,)
        return take(unfused(self.sums, *factors), self.order)


def _fetching(team: Team, wanted: dict[int, np.ndarray], room: int) -> dict[int, Recipe]:
    """Recipes whose `order` finds the wanted entries, counted from 1."""
    if team.sharding is None:
        return {0: Recipe((), None, (wanted[0] + 1).astype(np.int32), (), None)}
    far = {k: v // room != k for k, v in wanted.items()}
    halos, recipes = Halos({k: v[far[k]] for k, v in wanted.items()}, room, team.sharding), {}
    for k, numbers in wanted.items():
        places: Any = (numbers % room + 1).astype(np.int32)
        places[far[k]] = room + 1 + halos.places(k, numbers[far[k]])
        recipes[k] = Recipe(halos.sent(k), None, places, halos.routes, team.sharding)
    return recipes


def _common_shapes(team: Team, starts: list[np.ndarray]) -> list[tuple[int, int]] | None:
    if team.sharding is None:
        return None
    own = {k: np.bincount(np.diff(v), minlength=2) for k, v in zip(team.parts, starts, strict=True)}
    counts = np.array(list(itertools.zip_longest(*hosts.from_all(own, team.sharding), fillvalue=0)))
    widths = np.maximum(group_widths(np.repeat(np.arange(len(counts)), counts.max(axis=1))), 1)
    sizes = np.diff(counts.cumsum(axis=0)[widths], axis=0, prepend=0).max(axis=1)
    return list(zip(np.maximum(sizes, 1).tolist(), widths.tolist(), strict=True))


def _finished(team: Team, recipes: dict[int, Recipe], result: Any) -> Recipe:
    room = capacity(team, result)
    filled = {k: dataclasses.replace(v, order=filled_up(v.order, room)) for k, v in recipes.items()}  # type: ignore[arg-type]
    return on_devices(team, filled)


def transposition(team: Team, own: Any) -> Recipe:
    sources = team.transposed(numbered(team, own))
    wanted = {k: block.data for k, block in team.blocks(sources).items()}
    return _finished(team, _fetching(team, wanted, capacity(team, own)), sources)


def product(team: Team, left: Any, right: Any) -> tuple[Recipe, Any]:
    """The recipe, and the product's pattern."""
    left, needed = compressed(left)
    fetched, firsts, seconds = team.rows(numbered(team, right), needed), {}, {}
    for k, block in team.blocks(left).items():
        firsts[k], used = compressed(holding(np.arange(1, block.nnz + 1, dtype=np.int32), block))
        seconds[k] = compressed(fetched[used])
    recipes = _fetching(team, {k: v.data for k, (v, _) in seconds.items()}, capacity(team, right))
    listings = [
        terms.listed(firsts[k], holding(np.asarray(v.order), seconds[k][0]))
        for k, v in recipes.items()
    ]
    shapes, blocks = _common_shapes(team, [each.starts for each in listings]), []
    for k, listing in zip(team.parts, listings, strict=True):
        sums, places = terms.planned(listing.starts, *listing.factors, shapes=shapes)
        blocks.append(expanded(listing.holding(places), seconds[k][1], right.shape[1]))
        recipes[k] = dataclasses.replace(recipes[k], sums=sums, order=blocks[-1].data)
    pattern = scipy.sparse.vstack(blocks, format="csr")
    return _finished(team, recipes, pattern), pattern


def summation(
    team: Team, pattern: Any, targets: np.ndarray, sources: np.ndarray, room: int
) -> Recipe:
    """Adds each of the `sources`, among `room` values a part, to an entry of the pattern."""
    order = np.argsort(targets, kind="stable")
    starts = np.concatenate([[0], np.bincount(targets, minlength=pattern.nnz).cumsum()])
    cuts = itertools.pairwise(pattern.indptr[:: team.each(pattern)])
    own = {k: starts[first : last + 1] for k, (first, last) in zip(team.parts, cuts, strict=True)}
    recipes = _fetching(team, {k: sources[order[v[0] : v[-1]]] for k, v in own.items()}, room)
    shapes = _common_shapes(team, list(own.values()))
    for k, recipe in recipes.items():
        sums, places = terms.planned(own[k] - own[k][0], np.asarray(recipe.order), shapes=shapes)
        recipes[k] = dataclasses.replace(recipe, sums=sums, order=places)  # type: ignore[arg-type]
    return _finished(team, recipes, pattern)
