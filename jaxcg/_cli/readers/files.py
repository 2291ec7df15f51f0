"""From a path to a checked matrix or vector in double precision."""

import contextlib
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._cli.errors import InputError
from jaxcg._cli.readers import formats, limits, structure
from jaxcg._cli.readers.wanted import Wanted


def read_matrix(path: pathlib.Path) -> scipy.sparse.csr_array:
    """A square matrix with finite entries."""
    with _blaming(path):
        found = _read(path, Wanted())
        # This comes before CSR, which takes memory for every row, however empty.
        if scipy.sparse.issparse(found) and found.nnz < found.shape[0]:
            raise ValueError(
                f"the matrix has fewer entries ({found.nnz:,}) than rows ({found.shape[0]:,}), "
                "so it is singular"
            )
        matrix = scipy.sparse.csr_array(found)
        _require_finite(matrix.data)
        return matrix


def read_vector(path: pathlib.Path, length: int) -> np.ndarray:
    with _blaming(path):
        found = _read(path, Wanted(length))
        vector = np.ravel(found.toarray() if scipy.sparse.issparse(found) else found)
        _require_finite(vector)
        return vector


@contextlib.contextmanager
def _blaming(path: pathlib.Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # A reader warns when it skips or guesses.
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.filterwarnings("ignore", "Reading `.npy` or `.npz` file required additional")
            yield
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # for damage, the libraries' readers raise errors of every type
        cause = getattr(error, "strerror", None) or f"the file is truncated or damaged: {error}"
        raise InputError(f"{path}: {cause}") from error


def _content(path: pathlib.Path) -> bytes:
    with path.open("rb") as file:
        if not path.is_file():
            return limits.Allowance(limits.MOST_STREAM_BYTES).read(file)
        if path.stat().st_size > limits.MOST_FILE_BYTES:
            raise ValueError(f"it is past the limit of {limits.MOST_FILE_BYTES >> 30} GiB")
        return file.read()


def _read(path: pathlib.Path, wanted: Wanted) -> Any:
    found = formats.parse(_content(path), path.name, wanted)
    if found.dtype.kind not in "biufc":
        raise ValueError(f"expected numbers, found {found.dtype}")
    if not wanted.fits(found.shape):
        if wanted.length is None and found.ndim == 2 and 0 not in found.shape:
            raise ValueError("the matrix is not square: it is {} x {}".format(*found.shape))
        raise ValueError(f"expected {wanted}, found shape {found.shape}")
    structure.require_sound_indices(found)
    limits.require_size(found.shape, found.size)
    return found.astype(complex if found.dtype.kind == "c" else float, copy=False)


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinite entries, or ones too large for float64")
