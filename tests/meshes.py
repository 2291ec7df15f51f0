"""Four devices: the backend's own if it has so many, and otherwise the host's."""

import os
import pathlib
import socket
import subprocess
import sys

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


def in_two_processes(arguments):
    """What each prints, given Python's arguments for a coordinator's address and a number."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    root = pathlib.Path(__file__).parents[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(root)}
    environment |= {"JAX_COORDINATOR_BIND_ADDRESS": address, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, *arguments(address, k)],
            cwd=root,
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for k in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert [process.returncode for process in processes] == [0, 0]
    return outputs
