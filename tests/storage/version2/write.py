"""Wrote the files beside it, when run with jaxcg at commit 57c741b and JAX 0.10.2.

They stand for what users have stored, so never write them again with later code. The tests also
call these functions, to make like objects with today's code.
"""

import gzip
import pathlib
import pickle

import jax
import numpy as np
import scipy.sparse

import jaxcg
from jaxcg import precond
from jaxcg.storage import to_arrays
from tests.storage.version1 import write as first

FOLDER = pathlib.Path(__file__).parent


def preconditioners():
    A = first.laplacian(40)
    skewed = (A + 0.3 * scipy.sparse.eye_array(40, k=1, dtype="f")).tocsr()
    return {
        **first.preconditioners(),
        "updatable amg": precond.amg(A, updatable=True),
        "unsymmetric amg": precond.amg(skewed, definite=False, updatable=True),
        "absolute jacobi": precond.jacobi(-A, definite="absolute"),
        "unsymmetric block_jacobi": precond.block_jacobi(skewed, block_size=4, definite=False),
    }


def infos():
    A, b = first.laplacian(6).toarray(), first.vector(6)
    return {
        **first.infos(),
        "loose": jaxcg.cg(A, b, rtol=0.5)[1],
        "stagnated": jaxcg.cg(A, b, rtol=0)[1],
        "negative": jaxcg.cg(-A, b)[1],
        "minres": jaxcg.minres(A, b)[1],
        "gmres": jaxcg.gmres(A, b, maxiter=1, restart=2)[1],
        "least_squares": jaxcg.least_squares(lambda x: A @ x - b, np.zeros(6, "f"))[1],
    }


def objects():
    return {
        "operators": first.operators(),
        "preconditioners": preconditioners(),
        "infos": infos(),
        "optimisers": {name: first.run(name)["object"] for name in first.OPTIMISERS},
    }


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
            for group in ("infos", "optimisers")
        },
        "products": {
            group: {name: first.leaves(M(first.argument(M))) for name, M in found[group].items()}
            for group in ("operators", "preconditioners")
        },
        "usable": {name: np.asarray(info.usable) for name, info in found["infos"].items()},
    }
    (FOLDER / "stored.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
