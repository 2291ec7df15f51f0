"""The objects of format version 1, and a comparison."""

import functools
import gzip
import pickle

import jax
import numpy as np

from tests.storage.version1.write import FOLDER

PYTREES = ["operators", "preconditioners", "infos", "optimisers"]


@functools.cache
def load(group):
    return pickle.loads(gzip.decompress((FOLDER / f"{group}.pickle.gz").read_bytes()))


def objects(*groups):
    return {group: {name: v["object"] for name, v in load(group).items()} for group in groups}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
