"""Wrote the pickles beside it, when run with jaxcg at commit dc9f05d and JAX 0.10.2.

They stand for what users have stored, so never write them again with later code. The tests also
call these functions, for the inputs and to make like objects with today's code.
"""

import functools
import gzip
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcg
from jaxcg import optim, precond

FOLDER = pathlib.Path(__file__).parent
STEPS = 3


def laplacian(n):
    diagonals = [-1, 2.5 + np.arange(n) % 3, -1]
    return scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(n, n), dtype="f").tocsr()


def vector(n):
    return np.cos(np.arange(n, dtype=np.float32))


def tree():
    return {"a": vector(3), "b": (vector(2) + 2,)}


def on_trees(t):
    return {"a": 2 * t["a"], "b": (5 * t["b"][0],)}


def matrices():
    random = np.random.default_rng(0)
    scattered = (random.random((40, 30)) < 0.1) * random.integers(1, 9, (40, 30))
    blocks = np.kron(random.random((5, 16)) < 0.5, np.arange(1, 17).reshape(4, 4))
    found = {
        "mirrored": laplacian(12),
        "banded": scipy.sparse.triu(laplacian(12)),
        "rows": scattered,
        "strips": blocks,
        "transposed": scattered,
        "coordinates": scattered,
        "empty": np.zeros((3, 3)),
    }
    found = {name: scipy.sparse.csr_array(A, dtype=np.float32) for name, A in found.items()}
    return {**found, "complex": (1 + 2j) * found["banded"].astype(np.complex64)}


def operators():
    found = {name: jaxcg.sparse(A) for name, A in matrices().items()}
    found["coordinates"] = jax.jit(jaxcg.sparse)(BCOO.from_scipy_sparse(matrices()["coordinates"]))
    assert found["transposed"].T is found["transposed"].T
    return found


def preconditioners():
    A = laplacian(12)
    return {
        "jacobi": precond.jacobi(A),
        "block_jacobi": precond.block_jacobi(A, block_size=5),
        "chebyshev": precond.chebyshev(A, degree=2),
        "dense chebyshev": precond.chebyshev(A.toarray(), degree=2),
        "fsai": precond.fsai(A),
        "nystrom": precond.nystrom(A, rank=3),
        "pivoted_cholesky": precond.pivoted_cholesky(A, rank=3, ridge=0.1),
        "auto": precond.auto(A),
        "amg": precond.amg(laplacian(40)),
        "amg of one level": precond.amg(laplacian(6)),
        "jacobi on trees": precond.jacobi(on_trees, tree()),
        "block_jacobi on trees": precond.block_jacobi(on_trees, tree(), block_size=2),
        "nystrom on trees": precond.nystrom(on_trees, tree(), rank=2),
    }


def argument(M):
    return vector(M.shape[1]) if hasattr(M, "shape") else tree()


def loss(w):
    return jnp.sum(jnp.arange(1.0, 15, dtype="f") * (w["w"] - 1) ** 2) + jnp.cosh(w["c"] - 1)


def start():
    return {"w": jnp.zeros(14, "f"), "c": jnp.zeros((), "f")}


def infos():
    A, b = laplacian(6).toarray(), vector(6)
    B, few = np.stack([b, b**2], 1), {"maxiter": 8, "history": True}
    with_aux = {"has_aux": True, "maxiter": 2, "history": "full"}
    return {
        "cg": jaxcg.cg(A, b)[1],
        "history": jaxcg.cg(A, b, **few)[1],
        "full history": jaxcg.cg(on_trees, tree(), maxiter=3, history="full")[1],
        "batch": jax.vmap(lambda A: jaxcg.cg(A, b, **few)[1])(np.stack([A, A - 3 * np.eye(6)])),
        "steepest_descent": jaxcg.steepest_descent(A, b, **few)[1],
        "block_cg": jaxcg.block_cg(A, B, **few)[1],
        "shifted_cg": jaxcg.shifted_cg(A, b, np.float32([0, 1]), **few)[1],
        "deflated_cg": jaxcg.deflated_cg(A, b, basis=B, **few)[1],
        "lstsq": jaxcg.lstsq(A[:, :4], b, **few)[1],
        "logdet": jaxcg.logdet(A, key=jax.random.key(0), probes=4)[1],
        "steihaug": jaxcg.steihaug(A, b, 0.1)[1],
        "minimize": jaxcg.minimize(lambda w: (loss(w), {"c": w["c"]}), start(), **with_aux)[1],
    }


def others():
    A, b = laplacian(6).toarray(), vector(6)
    return {
        "status": jaxcg.Status.STAGNATED,
        "diagnosis": jaxcg.diagnose(A - 3 * np.eye(6, dtype="f")),
        "directions": jaxcg.imperfect_directions(A, b, np.float32([0.1, 0.2])),
        "iterate": jaxcg.Iterate(2, b, residual_norm=0.5),
        "error": jaxcg.SolveError("failed"),
        "warning": jaxcg.SolveWarning("failed"),
        "solver": functools.partial(jaxcg.cg, rtol=1e-3),
    }


OPTIMISERS = {
    "nonlinear_cg": optim.nonlinear_cg,
    "polak-ribiere": lambda: optim.nonlinear_cg("polak-ribiere"),
    "sloboda": lambda: optim.nonlinear_cg("sloboda"),
    "scale_by": lambda: optax.chain(optim.scale_by_nonlinear_cg(), optax.scale(-0.01)),
    "hessian_free": optim.hessian_free,
}


def advance(name, w, state):
    optimiser = OPTIMISERS[name]()

    def step(carry, _):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w)
        dw, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(w, dw), state), None

    return jax.lax.scan(step, (w, state), length=STEPS)[0]


def leaves(tree):
    return {jax.tree_util.keystr(p): np.asarray(v) for p, v in jax.tree.leaves_with_path(tree)}


def run(name):
    w, state = advance(name, start(), OPTIMISERS[name]().init(start()))
    later = leaves(advance(name, w, state)[0])
    structure = jax.tree.structure(state)
    return {
        "object": state,
        "leaves": leaves(state),
        "structure": structure,
        "w": w,
        "later": later,
    }


if __name__ == "__main__":
    # Small matrices then get the half-stored layout and the levels that large ones do.
    jaxcg._operators.banded._MIN_SLOTS_TO_HALVE = 0
    jaxcg.precond._amg._COARSEST = 8
    groups = {
        "operators": {name: {"object": A} for name, A in operators().items()},
        "preconditioners": {
            name: {"object": M, "product": leaves(M(argument(M)))}
            for name, M in preconditioners().items()
        },
        "infos": {
            name: {"object": info, "leaves": leaves(info), "type": type(info).__name__}
            for name, info in infos().items()
        },
        "others": {name: {"object": v} for name, v in others().items()},
        "optimisers": {name: run(name) for name in OPTIMISERS},
    }
    for name, group in groups.items():
        (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(group), mtime=0))
