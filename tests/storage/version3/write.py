"""Wrote the file beside it, when run with jaxcg at commit 5762a8b and JAX 0.10.2.

It stands for what users have stored, so never write it again with later code. The tests also
call these functions, to make like objects with today's code.
"""

import gzip
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcg
from jaxcg import precond
from jaxcg.storage import to_arrays
from tests.storage.version1 import write as first
from tests.storage.version2 import write as second

FILE = pathlib.Path(__file__).with_name("stored.pickle.gz")


def grid(scale=1.0):
    line = scipy.sparse.diags_array([-1, 2, -1], offsets=[-1, 0, 1], shape=(24, 24), dtype="f")
    return jaxcg.sparse(np.float32(scale) * scipy.sparse.kronsum(line, line, format="csr"))


def kernel(scale=1.0):
    points = np.linspace(0, 5, 30, dtype="f")
    return jaxcg.kernel(lambda p, q: scale * jnp.exp(-abs(p - q)), points, 0.1 * scale)


# Each with its matrix, as a function of a factor.
UPDATABLE = {
    "direct": (precond.direct, grid),
    "direct lu": (lambda A: precond.direct(A, definite=False), grid),
    "dense direct": (precond.direct, lambda scale=1.0: scale * first.laplacian(9).toarray()),
    "amg of a grid": (lambda A: precond.amg(A, updatable=True), grid),
    "updatable fsai": (lambda A: precond.fsai(A, updatable=True), grid),
    "vecchia": (lambda A: precond.vecchia(A, 4, 3), kernel),
}


def training_step(ridge, warm, monitor):
    def loss(warm, monitor):
        A = first.laplacian(40).toarray() + ridge * np.eye(40, dtype="f")
        x, info = jaxcg.cg(A, first.vector(40), warm_start=warm, monitor=monitor)
        return (x**3).sum(), info

    return jax.grad(loss, (0, 1), has_aux=True)(warm, monitor)


def objects():
    empty = jaxcg.WarmStart(first.vector(40), 2)
    (warm, seen), info = training_step(0.1, empty, jaxcg.Monitor())
    A, b = first.laplacian(6).toarray(), first.vector(6)
    built = {name: build(matrix()) for name, (build, matrix) in UPDATABLE.items()}
    found = second.objects()
    found["preconditioners"] |= built
    found["infos"] |= {
        "warm": info,
        "root": jaxcg.root(lambda x: A @ x + x**3 - b, 0 * b)[1],
        "covariance": jaxcg.least_squares(lambda x: A[:, :2] @ x - b, b[:2], covariance=True)[1],
        "log_density": jaxcg.log_density(A, b, key=jax.random.key(0))[1],
    }
    carried = {"empty": empty, "warm": warm, "monitor": jaxcg.Monitor(), "counts": seen}
    return {**found, "carried": carried}


if __name__ == "__main__":
    found = objects()
    stored = {
        "objects": found,
        "checkpoints": {
            group: {name: jax.device_get(to_arrays(v)) for name, v in members.items()}
            for group, members in found.items()
        },
        "leaves": {
            group: {name: first.leaves(v) for name, v in found[group].items()}
            for group in ("infos", "optimisers", "carried")
        },
        "products": {
            group: {name: first.leaves(M(first.argument(M))) for name, M in found[group].items()}
            for group in ("operators", "preconditioners")
        },
        "usable": {name: np.asarray(info.usable) for name, info in found["infos"].items()},
    }
    FILE.write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
