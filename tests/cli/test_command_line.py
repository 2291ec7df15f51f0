import os
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcg._cli.command import main
from tests.cli.samples import saved
from tests.problems import poisson, random

A, B = poisson(4), np.asarray(random(16))
X = np.linalg.solve(A.toarray(), B)
CLEAN = saved(scipy.io.mmwrite, A, symmetry="symmetric")


@pytest.fixture
def run(tmp_path):
    def solve(matrix, b, *options):
        scipy.io.mmwrite(tmp_path / "A.mtx", matrix)
        if b is not None:
            np.save(tmp_path / "b.npy", b)
            options += (f"--rhs={tmp_path}/b.npy",)
        return main([f"{tmp_path}/A.mtx", f"--output={tmp_path}/x.npy", *options])

    return solve


def test_the_demo_runs_as_a_module_and_its_derivative_is_right():
    run = subprocess.run(
        [sys.executable, "-m", "jaxcg"], capture_output=True, text=True, check=True
    )
    by_grad, by_differences = map(float, re.findall(r"(\S+) by ", run.stdout))
    assert "CONVERGED" in run.stdout and "Warning" not in run.stderr
    np.testing.assert_allclose(by_grad, by_differences, rtol=1e-4)


@pytest.mark.parametrize(
    "of_A, of_b",
    [(1, 1), (1, 1e-200), (1, 1e200), (1, 1e300), (1e300, 1e300), (1e-200, 1j), (1e-310, 1e-310)],
)
def test_the_answer_and_the_norms_are_right_at_any_scale(run, tmp_path, capsys, of_A, of_b):
    assert run(A * of_A, B * of_b, "--rtol=1e-2", "--precond=none") == 0
    x = np.load(tmp_path / "x.npy") / (of_b / of_A)
    residual, report = np.linalg.norm(B - A @ x), capsys.readouterr().out
    assert 0 < residual < 1e-2 * np.linalg.norm(B)
    absolute = float(re.search(r"residual norm (\S+)\.", report)[1])
    relative = float(re.search(r"(\S+) of .b", report)[1])
    expected = [residual * abs(of_b), residual / np.linalg.norm(B)]
    np.testing.assert_allclose([absolute, relative], expected, rtol=1e-2)


def test_the_default_right_hand_side_gives_ones_even_for_a_huge_matrix(run, tmp_path):
    assert run(A * 1e300, None) == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 1)


@pytest.mark.parametrize(
    "of_A, of_b, cause", [(1e-200, 1e200, "too large"), (1e200, 1e-200, "too small"), (-1, 1, "-4")]
)
def test_a_system_that_cannot_be_solved_gets_one_line(run, tmp_path, capsys, of_A, of_b, cause):
    assert run(A * of_A, B * of_b, "--method=cg") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "x.npy").exists()


SKEWED, SHIFTED = A + scipy.sparse.eye_array(16, k=1), A - 3.1 * scipy.sparse.eye_array(16)


@pytest.mark.parametrize(
    ("matrix", "options", "method"),
    [
        (SKEWED, [], "gmres, as the matrix is not symmetric"),
        (scipy.sparse.tril(A), [], "a file of one triangle must be marked symmetric"),
        (SKEWED, ["--method=bicgstab", "--precond=jacobi"], "bicgstab"),
        (-1e250 * A, [], "minres"),
        (SHIFTED, [], "minres"),
        (SHIFTED, ["--precond=none"], "minres"),
    ],
)
@pytest.mark.essential
def test_the_method_follows_the_matrix(run, tmp_path, capsys, matrix, options, method):
    assert run(matrix, B, *options) == 0
    assert method in re.search("method .*", capsys.readouterr().out)[0]
    np.testing.assert_allclose(matrix @ np.load(tmp_path / "x.npy"), B, atol=1e-7)


@pytest.mark.parametrize(
    ("option", "cause"), [("--method=cg", "entry (2, 1) is -1"), ("--precond=fsai", "--method cg")]
)
def test_what_needs_symmetry_says_so(run, capsys, option, cause):
    assert run(SKEWED, B, option) == 2
    assert cause in capsys.readouterr().err


def test_a_missing_file_gets_one_line_whatever_its_name(tmp_path, capsys):
    assert main([f"{tmp_path}/two\nlines.mtx"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("two lines.mtx: No such file or directory")


def test_a_solution_on_standard_output_is_apart_from_the_report(run, capfd):
    assert run(A, B, "--output=/dev/stdout") == 0
    printed = capfd.readouterr()
    np.testing.assert_allclose(np.loadtxt(printed.out.splitlines()), X)
    assert "CONVERGED" in printed.err


def test_a_broken_standard_output_exits_with_two_and_loses_no_solution(
    run, tmp_path, capsys, monkeypatch
):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as broken, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", broken)
        assert run(A, B) == 2
    assert capsys.readouterr().err == "jaxcg: cannot write the report: Broken pipe\n"
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), X)


def test_closed_standard_streams_only_silence_the_report(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert run(A, B) == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), X)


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
