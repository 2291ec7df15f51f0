"""What the second release pickled, or saved with `to_arrays`, loads and goes on."""

import functools
import gzip
import pickle

import jax
import numpy as np
import pytest

import jaxcg
from jaxcg.storage import from_arrays
from tests import meshes
from tests.storage.objects import assert_same
from tests.storage.version1 import write as first
from tests.storage.version2 import write_multigrid as multigrids
from tests.storage.version2.write import FOLDER


@functools.cache
def stored(file=FOLDER / "stored.pickle.gz"):
    return pickle.loads(gzip.decompress(file.read_bytes()))


@pytest.mark.parametrize("group", ["infos", "optimisers"])
def test_pickles_keep_their_leaves(group):
    for name, expected in stored()["leaves"][group].items():
        found = first.leaves(stored()["objects"][group][name])
        assert_same({path: found[path] for path in expected}, expected)


@pytest.mark.essential
def test_checkpoints_give_the_objects_that_pickles_give():
    for group, members in stored()["objects"].items():
        for name, expected in members.items():
            blank = jax.tree.map(np.zeros_like, expected)
            assert_same(from_arrays(blank, stored()["checkpoints"][group][name]), expected)


@pytest.mark.parametrize("group", ["operators", "preconditioners"])
def test_checkpoints_need_no_target(group):
    for name, expected in stored()["objects"][group].items():
        assert_same(from_arrays(None, stored()["checkpoints"][group][name]), expected)


@pytest.mark.essential
def test_an_info_keeps_its_verdict():
    infos = jax.jit(lambda infos: infos)(stored()["objects"]["infos"])
    assert_same({name: np.asarray(info.usable) for name, info in infos.items()}, stored()["usable"])
    assert infos["loose"].usable and infos["loose"].error_estimate > 0.01
    assert "so the result is usable" in infos["stagnated"].message


@pytest.mark.parametrize("group", ["operators", "preconditioners"])
def test_products_are_as_they_were(group):
    multiply = jax.jit(lambda all: {name: M(first.argument(M)) for name, M in all.items()})
    for name, product in multiply(stored()["objects"][group]).items():
        for path, expected in stored()["products"][group][name].items():
            np.testing.assert_allclose(first.leaves(product)[path], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.defaults
@pytest.mark.parametrize("name", multigrids.WHOLE + multigrids.SPLIT)
def test_a_hierarchy_cycles_and_updates_as_it_did_whatever_is_built_today(name):
    saved, (A, options) = stored(multigrids.FILE)[name], multigrids.problem(name)
    M = from_arrays(multigrids.built(name), saved["checkpoint"])
    if saved["pickle"]:
        assert_same(pickle.loads(saved["pickle"]), M)
    products = {"product": multigrids.product(M)}
    if options["updatable"]:
        products["updated"] = multigrids.product(
            M, multigrids.operator(name, multigrids.changed(A))
        )
    for key, found in products.items():
        # A level that was only smoothed is now solved by its diagonal.
        tolerance = 0.6 if name == "weak flow" else 1e-4
        assert np.linalg.norm(found - saved[key]) < tolerance * np.linalg.norm(saved[key])
    if not options["definite"]:
        op, b = multigrids.operator(name, A), first.vector(A.shape[0])
        slope = jax.grad(lambda b: jaxcg.gmres(op, b, M=M, maxiter=1, restart=12)[0].sum())(b)
        np.testing.assert_allclose(A.T @ np.asarray(slope), 1, atol=1e-3)


@pytest.mark.defaults
def test_an_earlier_choice_of_auto_is_restored_but_not_for_another_size():
    saved = stored()["checkpoints"]["preconditioners"]["auto"]
    M = from_arrays(jaxcg.precond.direct(first.laplacian(12)), saved)
    assert_same(M, stored()["objects"]["preconditioners"]["auto"])
    with pytest.raises(ValueError, match="another shape"):
        from_arrays(jaxcg.precond.direct(first.laplacian(13)), saved)


@pytest.mark.defaults
def test_a_split_assembler_goes_on():
    assemble = from_arrays(multigrids.split_assembler(), stored(multigrids.FILE)["assembler"])
    A = multigrids.problem("grid")[0]
    np.testing.assert_array_equal(assemble(np.tile(A.data, 2)).values, 2 * A.data)
    assert meshes.is_split(assemble, meshes.rows())
