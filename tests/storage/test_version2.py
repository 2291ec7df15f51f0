"""What the second release pickled, or saved with `to_arrays`, loads and goes on."""

import functools
import gzip
import pickle

import jax
import numpy as np
import pytest

from jaxcg.storage import from_arrays
from tests.storage.objects import assert_same
from tests.storage.version1 import write as first
from tests.storage.version2.write import FOLDER


@functools.cache
def stored():
    return pickle.loads(gzip.decompress((FOLDER / "stored.pickle.gz").read_bytes()))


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
