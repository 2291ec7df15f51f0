"""Orders a matrix so that it is block tridiagonal."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.csgraph

_SMALLEST_BLOCK = 32  # blocks are solved one after another
_HUB = 1000  # neighbours


class Band(NamedTuple):
    """An ordering of a matrix, cut into blocks that couple only with their neighbours."""

    order: np.ndarray
    size: int

    @property
    def length(self) -> int:
        return -(-len(self.order) // self.size)

    @property
    def cost(self) -> int:
        """The entries that one solve with a Cholesky factor reads."""
        return (4 * self.length - 2) * self.size**2

    @property
    def work(self) -> float:
        """The operations of a factorisation, roughly."""
        return (6 * self.length - 5) * float(self.size) ** 3

    def indices(self) -> tuple[Any, Any]:
        """The unknown in each place of each block, counted from 1, and each unknown's place."""
        order = np.pad(self.order + 1, (0, self.length * self.size - len(self.order)))
        return order.reshape(-1, self.size).astype(np.int32), np.argsort(self.order).astype(
            np.int32
        )

    def slots(self, A: Any) -> np.ndarray:
        """Where each entry lies among the blocks on, left of and right of the diagonal, raveled."""
        places = np.argsort(self.order)
        rows, (column_block, column) = places[A.tocoo().row], divmod(places[A.indices], self.size)
        side = (rows // self.size - column_block) % 3
        return (side * self.length * self.size + rows) * self.size + column

    def blocks(self, A: Any, sides: int = 2) -> np.ndarray:
        """Those on the diagonal, left of it, and right of it: (sides, count, size, size)."""
        A, blocks = A.tocsr(), np.zeros((sides, self.length, self.size, self.size), A.dtype)
        slots = self.slots(A)
        blocks.ravel()[slots[slots < blocks.size]] = A.data[slots < blocks.size]
        return blocks


def whole(n: int) -> Band:
    return Band(np.arange(n), max(n, 1))


def _reverse_cuthill_mckee(pattern: Any) -> np.ndarray:
    """SciPy sorts each node's neighbours by insertion, so those of a hub must come sorted."""
    graph = (pattern + pattern.T).tocsr()
    degrees = np.diff(graph.indptr) + graph.diagonal()  # as SciPy counts them
    if degrees.max() < _HUB:
        return scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    by_degree = np.argsort(degrees, kind="stable")
    graph = graph[by_degree][:, by_degree].sorted_indices()
    return by_degree[scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]


def band(A: Any, most_blocks: float = np.inf) -> Band:
    """Reverse Cuthill–McKee, unless the given order is narrower. A dense row leaves one block."""
    n, entries = A.shape[0], A.tocoo()
    pattern = scipy.sparse.csr_array((np.ones(entries.nnz, bool), entries.coords), A.shape)

    def width(order: np.ndarray) -> int:
        places = np.argsort(order)
        return int(abs(places[entries.row] - places[entries.col]).max(initial=0))

    order = min(_reverse_cuthill_mckee(pattern), np.arange(n), key=width)
    count = int(min(n // max(width(order), _SMALLEST_BLOCK), most_blocks))
    return Band(order, -(-n // count)) if count > 2 else whole(n)
