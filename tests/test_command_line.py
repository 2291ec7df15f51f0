import codecs
import gzip
import io
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcg._cli.command import main
from tests.problems import poisson, random, relative_error

A = poisson(4)


def market(matrix, **options):
    file = io.BytesIO()
    scipy.io.mmwrite(file, matrix, **options)
    return file.getvalue()


def npz(matrix):
    file = io.BytesIO()
    scipy.sparse.save_npz(file, matrix)
    return file.getvalue()


CLEAN = market(A, symmetry="symmetric")
BANNER = b"%%MatrixMarket matrix coordinate real general\n"


def test_the_demo_runs_as_a_module_and_its_derivative_is_right():
    run = subprocess.run(
        [sys.executable, "-m", "jaxcg"], capture_output=True, text=True, check=True
    )
    by_grad, by_differences = map(float, re.findall(r"(\S+) by ", run.stdout))
    assert "CONVERGED" in run.stdout and "Warning" not in run.stderr
    np.testing.assert_allclose(by_grad, by_differences, rtol=1e-4)


READABLE = {
    "clean.mtx": CLEAN,
    "general.mtx": market(A, symmetry="general"),
    "integer.mtx": market(A.astype(int)),
    "dense.mtx": market(A.toarray()),
    "packed.mtx.gz": gzip.compress(CLEAN),
    "scipy.npz": npz(A),
    "crlf.mtx": CLEAN.replace(b"\n", b"\r\n"),
    "bom.mtx.gz": gzip.compress(codecs.BOM_UTF8 + CLEAN),
    "utf16.mtx": CLEAN.decode().encode("utf-16"),
    "blank.mtx": b"\n" + CLEAN.replace(b"\n", b"\n \n"),
    "unterminated.mtx": CLEAN.rstrip(),
}


@pytest.mark.parametrize("name", READABLE)
def test_every_form_of_a_file_gives_the_dense_answer(tmp_path, name):
    (tmp_path / name).write_bytes(READABLE[name])
    np.savetxt(tmp_path / "b.txt", random(16))
    paths = [tmp_path / name, "--rhs", tmp_path / "b.txt", "--output", tmp_path / "x.npy"]
    assert main([*map(str, paths), "--rtol", "1e-12"]) == 0
    expected = np.linalg.solve(A.toarray(), random(16))
    assert relative_error(np.load(tmp_path / "x.npy"), expected) < 1e-11


@pytest.mark.parametrize("name", ["x.npy", "x.mtx", "x.mtx.gz", "x.txt"])
def test_an_output_reads_back_as_a_right_hand_side(tmp_path, name):
    matrix, first, second = (str(tmp_path / file) for file in ("A.mtx", name, "y.npy"))
    (tmp_path / "A.mtx").write_bytes(CLEAN)
    assert main([matrix, "-o", first, "--precond", "none"]) == 0
    assert main([matrix, "--rhs", first, "-o", second]) == 0
    assert relative_error(A @ np.load(second), np.ones(16)) < 1e-7


UNREADABLE = {
    "missing.mtx": (None, "No such file"),
    "empty.mtx": (b"", "empty"),
    "short.mtx": (b"\n".join(CLEAN.splitlines()[:-3]), "(?i)truncated"),
    "cut.mtx": (CLEAN[:-5], "truncated"),
    "header.mtx": (BANNER, "truncated"),
    "cut.mtx.gz": (gzip.compress(CLEAN)[:-20], "truncated"),
    "cut.npz": (npz(A)[:-50], "truncated"),
    "wide.mtx": (market(A[:5]), "not square: it is 5 x 16"),
    "lopsided.mtx": (market(scipy.sparse.triu(A)), "not symmetric"),
    "prose.mtx": (b"hello\n", "banner"),
    "comma.mtx": (BANNER + b"2 2 2\n1 1 1,5\n2 2 1\n", "entry 1 is '1 1 1,5'"),
    "outside.mtx": (BANNER + b"2 2 2\n3 1 1\n2 2 1\n", "out of bounds"),
    "nan.mtx": (BANNER + b"1 1 1\n1 1 nan\n", "NaN"),
    "negative.mtx": (market(-A), "positive"),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_a_bad_file_gets_one_line_that_names_the_cause(tmp_path, capsys, name):
    content, cause = UNREADABLE[name]
    if content is not None:
        (tmp_path / name).write_bytes(content)
    assert main([str(tmp_path / name)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line and re.search(cause, line.split(name)[1])


def test_a_failed_solve_exits_with_one(tmp_path, capsys):
    (tmp_path / "A.mtx").write_bytes(CLEAN)
    assert main([str(tmp_path / "A.mtx"), "--maxiter", "1", "--precond", "jacobi"]) == 1
    report = capsys.readouterr().out
    assert "MAX_ITERATIONS" in report and "Diagnosis of M A" in report


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_a_terminal_shows_progress_and_a_picture_is_saved(tmp_path, capsys, monkeypatch, has_tqdm):
    (tmp_path / "A.mtx").write_bytes(CLEAN)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    assert main([str(tmp_path / "A.mtx"), "--precond=none", f"--plot={tmp_path}/run.png"]) == 0
    shown = capsys.readouterr().err
    assert "iteration" in shown and ("100%" in shown) == has_tqdm
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["run.txt", "missing/run.png"])
def test_a_picture_that_cannot_be_saved_is_refused_before_the_solve(tmp_path, capsys, name):
    assert main([f"--plot={tmp_path / name}"]) == 2
    printed = capsys.readouterr()
    assert not printed.out and name in printed.err
