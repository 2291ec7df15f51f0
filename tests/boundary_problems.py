"""Discretised problems in real units, with each of the usual treatments of a boundary."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

STEEL = 2e11  # Young's modulus in pascals


class Model(NamedTuple):
    """K u = f, but for the unknowns `held`, which have their values in `u`."""

    K: Any
    f: np.ndarray
    held: np.ndarray
    u: np.ndarray


def conduction(shape, conductivity=lambda ends: np.ones(ends.shape[1]), weights=None):
    """The graph Laplacian of a grid, with free ends. `weights` has a factor for each axis."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    by_axis = [
        [np.delete(nodes, end, axis).ravel() for end in (-1, 0)] for axis in range(len(shape))
    ]
    (i, j) = ends = np.hstack(by_axis)
    factors = np.repeat(weights or [1.0] * len(shape), [len(first) for first, _ in by_axis])
    values = np.outer([1, 1, -1, -1], factors * conductivity(ends)).ravel()
    return scipy.sparse.csr_array((values, (np.r_[i, j, i, j], np.r_[i, j, j, i])))


def log_normal(sigma, seed=0):
    return lambda ends: np.exp(sigma * np.random.default_rng(seed).normal(size=ends.shape[1]))


def heat(K, shape, source=0.0, edge=1.0):
    """The first and last slices of the grid are held, at `edge` and at zero."""
    nodes = np.arange(K.shape[0]).reshape(shape)
    u = np.zeros(K.shape[0])
    u[nodes[0]] = edge * (1 + np.linspace(0, 1, nodes[0].size).reshape(nodes[0].shape) ** 2)
    return Model(K, source * np.ones(K.shape[0]), np.append(nodes[0], nodes[-1]), u)


def beam(cells=(12, 3, 3), length=1.0, width=0.25):
    """Return a steel bar whose far end is pulled and bent by a millimetre, and its basis."""
    sides = (length, width, width)
    mesh = skfem.MeshHex.init_tensor(*map(np.linspace, (0, 0, 0), sides, np.add(cells, 1)))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    K = linear_elasticity(*lame_parameters(STEEL, 0.3)).assemble(basis)
    near, far = (basis.get_dofs(lambda x, at=at: np.isclose(x[0], at)) for at in (0, length))
    u = basis.zeros()
    u[far.nodal["u^1"]], u[far.nodal["u^3"]] = 1e-4, -1e-3
    return Model(K, basis.zeros(), np.append(near.all(), far.all()), u), basis


def condensed(model):
    K, f, held, u = model
    return skfem.condense(scipy.sparse.csr_matrix(K), f, u, D=held, expand=False)


def enforced(model):
    K, f, held, u = model
    return skfem.enforce(scipy.sparse.csr_matrix(K), f, u, D=held)


def penalised(model, penalty=1e10):
    K, f, held, u = model
    epsilon = 1 / (penalty * K.diagonal().max())
    return skfem.penalize(scipy.sparse.csr_matrix(K), f, u, D=held, epsilon=epsilon)


def exact(A, b):
    """In float64, on rows of one size, as pivoting needs."""
    scales = scipy.sparse.diags_array(1 / abs(scipy.sparse.csr_array(A)).sum(axis=1))
    return scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(scales @ A), scales @ b)


def cavity(cells, viscosity, pinned):
    """Stokes flow under a moving lid, in Taylor–Hood elements: A, b and which are the pressures."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    B = -divergence.assemble(basis, basis.with_element(skfem.ElementTriP1()))
    A = scipy.sparse.block_array(
        [[viscosity * vector_laplace.assemble(basis), B.T], [B, None]]
    ).tocsr()
    known, is_free = np.zeros(A.shape[0]), np.ones(A.shape[0], bool)
    lid = basis.get_dofs(lambda x: x[1] == 1).all("u^1")
    known[lid] = 16 * (basis.doflocs[0, lid] - basis.doflocs[0, lid] ** 2) ** 2
    is_free[basis.get_dofs().all()], is_free[basis.N] = False, not pinned
    return A[is_free][:, is_free], -(A @ known)[is_free], np.flatnonzero(is_free) >= basis.N
