"""Preconditioners with `definite=False` or "absolute"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcg
from jaxcg import precond
from tests.problems import convection, laplacian, random, relative_error, unsymmetric


def saddle():
    """Its unknowns have scales from 1 to 1e4."""
    B, scales = (
        scipy.sparse.eye_array(10, 30, k=1) - scipy.sparse.eye_array(10, 30, k=12),
        np.geomspace(1, 1e4, 40),
    )
    K = scipy.sparse.block_array([[laplacian(30) + scipy.sparse.eye_array(30), B.T], [B, None]])
    return K.toarray() * np.outer(scales, scales)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, lambda A: jnp.asarray(A).dot])
@pytest.mark.essential
def test_they_invert_the_diagonal_or_its_blocks(kind):
    A, v = unsymmetric(20, complex) * np.resize([1, -1], 20), random(20, complex)
    blocks = A * np.kron(np.eye(4), np.ones((6, 6)))[:20, :20]
    for M, inverse in [
        (precond.jacobi(kind(A), v, definite=False), np.diag(1 / np.diag(A))),
        (precond.jacobi(kind(A), v, definite="absolute"), np.diag(1 / abs(np.diag(A)))),
        (precond.block_jacobi(kind(A), v, block_size=6, definite=False), np.linalg.inv(blocks)),
    ]:
        assert relative_error(M @ v, inverse @ v) < 1e-12
        assert relative_error(M.update(kind(2 * A), v) @ v, inverse @ v / 2) < 1e-12


@pytest.mark.parametrize("build", [precond.jacobi, precond.block_jacobi, precond.auto])
def test_they_undo_the_scaling_of_a_saddle_point(build):
    A, b = saddle(), random(40)
    for solver, definite in (jaxcg.minres, "absolute"), (jaxcg.bicgstab, False):
        _, info = solver(A, b, M=build(scipy.sparse.csr_array(A), definite=definite), rtol=1e-8)
        assert info.converged and info.iterations <= 60


@pytest.mark.defaults
def test_multigrid_follows_a_flow_that_changes_in_both_directions_of_a_gradient():
    first, b = convection(50, 0.01), np.ones(2500)
    A = jaxcg.sparse(first)
    M = precond.amg(A, updatable=True, definite=False)

    @jax.jit
    def step(values, A, M):
        def loss(values, monitor):
            new = A.with_values(values)
            x, info = jaxcg.bicgstab(new, b, M=M.update(new), monitor=monitor)
            return x.sum(), info

        return jax.grad(loss, (0, 1), has_aux=True)(values, jaxcg.Monitor())

    assert "amg" in repr(precond.auto(convection(150, 0.01), definite=False))
    for matrix in first, convection(50, 1.0), -1e20 * convection(50, 100.0):
        (gradient, seen), info = step(1e-10 * matrix.data, A, M)
        x, y = (scipy.sparse.linalg.spsolve(1e-10 * v, b) for v in (matrix, matrix.T))
        assert info.usable and max(info.iterations, seen.iterations) <= 16
        assert relative_error(gradient, -y[matrix.tocoo().row] * x[matrix.indices]) < 1e-3


def test_an_update_of_multigrid_repeats_its_set_up_and_its_adjoint_is_exact():
    A = convection(30, 1.0) + 0.1j * scipy.sparse.eye_array(900)
    M, u, v = precond.amg(A, updatable=True, definite=False), *random((2, 900), complex)
    assert relative_error(M.update(2 * A) @ v, (M @ v) / 2) < 1e-10
    np.testing.assert_allclose(np.vdot(u, M @ v), np.vdot(M._flipped() @ u, v))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no zero on its diagonal"):
        precond.amg(saddle(), definite=False)
    with pytest.raises(ValueError, match="`definite`"):
        precond.jacobi(saddle())
