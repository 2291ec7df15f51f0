"""Four devices: the backend's own if it has so many, and otherwise the host's."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

both_kinds_of_axis = pytest.mark.parametrize("kind", ["Auto", "Explicit"])


def rows(kind="Auto"):
    devices = jax.devices() if jax.device_count() >= 4 else jax.devices("cpu")
    mesh = jax.sharding.Mesh(np.array(devices[:4]), ("x",), axis_types=(AxisType[kind],))
    return jax.NamedSharding(mesh, jax.P("x"))


def is_split(tree, sharding):
    return all(v.sharding.is_equivalent_to(sharding, v.ndim) for v in jax.tree.leaves(tree))
