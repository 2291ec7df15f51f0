"""What the third release pickled, or saved with `to_arrays`, loads and goes on."""

import functools
import gzip
import pickle

import jax
import numpy as np
import pytest

import jaxcg
from jaxcg.storage import from_arrays
from tests.storage.objects import assert_same
from tests.storage.version1 import write as first
from tests.storage.version3 import write


@functools.cache
def stored():
    return pickle.loads(gzip.decompress(write.FILE.read_bytes()))


@pytest.mark.essential
def test_checkpoints_give_the_objects_that_pickles_give():
    for group, members in stored()["objects"].items():
        for name, expected in members.items():
            blank = jax.tree.map(np.zeros_like, expected)
            assert_same(from_arrays(blank, stored()["checkpoints"][group][name]), expected)


@pytest.mark.parametrize("group", ["infos", "optimisers", "carried"])
def test_pickles_keep_their_leaves(group):
    for name, expected in stored()["leaves"][group].items():
        found = first.leaves(stored()["objects"][group][name])
        for path, leaf in expected.items():
            np.testing.assert_array_equal(found[path], leaf)


def test_an_info_keeps_its_verdict():
    infos = stored()["objects"]["infos"]
    assert_same({name: np.asarray(info.usable) for name, info in infos.items()}, stored()["usable"])


@pytest.mark.defaults
@pytest.mark.parametrize("name", write.UPDATABLE)
def test_a_preconditioner_is_restored_into_todays_and_updates(name):
    build, matrix = write.UPDATABLE[name]
    M = from_arrays(build(matrix()), stored()["checkpoints"]["preconditioners"][name])
    (expected,) = stored()["products"]["preconditioners"][name].values()
    v = first.argument(M)
    for found, factor in (M, 1), (jax.jit(lambda M: M.update(matrix(2.0), drift=0.25))(M), 2):
        assert np.linalg.norm(factor * (found @ v) - expected) < 2e-2 * np.linalg.norm(expected)


@pytest.mark.defaults
def test_a_training_run_goes_on():
    target = {"warm": jaxcg.WarmStart(first.vector(40), 2), "monitor": jaxcg.Monitor()}
    saved = stored()["checkpoints"]["carried"]
    warm, monitor = (from_arrays(like, saved[name]) for name, like in target.items())
    assert_same(monitor, jaxcg.Monitor())
    (_, seen), info = write.training_step(0.1, warm, monitor)
    # The stored residual is all rounding, which differs between processors and may cost some steps.
    cold = write.training_step(0.1, target["warm"], monitor)[1]
    assert info.usable and info.iterations < cold.iterations / 2 and seen.solves == 1
    with jax.enable_x64(True):
        assert from_arrays(jaxcg.Monitor(), saved["counts"]).solves == 1
