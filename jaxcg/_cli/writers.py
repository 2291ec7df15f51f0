"""A vector in the format that a file's suffix names."""

import bz2
import gzip
import io
import lzma
import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.io

from jaxcg._cli.errors import InputError


def _matrix_market(file: io.BytesIO, x: np.ndarray) -> None:
    scipy.io.mmwrite(file, x[:, None], precision=17, symmetry="general")


_COMPRESSORS: dict[str, Any] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
_WRITERS: dict[str, Any] = {
    ".npy": np.save,
    ".npz": lambda file, x: np.savez(file, x=x),
    ".mat": lambda file, x: scipy.io.savemat(file, {"x": x[:, None]}),
    ".mtx": _matrix_market,
    ".mm": _matrix_market,
}
# Text under one of these names would mislead whatever opens it.
_NOT_WRITTEN = {
    *(".hb", ".rb", ".rsa", ".rua", ".tar", ".tgz", ".zip", ".zst"),
    *(".h5", ".hdf5", ".json", ".ods", ".parquet", ".pkl", ".xls", ".xlsx"),
}


def encoder_for(path: pathlib.Path) -> Callable[[np.ndarray], bytes]:
    suffixes = ["", *(suffix.lower() for suffix in path.suffixes)]
    compress = _COMPRESSORS[suffixes.pop()] if suffixes[-1] in _COMPRESSORS else bytes
    if suffixes[-1] in _NOT_WRITTEN:
        raise InputError(
            f"{path}: --output cannot write {suffixes[-1]}; use {', '.join(_WRITERS)}, .csv or .txt"
        )
    write = _WRITERS.get(suffixes[-1], _matrix_market if ".mtx" in suffixes else np.savetxt)

    def encode(x: np.ndarray) -> bytes:
        file = io.BytesIO()
        write(file, x)
        return compress(file.getvalue())

    return encode
