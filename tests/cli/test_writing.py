import gzip
import io
import os
import pathlib
import resource
import stat

import numpy as np
import pytest
import scipy.io

from jaxcg._cli import destinations, readers, writers
from jaxcg._cli.command import main
from jaxcg._cli.errors import InputError
from tests.cli.samples import MATRIX, VECTOR

OWN_READERS = {
    "x.npy": np.load,
    "x.NPY": np.load,
    "x.npz": lambda path: np.load(io.BytesIO(path.read_bytes()))["x"],
    "x.mat": lambda path: scipy.io.loadmat(path, spmatrix=False)["x"],
    "x.mtx": lambda path: scipy.io.mmread(path, spmatrix=False),
    "x.mtx.bz2": lambda path: scipy.io.mmread(path, spmatrix=False),
    "x.npy.gz": lambda path: np.load(io.BytesIO(gzip.decompress(path.read_bytes()))),
    "x.csv": lambda path: np.loadtxt(path, complex),
    "x.txt.xz": lambda path: np.loadtxt(path, complex),
    "x": lambda path: np.loadtxt(path, complex),
}


@pytest.mark.parametrize("x", [[1 / 3, -1e-300, 1e300], [1 / 3 - 2j, 1j], [0.1]])
@pytest.mark.parametrize("name", OWN_READERS)
def test_the_suffix_decides_the_format_and_it_reads_back_exactly(tmp_path, name, x):
    path = tmp_path / name
    destinations.write(path, writers.encoder_for(path)(np.array(x)))
    assert readers.read_vector(path, len(x)).tolist() == x
    assert OWN_READERS[name](path).ravel().tolist() == x


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("-o A.mtx", "overwrite the matrix"),
        ("-o soft.png", "overwrite the matrix"),
        ("--plot soft.png", "overwrite the matrix"),
        ("-o hard.png", "overwrite the right-hand side"),
        ("--plot hard.png", "overwrite the right-hand side"),
        ("-o x.png --plot here/x.png", "overwrite the file of --output"),
        ("-o here", "a folder"),
        ("-o x.xlsx", "cannot write .xlsx"),
        ("-o missing/x.npy", "folder does not exist"),
        ("--plot missing/run.png", "folder does not exist"),
        ("--plot run.txt", "suffix of a picture"),
    ],
)
def test_a_bad_destination_is_refused_before_the_solve(
    tmp_path, monkeypatch, capsys, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("jaxcg._cli.solve.run")
    (tmp_path / "A.mtx").write_bytes(MATRIX)
    (tmp_path / "b.mtx").write_bytes(VECTOR)
    os.symlink("A.mtx", "soft.png")
    os.symlink(".", "here")
    os.link("b.mtx", "hard.png")
    assert main(["A.mtx", "--rhs", "b.mtx", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (path := tmp_path / "x.txt").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match="File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
        try:
            destinations.write(path, bytes(100))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_a_replaced_file_keeps_its_permissions_and_the_links_to_it(tmp_path):
    (path := tmp_path / "x.txt").touch()
    path.chmod(0o640)
    (link := tmp_path / "link.txt").symlink_to(path)
    destinations.write(link, b"new")
    assert link.is_symlink() and path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_pipe_is_written_and_not_replaced():
    reading, writing = os.pipe()
    with open(reading, "rb") as source, open(writing, "wb"):
        destinations.write(pathlib.Path(f"/dev/fd/{writing}"), b"x")
        assert source.read(1) == b"x"
