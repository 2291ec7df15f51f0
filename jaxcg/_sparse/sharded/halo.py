"""Fetches the entries of a split vector that other devices hold: the ghosts."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxcg._core import hosts
from jaxcg._core.kernels import take

Route = tuple[tuple[int, int], ...]  # (owner, reader) pairs


def ghosts(v: Array, sent: tuple[Array, ...], routes: tuple[Route, ...], axis: Any) -> list[Array]:
    return [lax.ppermute(take(v, s), axis, route) for s, route in zip(sent, routes, strict=True)]


def filled_up(indices: np.ndarray, length: int, fill: int = 0) -> Any:
    return np.pad(indices.astype(np.int32), (0, length - len(indices)), constant_values=fill)


class _Exchange(NamedTuple):
    """What each device sends to the one a fixed distance after it, around the ring."""

    distance: int
    wanted: list[np.ndarray]  # by reader, as the owner numbers them

    @property
    def width(self) -> int:
        return max(map(len, self.wanted))


class Halos:
    """Planned on the host, from the ghosts that each of this process's parts wants."""

    def __init__(self, wanted: dict[int, np.ndarray], each: int, sharding: NamedSharding) -> None:
        # An index into the whole vector may not fit the messages' 32 bits.
        sought = {k: np.concatenate(np.divmod(np.unique(v), each)) for k, v in wanted.items()}
        asked = [message.reshape(2, -1) for message in hosts.from_all(sought, sharding)]
        self._each, self._count, self._places = each, len(asked), hosts.places(sharding)
        distances = [(reader - owners) % len(asked) for reader, (owners, _) in enumerate(asked)]
        self._exchanges = [
            _Exchange(
                distance, [v[1, d == distance] for v, d in zip(asked, distances, strict=True)]
            )
            for distance in np.unique(np.concatenate(distances)).tolist()
        ]

    @property
    def routes(self) -> tuple[Route, ...]:
        places = self._places
        return tuple(
            tuple((places[k - distance], places[k]) for k, v in enumerate(wanted) if len(v))
            for distance, wanted in self._exchanges
        )

    def sent(self, owner: int) -> tuple[Any, ...]:
        return tuple(
            filled_up(each.wanted[(owner + each.distance) % self._count], each.width)
            for each in self._exchanges
        )

    def places(self, part: int, wanted: np.ndarray) -> np.ndarray:
        """Where each ghost lies among those that the part receives."""
        places, start, (owners, own) = (
            np.zeros(len(wanted), np.int64),
            0,
            np.divmod(wanted, self._each),
        )
        for exchange in self._exchanges:
            chosen = (part - owners) % self._count == exchange.distance
            places[chosen] = start + np.searchsorted(exchange.wanted[part], own[chosen])
            start += exchange.width
        return places
