"""Plans products of sparse matrices with fixed patterns, whole or split by rows."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse import terms
from jaxcg._sparse.pattern import entry_rows
from jaxcg._sparse.sharded import terms as split_terms
from jaxcg._sparse.sharded.team import Team, holding

Sums = terms.Terms | split_terms.SplitTerms


@dataclasses.dataclass(frozen=True)
class Places:
    """A sparse matrix that holds, for each entry, where its value lies on the devices.

    Each part has `room` values, of which the first is a zero. A number is part × room + place.
    """

    team: Team
    numbers: Any  # the team's rows, as a SciPy CSR array
    room: int

    @staticmethod
    def in_order(team: Team, pattern: Any) -> "Places":
        """For values in the order of the pattern's own entries."""
        room, counts = team.capacity(pattern) + 1, np.diff(pattern.indptr[:: team.each(pattern)])
        dtype = np.int32 if team.sharding is None else np.int64
        numbers = [
            np.arange(k * room + 1, k * room + 1 + count, dtype=dtype)
            for k, count in zip(team.parts, counts, strict=True)
        ]
        return Places(team, holding(np.concatenate(numbers), pattern), room)

    @property
    def T(self) -> "Places":
        return dataclasses.replace(self, numbers=self.team.transposed(self.numbers))

    def times(self, right: "Places", beside: int, upper: bool = False) -> tuple[Sums, "Places"]:
        """The sums that compute the product, and the places of their results.

        Args:
            beside: The work beside which a little padding does not matter.
            upper: Whether to leave out the lower half, of a whole matrix.
        """
        team = self.team
        if team.sharding is not None:
            rooms = self.room, right.room
            split, *found = split_terms.product(team, self.numbers, right.numbers, rooms, beside)
            return split, Places(team, *found)
        listing = terms.listed(self.numbers, right.numbers, upper)
        sums, places = terms.planned(listing.starts, *listing.factors, beside=beside)
        return sums, Places(team, listing.holding(places), len(places) + 1)

    def mirrored(self) -> "Places":
        """From the upper half of a whole matrix, whose values are followed by their adjoints."""
        lower = scipy.sparse.triu(self.numbers, 1).T.tocsr()
        lower.data += self.room
        return Places(self.team, (self.numbers + lower).tocsr(), 2 * self.room)

    def within_blocks(self, block: tuple[int, int]) -> "Places":
        """If the values of a whole matrix are blocks: the places of their numbers, raveled."""
        if block == (1, 1):
            return self
        within, own = np.arange(block[0] * block[1], dtype=np.int32).reshape(block), self.numbers
        arrays = own.data[:, None, None] * np.int32(within.size) + within, own.indices, own.indptr
        shape = own.shape[0] * block[0], own.shape[1] * block[1]
        numbers = scipy.sparse.bsr_array(arrays, shape).tocsr()
        return Places(self.team, numbers, self.room * within.size)

    def filled(self, matrix: Any) -> Any:
        """A matrix of values on this pattern, with the zeros stored that SciPy's products drop."""
        like = self.numbers
        matrix.sort_indices()
        is_same = matrix.nnz == like.nnz
        return holding(matrix.data if is_same else matrix[entry_rows(like), like.indices], like)

    def table(self, entries: np.ndarray) -> Any:
        """On the devices, one of `entries` in the place of each value, which its own part holds."""
        team = self.team
        tables = np.zeros((len(team.parts) * self.room, *entries.shape[1:]), entries.dtype)
        tables[team.local(self.numbers.data, self.room)] = entries
        return team.on_devices(team.blocks(tables))

    def diagonal(self) -> Any:
        """On the devices, each diagonal entry's place in its own part; 0 where there is none."""
        places = (self.team.diagonal(self.numbers) % self.room).astype(np.int32)
        return self.team.on_devices(self.team.blocks(places))
