"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import io
import math
from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._cli.readers.wanted import Wanted


def parse_npy(content: bytes) -> np.ndarray:
    if not _is_plain(content):
        raise ValueError("it holds pickled objects; save a sparse matrix by scipy.sparse.save_npz")
    return np.load(io.BytesIO(content))


def parse_npz(members: dict[str, bytes], content: bytes, wanted: Wanted) -> Any:
    plain = {name.removesuffix(".npy"): data for name, data in members.items() if _is_plain(data)}
    if {"format", "shape", "data"} <= plain.keys():
        return scipy.sparse.load_npz(io.BytesIO(content))
    # An only member, or the one with the usual name, is read even if that is to refuse it.
    named = [data for name, data in members.items() if name == f"{wanted.name}.npy"]
    if named or len(members) == 1:
        return parse_npy(*named or members.values())
    return wanted.choose({name: parse_npy(data) for name, data in plain.items()})


def _is_plain(content: bytes) -> bool:
    """Whether it needs no unpickling. It raises for a size that NumPy would allocate in vain."""
    file, npy = io.BytesIO(content), np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return False
    held = len(content) - file.tell()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > held:
        raise ValueError(
            f"the file is truncated or damaged: its header promises {dtype} of shape {shape}, "
            f"but {held:,} bytes follow"
        )
    return True
