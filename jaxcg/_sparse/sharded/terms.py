"""`Terms` on values that are split over devices, each of which fetches what it lacks.

Such values have a first axis over the parts. Their numbers are part × room + place in the part.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcg._core import hosts
from jaxcg._core.kernels import take, take_counted, unfused
from jaxcg._core.kinds import named
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse import terms
from jaxcg._sparse.layouts.grouping import group_widths
from jaxcg._sparse.sharded.halo import Halos, Route, filled_up, ghosts
from jaxcg._sparse.sharded.padding import on_each
from jaxcg._sparse.sharded.team import Team, compressed, expanded, holding


@pytree_dataclass
@named("Recipe")
class SplitTerms:
    sent: tuple[Array, ...]  # of the last factor
    sums: terms.Terms | None  # None if values are only moved
    order: Array | None  # of the results, counted from 1; None leaves them as they come
    routes: tuple[Route, ...] = static()
    sharding: Any = static()
    left_sent: tuple[Array, ...] = ()
    left_routes: tuple[Route, ...] = static(default=())

    def __call__(self, *factors: Array) -> Array:
        return on_each(self.sharding, SplitTerms._on_part, self, *factors)

    def _on_part(self, *factors: Array) -> Array:
        halos = [(self.left_sent, self.left_routes), (self.sent, self.routes)][-len(factors) :]
        extended = [self._with_ghosts(v, *halo) for v, halo in zip(factors, halos, strict=True)]
        if self.sums is None:
            assert self.order is not None
            return take_counted(extended[0], self.order)
        sums = unfused(self.sums, *extended)
        return sums if self.order is None else take(sums, self.order)

    def _with_ghosts(self, v: Array, sent: tuple[Array, ...], routes: tuple[Route, ...]) -> Array:
        if not routes:
            return v
        axis = hosts.axes_in_mesh_order(self.sharding)
        return jnp.concatenate([v, *ghosts(v, sent, routes, axis)])


class _Fetch(NamedTuple):
    sent: tuple[Any, ...]
    routes: tuple[Route, ...]
    places: np.ndarray  # of the wanted values, among the part's own and then its ghosts


def _fetches(team: Team, wanted: dict[int, np.ndarray], room: int) -> dict[int, _Fetch]:
    far = {k: v // room != k for k, v in wanted.items()}
    halos, fetches = Halos({k: v[far[k]] for k, v in wanted.items()}, room, team.sharding), {}
    for k, numbers in wanted.items():
        places = (numbers % room).astype(np.int32)
        places[far[k]] = room + halos.places(k, numbers[far[k]])
        fetches[k] = _Fetch(halos.sent(k), halos.routes, places)
    return fetches


def _common_shapes(team: Team, starts: list[np.ndarray], beside: int = 0) -> list[tuple[int, int]]:
    """The groups that all devices agree on, as they run one program."""
    own = {k: np.bincount(np.diff(v), minlength=2) for k, v in zip(team.parts, starts, strict=True)}
    counts = np.array(list(itertools.zip_longest(*hosts.from_all(own, team.sharding), fillvalue=0)))
    lengths = np.repeat(np.arange(len(counts)), counts.max(axis=1))
    widths = np.maximum(group_widths(lengths, beside // team.count), 1)
    sizes = np.diff(counts.cumsum(axis=0)[widths], axis=0, prepend=0).max(axis=1)
    return list(zip(np.maximum(sizes, 1).tolist(), widths.tolist(), strict=True))


def gathering(team: Team, numbers: Any, room: int) -> SplitTerms:
    """Brings the values with the `numbers` that a matrix holds into that matrix's own order."""
    wanted, length = {k: v.data for k, v in team.blocks(numbers).items()}, team.capacity(numbers)
    return team.on_devices(
        {
            k: SplitTerms(v.sent, None, filled_up(v.places + 1, length), v.routes, team.sharding)
            for k, v in _fetches(team, wanted, room).items()
        }
    )


def product(
    team: Team, left: Any, right: Any, rooms: tuple[int, int], beside: int
) -> tuple[SplitTerms, Any, int]:
    """For matrices that hold numbers. Also returns the product's numbers, and their room."""
    left, needed = compressed(left)
    fetched, firsts, seconds, columns = team.rows(right, needed), {}, {}, {}
    for k, block in team.blocks(left).items():
        firsts[k], used = compressed(block)
        seconds[k], columns[k] = compressed(fetched[used])
    lefts, rights = (
        _fetches(team, {k: v.data for k, v in blocks.items()}, room)
        for blocks, room in zip((firsts, seconds), rooms, strict=True)
    )
    listings = [
        terms.listed(holding(lefts[k].places, firsts[k]), holding(rights[k].places, seconds[k]))
        for k in team.parts
    ]
    shapes = _common_shapes(team, [listing.starts for listing in listings], beside)
    room, own, blocks = 1 + sum(count for count, _ in shapes), {}, []
    for k, listing in zip(team.parts, listings, strict=True):
        sums, places = terms.planned(listing.starts, *listing.factors, shapes=shapes)
        numbers = listing.holding(places + np.int64(k * room))
        blocks.append(expanded(numbers, columns[k], right.shape[1]))
        sent, routes, _ = rights[k]
        own[k] = SplitTerms(sent, sums, None, routes, team.sharding, *lefts[k][:2])
    return team.on_devices(own), scipy.sparse.vstack(blocks, format="csr"), room


def summation(
    team: Team, pattern: Any, targets: np.ndarray, sources: np.ndarray, room: int
) -> SplitTerms:
    """Adds the value with each number in `sources` to an entry of the pattern."""
    order = np.argsort(targets, kind="stable")
    starts = np.concatenate([[0], np.bincount(targets, minlength=pattern.nnz).cumsum()])
    cuts = itertools.pairwise(pattern.indptr[:: team.each(pattern)])
    runs = {k: starts[first : last + 1] for k, (first, last) in zip(team.parts, cuts, strict=True)}
    fetches = _fetches(team, {k: sources[order[v[0] : v[-1]]] for k, v in runs.items()}, room)
    shapes, length, own = _common_shapes(team, list(runs.values())), team.capacity(pattern), {}
    for k, fetch in fetches.items():
        sums, places = terms.planned(runs[k] - runs[k][0], fetch.places + 1, shapes=shapes)
        own[k] = SplitTerms(
            fetch.sent, sums, filled_up(places, length), fetch.routes, team.sharding
        )
    return team.on_devices(own)
