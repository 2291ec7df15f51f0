"""What the first release pickled loads and goes on."""

import pathlib
import pkgutil
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcg
from jaxcg import _version1
from tests.storage.objects import assert_same, load
from tests.storage.version1 import write


def assert_close(tree, expected):
    found = write.leaves(tree)
    assert list(found) == list(expected)
    for path, value in expected.items():
        np.testing.assert_allclose(found[path], value, rtol=1e-4, atol=1e-5)


def test_operators_of_every_layout_multiply_and_take_new_values():
    operators = {name: entry["object"] for name, entry in load("operators").items()}
    layouts = " ".join(map(repr, operators.values()))
    assert all(word in layouts for word in ("half stored", "rows in", "strips", "coordinates"))
    products = jax.jit(lambda all: {k: A @ write.argument(A) for k, A in all.items()})(operators)
    matrices = write.matrices()
    for name, A in matrices.items():
        np.testing.assert_allclose(products[name], A @ write.argument(A), atol=1e-4)
    op, A = operators["transposed"], matrices["transposed"]
    doubled = op.T.with_values(2 * op.T.values)
    np.testing.assert_allclose(doubled @ write.vector(40), 2 * A.T @ write.vector(40), atol=1e-4)


def test_preconditioners_give_the_products_that_they_gave():
    entries = load("preconditioners")
    all_of_them = {name: entry["object"] for name, entry in entries.items()}
    products = jax.jit(lambda all: {k: M(write.argument(M)) for k, M in all.items()})(all_of_them)
    assert repr(all_of_them["amg"]) == "amg(3 levels)"
    for name, entry in entries.items():
        assert_close(products[name], entry["product"])


def test_a_solve_takes_a_stored_operator_and_preconditioner():
    A, M = load("operators")["mirrored"]["object"], load("preconditioners")["fsai"]["object"]
    x, _ = jaxcg.cg(A, write.vector(12), M=M)
    np.testing.assert_allclose(write.laplacian(12) @ x, write.vector(12), atol=1e-4)


@pytest.mark.essential
def test_infos_keep_their_values_and_pass_through_jit():
    entries = load("infos")
    infos = jax.jit(lambda all: all)({name: entry["object"] for name, entry in entries.items()})
    for name, entry in entries.items():
        found = write.leaves(infos[name])
        assert_same({path: found[path] for path in entry["leaves"]}, entry["leaves"])
        assert type(infos[name]).__name__ == entry["type"]
    assert infos["cg"].message.startswith("CONVERGED after")
    assert infos["batch"].message.startswith("2 solves: 1 CONVERGED, 1 NOT_POSITIVE_DEFINITE")


@pytest.mark.essential
def test_what_is_no_pytree_loads_too():
    found = {name: entry["object"] for name, entry in load("others").items()}
    assert found["status"] is jaxcg.Status.STAGNATED
    assert found["solver"].func is jaxcg.cg
    lowest = np.linalg.eigvalsh(write.laplacian(6).toarray())[0] - 3
    assert found["diagnosis"].smallest_eigenvalue == pytest.approx(lowest, rel=1e-3)
    assert "negative curvature   found" in repr(found["diagnosis"])
    assert (found["iterate"].iteration, found["iterate"].residual_norm) == (2, 0.5)
    assert found["directions"].iterates.shape == (3, 6)
    assert type(found["error"]) is jaxcg.SolveError and found["error"].args == ("failed",)
    assert type(found["warning"]) is jaxcg.SolveWarning


@pytest.mark.parametrize("name", write.OPTIMISERS)
def test_an_optimiser_keeps_its_leaf_paths_and_goes_on_as_it_would_have(name):
    entry = load("optimisers")[name]
    assert_same(write.leaves(entry["object"]), entry["leaves"])
    fresh = jax.eval_shape(write.OPTIMISERS[name]().init, entry["w"])
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(fresh)]
    assert paths == list(entry["leaves"])
    assert jax.tree.structure(fresh) == entry["structure"]
    assert_close(write.advance(name, entry["w"], entry["object"])[0], entry["later"])


def test_no_old_name_has_been_given_to_something_else():
    for module, names in _version1.NAMES.items():
        for old, today in names.items():
            found = getattr(sys.modules[f"jaxcg.{module}"], old)
            assert found is pkgutil.resolve_name(f"jaxcg:{today}")


def test_a_fresh_process_loads_them_when_no_old_module_is_left(tmp_path):
    """In a copy of the package, every private folder and every preconditioner's file is renamed."""
    package = pathlib.Path(jaxcg.__file__).parent
    moves = {"jaxcg.precond._": "jaxcg.precond._moved_", "jaxcg._": "jaxcg._moved_"}
    for source in package.rglob("*.py"):
        text = re.sub(r"\b_version(?=\d)", "_moved_version", source.read_text())
        name = ".".join(source.relative_to(package.parent).with_suffix("").parts)
        for old, new in moves.items():
            text = text.replace(f"from {old}", f"from {new}")
            name = name if f"{old}_" in name else name.replace(old, new)
        path = tmp_path.joinpath(*name.split(".")).with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    (tmp_path / "jaxcg/precond/_jacobi.py").touch()  # it exists, without its class
    shutil.copytree(write.FOLDER, tmp_path / "stored")
    program = """
import glob, gzip, pickle, sys
# An editable install would supply the old modules from the real package.
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in finder.__module__]
first = pickle.load(gzip.open("stored/operators.pickle.gz"))
rest = {path[7:-10]: pickle.load(gzip.open(path)) for path in glob.glob("stored/*.gz")}
assert not hasattr(sys.modules["jaxcg._operators.sparse"], "__file__")
assert "flax" not in sys.modules and "orbax" not in sys.modules
print(first["mirrored"]["object"].nnz, rest["preconditioners"]["jacobi"]["object"], len(rest))
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"34", b"jacobi", b"5"], done.stderr.decode()
