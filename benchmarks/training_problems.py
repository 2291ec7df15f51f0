"""Sparse systems on a fixed pattern, whose entries go from uniform at t = 0 to learnt at t = 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.spatial
import skfem
from skfem.models import elasticity, laplace

Weights = Callable[[float], np.ndarray]


class Problem(NamedTuple):
    """Contribution i adds `entries(t)[i]` at (`rows[i]`, `columns[i]`)."""

    rows: np.ndarray
    columns: np.ndarray
    entries: Weights
    b: np.ndarray
    modes: np.ndarray | None = None

    def matrix(self, t: float) -> Any:
        places = self.rows.astype(np.int32), self.columns.astype(np.int32)
        return scipy.sparse.csr_array((self.entries(t), places))


def _smooth_noise(shape: tuple[int, ...], width: float, seed: int) -> np.ndarray:
    white = np.random.default_rng(seed).normal(size=shape)
    smooth = scipy.ndimage.gaussian_filter(white, width, mode="wrap")
    return (smooth - smooth.mean()) / smooth.std()


def _network(ends: np.ndarray, conductances: Weights, ground: np.ndarray, b: np.ndarray) -> Problem:
    (i, j), nodes = ends, np.arange(len(b))

    def entries(t: float) -> np.ndarray:
        return np.append(np.outer([1, 1, -1, -1], conductances(t)), ground)

    return Problem(np.r_[i, j, i, j, nodes], np.r_[i, j, j, i, nodes], entries, b)


def diffusion(*shape: int, seed: int = 0) -> Problem:
    """Finite volumes, with harmonic means of a log-normal conductivity, grounded along one wall."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    ends = np.hstack(
        [[np.delete(cells, last, axis).ravel() for last in (-1, 0)] for axis in range(len(shape))]
    )
    logs = 1.5 * _smooth_noise(shape, shape[0] / 24, seed).ravel()
    ground = 2.0 * (cells.ravel() < cells[0].size)
    return _network(ends, lambda t: 2 / np.exp(-t * logs[ends]).sum(0), ground, np.ones(cells.size))


def graph(n: int, seed: int = 0) -> Problem:
    """Labels on 0.2% of some points in five dimensions, spread to their 8 nearest neighbours."""
    random = np.random.default_rng(seed)
    points = random.normal(size=(n, 5))
    _, nearest = scipy.spatial.KDTree(points).query(points, range(2, 10))
    linked = scipy.sparse.coo_array(
        (np.ones(8 * n), (np.arange(8 * n) // 8, nearest.ravel())), (n, n)
    )
    ends = np.array(scipy.sparse.triu((linked + linked.T).tocsr()).coords)
    known, logs = random.random(n) < 0.002, 2 * random.normal(size=ends.shape[1])
    return _network(ends, lambda t: np.exp(t * logs), known + 1e-6, known * np.sign(points[:, 0]))


def _elements(form: Any, basis: Any, free: np.ndarray, weights: Weights) -> tuple[Any, ...]:
    local = form.elemental(basis).tolocal()
    unknowns = np.where(free, np.cumsum(free) - 1, -1)[basis.element_dofs.T]
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    kept = (rows >= 0) & (columns >= 0)
    return rows[kept], columns[kept], lambda t: (weights(t)[:, None, None] * local)[kept]


def triangles(n: int, seed: int = 0) -> Problem:
    """Linear elements on a jittered grid, in the order of a k-d tree, held at the boundary."""
    side = round(n**0.5)
    points = np.indices((side, side), float).reshape(2, -1).T
    inner = (abs(points - (side - 1) / 2) < (side - 1) / 2).all(axis=1)
    points[inner] += np.random.default_rng(seed).uniform(-0.35, 0.35, points[inner].shape)
    order = scipy.spatial.KDTree(points).indices
    corners = scipy.spatial.Delaunay(points[order]).simplices
    mesh = skfem.MeshTri(points[order].T.copy(), corners.T.copy())
    x, y = mesh.p[:, mesh.t].mean(axis=1).astype(int)
    logs = 1.5 * _smooth_noise((side, side), side / 24, seed)[x, y]
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=1)
    parts = _elements(laplace, basis, inner[order], lambda t: np.exp(t * logs))
    return Problem(*parts, np.ones(inner.sum()))


def cantilever(nx: int, ny: int, seed: int = 0) -> Problem:
    """Plane stress, clamped on the left: grey at first, then struts in a void of 1e-3."""
    mesh = skfem.MeshQuad.init_tensor(np.arange(nx + 1.0), np.arange(ny + 1.0))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)
    i, j = mesh.p[:, mesh.t].mean(axis=1).astype(int)
    solid = 0.6 - abs(_smooth_noise((nx, ny), ny / 12, seed)[i, j])
    form, free = elasticity.linear_elasticity(0.3 / 0.91, 1 / 2.6), basis.doflocs[0] > 0
    parts = _elements(form, basis, free, lambda t: 1e-3 + ((1 + np.tanh(8 * t * solid)) / 2) ** 3)
    (x, y), is_vertical = basis.doflocs[:, free], np.arange(free.sum()) % 2
    modes = np.stack([1.0 - is_vertical, is_vertical, np.where(is_vertical, x, -y)], axis=1)
    return Problem(*parts, -1.0 * is_vertical * (x == nx), modes)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "diffusion 512²": lambda: diffusion(512, 512),
    "diffusion 64³": lambda: diffusion(64, 64, 64),
    "triangles 200,000": lambda: triangles(200_000),
    "cantilever 384 × 128": lambda: cantilever(384, 128),
    "graph 50,000": lambda: graph(50_000),
}
