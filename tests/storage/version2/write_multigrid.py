"""Wrote `multigrids.pickle.gz`, when run with jaxcg at commit 57c741b and JAX 0.10.2.

It stands for what users have stored, so never write it again with later code.
"""

import gzip
import pathlib
import pickle

import jax
import numpy as np
import pyamg
import scipy.sparse

import jaxcg
from jaxcg.storage import to_arrays
from tests import meshes
from tests.storage.version1.write import vector

FILE = pathlib.Path(__file__).parent / "multigrids.pickle.gz"
WHOLE = ["grid", "mesh", "elastic", "flow", "fixed flow", "weak flow"]
SPLIT = ["split grid", "split flow", "fixed split grid"]


def problem(name):
    """The matrix and the options of `amg`."""
    options = {"updatable": "fixed" not in name, "definite": "flow" not in name}
    A = scipy.sparse.csr_array(pyamg.gallery.poisson((23, 9)))
    if name == "elastic":
        A, options["near_null_space"] = pyamg.gallery.linear_elasticity((8, 8), format="csr")
    elif name == "mesh":
        order = np.random.default_rng(0).permutation(A.shape[0])
        A = A[order][:, order]
    elif "flow" in name:
        own = 1e4 if "weak" in name else 0.5
        A += scipy.sparse.diags_array([-0.5, own], offsets=[-1, 0], shape=A.shape)
    A = scipy.sparse.csr_array(A, dtype=np.float32)
    A.sum_duplicates()
    return A, options


def changed(A):
    scales = np.exp(np.sin(np.arange(A.shape[0], dtype=np.float32) / 40))
    entries = A.data * scales[A.tocoo().row] * scales[A.indices]
    return scipy.sparse.csr_array((entries, A.indices, A.indptr))


def operator(name, A):
    return jaxcg.sparse(A, sharding=meshes.rows() if "split" in name else None)


def built(name):
    A, options = problem(name)
    return jaxcg.precond.amg(operator(name, A), **options)


@jax.jit
def product(M, A=None):
    return (M if A is None else M.update(A)) @ vector(M.shape[0])


def split_assembler():
    entries = problem("grid")[0].tocoo()
    rows, columns = (np.tile(v, 2) for v in entries.coords)
    return jaxcg.assembler(rows, columns, entries.shape, sharding=meshes.rows())


if __name__ == "__main__":
    from jaxcg.precond._multigrid import hierarchy

    jax.config.update("jax_num_cpu_devices", 4)
    hierarchy.ALWAYS_SOLVED, hierarchy.LARGEST_SOLVED = 12, 12
    stored = {"assembler": jax.device_get(to_arrays(split_assembler()))}
    for name in WHOLE + SPLIT:
        M, new = built(name), operator(name, changed(problem(name)[0]))
        stored[name] = {
            "pickle": pickle.dumps(M) if name in WHOLE else None,
            "checkpoint": jax.device_get(to_arrays(M)),
            "product": np.asarray(product(M)),
            "updated": None if "fixed" in name else np.asarray(product(M, new)),
        }
    FILE.write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
