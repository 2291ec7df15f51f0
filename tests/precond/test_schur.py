"""`schur` on Stokes flow, and against the dense formulas."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import jaxcg
from jaxcg import precond
from tests.boundary_problems import cavity
from tests.problems import random, relative_error, spd

pytestmark = pytest.mark.defaults
SOLVERS = {"absolute": jaxcg.minres, False: jaxcg.gmres}


@pytest.mark.parametrize("definite", SOLVERS)
@pytest.mark.parametrize(
    ("cells", "viscosity", "pinned"), [(16, 1e-3, True), (16, 1e3, False), (32, 1, True)]
)
@pytest.mark.essential
def test_auto_solves_a_cavity_in_few_steps(cells, viscosity, pinned, definite):
    A, b, is_pressure = cavity(cells, viscosity, pinned)
    M = precond.auto(A, definite=definite)
    x, info = SOLVERS[definite](jaxcg.sparse(A), b, M=M)
    assert "schur" in repr(M) and info.usable and info.iterations <= 60
    held = scipy.sparse.diags_array(np.eye(1, len(b), len(b) - 1)[0] * (not pinned))
    exact, x = scipy.sparse.linalg.spsolve(A + held, b), np.asarray(x, float)
    x[is_pressure] -= x[-1] * (not pinned)
    for field in is_pressure, ~is_pressure:
        assert relative_error(x[field], exact[field]) < 1e-2


def small_saddle(dtype=np.float32, stabilised=0.0):
    """The unknowns of the two blocks are mixed."""
    F, B, order = (
        spd(12, 9, dtype),
        random((4, 12), dtype),
        np.random.default_rng(0).permutation(16),
    )
    A = np.block([[F, B.conj().T], [B, -stabilised * np.eye(4)]]).astype(dtype)
    return A[order][:, order], order >= 12


@pytest.mark.parametrize("definite", SOLVERS)
def test_exact_blocks_take_the_steps_of_the_theorem(definite):
    A, second = small_saddle()
    F, B = A[~second][:, ~second], A[second][:, ~second]
    own = {"M_first": np.linalg.inv(F), "M_second": np.linalg.inv(B @ np.linalg.solve(F, B.T))}
    for sign in 1, -1:
        M = precond.schur(sign * A, np.flatnonzero(second), definite=definite, **own)
        assert SOLVERS[definite](sign * A, random(16), M=M, rtol=1e-4)[1].iterations == (
            3 if definite else 2
        )


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_diagonal_is_definite_and_the_triangle_has_its_adjoint(dtype):
    (A, second), eye = small_saddle(dtype, stabilised=0.1), np.eye(16, dtype=dtype)
    diagonal = np.asarray(precond.schur(A) @ eye)
    assert not diagonal[second][:, ~second].any() and np.linalg.eigvalsh(diagonal).min() > 0
    M = precond.schur(A, definite=False)
    np.testing.assert_allclose(M._flipped() @ eye, (M @ eye).conj().T, atol=1e-5)


@pytest.mark.parametrize("definite", SOLVERS)
def test_a_step_updates_it_from_a_function_of_two_fields(definite):
    A, b, is_pressure = cavity(16, 1.0, True)
    u = ~is_pressure
    K, G, D = (jaxcg.sparse(A[i][:, j]) for i, j in ((u, u), (u, ~u), (~u, u)))

    def product(viscosity, x):
        return {"p": D @ x["u"], "u": viscosity * (K @ x["u"]) + G @ x["p"]}

    @jax.jit
    def pressure(viscosity, M):
        flow = functools.partial(product, viscosity)
        x, info = SOLVERS[definite](flow, load, M=M.update(flow))
        return x["p"] @ probe, info

    probe = np.linspace(-1, 1, (~u).sum(), dtype="f")
    load = {"p": 0 * jnp.asarray(b[~u]), "u": jnp.asarray(random(u.sum(), np.float32))}
    M = precond.auto(functools.partial(product, 1.0), load, updatable=True, definite=definite)
    # With no inflow the pressure does not depend on the viscosity.
    (value, info), slope = jax.value_and_grad(pressure, has_aux=True)(
        300.0, pickle.loads(pickle.dumps(M))
    )
    exact = scipy.sparse.linalg.spsolve(A, np.r_[load["u"], load["p"]])[~u] @ probe
    assert info.usable and info.iterations <= 70 and value == pytest.approx(exact, 1e-2)
    assert abs(300 * slope) < 1e-2 * abs(exact)
    assert not pressure(np.nan, M)[1].usable


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A: precond.schur(spd()), "Pass the unknowns of that block as `second`"),
        (lambda A: precond.schur(A, np.ones(16, bool)), "`second` must mark some"),
        (lambda A: precond.schur(A, [3, 16]), "`second` must mark some"),
        (lambda A: precond.schur(A, M_second=np.eye(3)), "`M_second` has shape"),
        (lambda A: precond.schur(A).update(A), r"`schur\(A, updatable=True\)`"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(small_saddle()[0])
