import bz2
import codecs
import gzip
import lzma
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcg._cli.errors import InputError
from jaxcg._cli.readers import asymmetry, limits, read_matrix, read_vector
from tests.cli.samples import MATRIX, VECTOR, A, B, boeing, market, mat, saved, tar, zipped

SPARSE = scipy.sparse.csc_array(A)
HERMITIAN = np.array([[4, 1j], [-1j, 4]])
GENERAL, SYMMETRIC = "coordinate real general", "coordinate real symmetric"
PROBLEM = {"name": "a/b", "A": SPARSE, "id": 7, "b": B[:, None], "x": B, "aux": {"c": np.eye(2)}}
COLLECTION = tar(
    {
        "m/m_b.mtx": VECTOR,
        "m/m_x.mtx": b"",
        "m/m.mtx": MATRIX,
        "m/._m.mtx": b"",
        "m/README.txt": b"",
    }
)
WITH_SIDE = boeing(
    "RSA",
    3,
    "(3I1) (3I1) (3F4.1) (2E8.2)",
    ["134", "122", " 4.0-1.0 4.0", ".300E+01.500E+01"],
    "F 1",
)


def rsa(form, *values):
    return boeing("rsa", 3, f"(3I2) (3I2) {form}", [" 1 3 4", " 1 2 2", *values])


def sparse_npz(**changes):
    fields = {"data": SPARSE.data, "indices": SPARSE.indices, "indptr": SPARSE.indptr}
    return saved(np.savez, **{"format": "csc", "shape": (2, 2), **fields, **changes})


def replaced(content, old, new):
    """With one run of 32-bit integers changed."""
    return content.replace(*(struct.pack(f"{len(run)}i", *run) for run in (old, new)), 1)


LYING_NPY = saved(np.save, A).replace(b"(2, 2), }" + b" " * 10, b"(900000, 900000), }")

MATRICES = {
    "clean.mtx": MATRIX,
    "general.mtx": saved(scipy.io.mmwrite, SPARSE, symmetry="general"),
    "integer.mtx": saved(scipy.io.mmwrite, SPARSE.astype(int)),
    "upper.mtx": market(SYMMETRIC, "2 2 3|1 1 4|1 2 -1|2 2 4"),
    "both.mtx": market(SYMMETRIC, "2 2 4|1 1 4|1 2 -1|2 1 -1|2 2 4"),
    "padded.mtx": market(SYMMETRIC, "2 2 4|1 1 4|1 2 0|2 1 -1|2 2 4"),
    "summed.mtx": market(SYMMETRIC, "2 2 5|1 1 1|1 1 3|2 1 -.5|2 1 -.5|2 2 4"),
    "fortran.mtx": market(SYMMETRIC, "+2 2 3|+1 1 +4|2\t1 -1.0D+00|% note|2 2 0.4+001"),
    "triangle.mtx": market("array real symmetric", "2 2|4|-1|4"),
    "square.mtx": market("array real symmetric", "2 2|4|-1|-1|4"),
    "crlf.mtx": MATRIX.replace(b"\n", b"\r\n"),
    "blank.mtx": b"\n" + MATRIX.replace(b"\n", b"\n \n"),
    "unterminated.mtx": MATRIX.rstrip(),
    "utf16.mtx": MATRIX.decode().encode("utf-16"),
    "bom.mtx.gz": gzip.compress(codecs.BOM_UTF8 + MATRIX),
    "a.mtx.bz2": bz2.compress(MATRIX),
    "a.mtx.xz": lzma.compress(MATRIX),
    "a.zip": zipped({"a.mtx": MATRIX}),
    "collection.tar.gz": COLLECTION,
    "boeing.tar.gz": tar({"m/m.rb": WITH_SIDE, "m/m_coord.mtx": VECTOR}),
    "half.npy": saved(np.save, A.astype(np.float16)),
    "named.npz": saved(np.savez, A=A, M=np.eye(2)),
    "unnamed.npz": saved(np.savez_compressed, B, A, notes=None),
    **{
        f"{form}.npz": saved(scipy.sparse.save_npz, SPARSE.asformat(form))
        for form in ("csr", "csc", "coo", "dia", "bsr")
    },
    "dense.mat": mat(K=A, n=2, title="K", cells=np.array([1, "a"], object)),
    "problem.mat": mat(compressed=True, Problem=PROBLEM),
    "old.mat": mat(version="4", K=SPARSE),
    "side.rsa": WITH_SIDE,
    "joined.rsa": rsa("(1P,2D10.3)", " 4.000D+00-1.000D+00", " 0.400+001"),
    "scaled.rsa": rsa("(1P3F5.1)", " 40.0-10.0 40.0"),
    "blank.rsa": rsa("(3(E9.2))", " 0.40E 01-0.10E 01 0.40E 01"),
    "spaced.rsa": rsa("(2(1X,E8.2))", " 0.40E+01 -.10E+01", " 0.40E+01"),
    "margin.rsa": rsa("(1X,1P,3E9.2)", "  4.00E+00-1.00E+00 4.00E+00"),
    "trailing.rsa": rsa("(2(F4.1,2X))", " 4.0  -1.0", " 4.0"),
    "plain.txt": b"# A\n4 -1\n-1\t4\n",
    "pandas.csv": b",0,1\n0,4,-1\n1,-1,4\n",
}


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", MATRICES)
def test_every_form_of_a_matrix_reads_the_same(file, name):
    found = read_matrix(file(name, MATRICES[name]))
    np.testing.assert_array_equal(found.toarray(), A, strict=True)


def test_what_scipy_writes_as_harwell_boeing_reads_back(tmp_path):
    scipy.io.hb_write(tmp_path / "a.rua", scipy.sparse.csc_array(A / 3))
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.rua").toarray(), A / 3)


@pytest.mark.parametrize(
    "content, expected",
    [
        (market("coordinate complex hermitian", "2 2 3|1 1 4 0|1 2 0 1|2 2 4 0"), HERMITIAN),
        (market("array complex hermitian", "2 2|4 0|0 -1|4 0"), HERMITIAN),
        (boeing("CHA", 3, "(3I1)(3I1)(6F3.0)", ["134", "122", " 4. 0. 0.-1. 4. 0."]), HERMITIAN),
        (mat(A=scipy.sparse.csc_array(HERMITIAN)), HERMITIAN),
        (market("coordinate pattern symmetric", "2 2 4|1 1|2 1|1 2|2 2"), np.ones((2, 2))),
        (boeing("PSA", 3, "(3I1) (3I1)", ["134", "122"]), np.ones((2, 2))),
        (
            market(SYMMETRIC, "3 3 4|2 1 1|1 3 2|2 3 3|3 2 3"),
            [[0, 1, 2], [1, 0, 3], [2, 3, 0]],
        ),
    ],
    ids=range(7),
)
def test_each_symmetry_supplies_the_missing_entries(file, content, expected):
    np.testing.assert_array_equal(read_matrix(file("a", content)).toarray(), expected)


BAD_MATRICES = {
    "empty.mtx": (b"", "empty"),
    "prose.mtx": (b"hello\n", "banner"),
    "header.mtx": (market(GENERAL, ""), "truncated"),
    "short.mtx": (MATRIX[:-6], "truncated"),
    "cut.mtx": (MATRIX[:-3], "truncated"),
    "long.mtx": (MATRIX + b"1 1 1\n", "too many"),
    "array.mtx": (market("array real symmetric", "2 2|4.0|-1.0"), "truncated"),
    "disagree.mtx": (market(SYMMETRIC, "2 2 4|1 1 4|1 2 -2|2 1 -1|2 2 4"), "is -2 and .* is -1"),
    "wide.mtx": (market("array real general", "1 2|1|1"), "not square: it is 1 x 2"),
    "comma.mtx": (market(GENERAL, "2 2 2|1 1 1D0||2 2 1,5"), "entry 2 is '2 2 1,5'"),
    "index.mtx": (market(GENERAL, "2 2 2|1.5 1 1|2 2 1"), "entry 1"),
    "fraction.mtx": (market("array integer general", "1 1|1.5"), "mark it as real"),
    "outside.mtx": (market(GENERAL, "2 2 2|0 1 1|2 2 1"), "out of bounds"),
    "nan.mtx": (market(GENERAL, "1 1 1|1 1 nan"), "NaN"),
    "overflow.mtx": (market(GENERAL, "1 1 2|1 1 1e308|1 1 1e308"), "too large"),
    "entries.mtx": (market(GENERAL, "3 3 5000000000|1 1 1"), "limit"),
    "rows.mtx": (market(GENERAL, "2000000000 2000000000 1|1 1 1"), "limit"),
    "promise.mtx": (market(GENERAL, "3 3 500000000|1 1 1"), "too short"),
    "hollow.mtx": (market(GENERAL, "90000000 90000000 1|1 1 1"), "fewer entries"),
    "cut.mtx.gz": (gzip.compress(MATRIX)[:-20], "truncated"),
    "deep.gz": (tar({"a": tar({"a": tar({"a": MATRIX})})}), "layers"),
    "two.tar.gz": (tar({"k.mtx": MATRIX, "m.mtx": MATRIX}), "k.mtx, m.mtx"),
    "bzip.zip": (zipped({"a.mtx": MATRIX}, zipfile.ZIP_BZIP2), "unpack it"),
    "book.xlsx": (zipped({"[Content_Types].xml": b""}), "CSV"),
    "lying.npy": (LYING_NPY, "promises"),
    "lying.npz": (zipped({"A.npy": LYING_NPY}), "promises"),
    "pickled.npz": (saved(np.savez, A=SPARSE, b=B), "save_npz"),
    "two.npz": (saved(np.savez, K=A, M=A), "K, M"),
    "cut.npz": (sparse_npz()[:-50], "truncated"),
    "indices.npz": (sparse_npz(indices=[0, 1, 0, 10**8]), "indices"),
    "pointers.npz": (sparse_npz(indptr=[0, 10**8, 0]), "pointers"),
    "words.npy": (saved(np.save, A.astype(str)), "expected numbers"),
    "cut.mat": (mat(A=A)[:-9], "truncated"),
    "struct.mat": (replaced(mat(P={"A": A}), (8, 1, 1), (8, 50000, 50000)), "promises"),
    "type.mat": (replaced(mat(A=A), (9, 32), (99, 32)), "damaged"),
    "size.mat": (replaced(mat(A=A), (9, 32), (9, 2**31 - 8)), "promises"),
    "imaginary.mat": (replaced(mat(A=A, b=B), (6, 8, 6), (6, 8, 0x806)), "damaged"),
    "hdf5.mat": (b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7"),
    "cut.rsa": (rsa("(3E9.2)", " 0.40E+01 -.10E+01 0.40E+0")[:-1], "truncated"),
    "short.rsa": (rsa("(2F4.1)", " 4.0-1.0"), "truncated"),
    "pointless.rsa": (rsa("(3F4.1)", "  40 -10  40"), "decimal point"),
    "pointers.rsa": (WITH_SIDE.replace(b"134", b"143"), "pointers"),
    "elsewhere.qsa": (boeing("qsa", 3, "(3I1) (3I1)", ["134", "122"]), "'q'.*another file"),
    "elements.rse": (WITH_SIDE.replace(b"RSA", b"RSE"), "assembled"),
}


@pytest.mark.parametrize("name", BAD_MATRICES)
def test_a_bad_matrix_is_refused_with_the_cause(file, name):
    content, cause = BAD_MATRICES[name]
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_matrix(file(name, content))


ZEROS = np.zeros((500, 500))
BOMBS = {
    "gz": lambda: gzip.compress(ZEROS.tobytes()),
    "bz2": lambda: bz2.compress(ZEROS.tobytes()),
    "xz": lambda: lzma.compress(ZEROS.tobytes(), preset=0),
    "tar": lambda: tar({"a": ZEROS.tobytes()}),
    "npz": lambda: saved(np.savez_compressed, ZEROS),
    "mat": lambda: mat(compressed=True, A=ZEROS),
}


@pytest.mark.parametrize("name", BOMBS)
def test_expansion_stops_at_the_limit(file, monkeypatch, name):
    monkeypatch.setattr(limits, "_FREE_EXPANSION", 1 << 20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_matrix(file(name, BOMBS[name]()))


@pytest.mark.parametrize("before", [b"2 2 3", b"2 2 4"])
def test_padding_stops_at_the_limit(file, monkeypatch, before):
    monkeypatch.setattr(limits, "FREE_TEXT", 1000)
    with pytest.raises(InputError, match="past the limit"):
        read_matrix(file("a.mtx", MATRIX.replace(before, b"%\n" * 1000 + before)))


VECTORS = [
    VECTOR,
    market("array real general", "1 2|3|5"),
    market(GENERAL, "2 1 2|2 1 5|1 1 3"),
    b"%%MatrixMarket vector array real general\n2\n3\n5\n",
    b"%%MatrixMarket vector coordinate real general\n2 2\n1 3\n2 5\n",
    COLLECTION,
    WITH_SIDE,
    WITH_SIDE.replace(b"F 1", b"F X           1             0"),
    WITH_SIDE.replace(b"F 1", b"FGX           1"),
    boeing("RUA", 1, "(3I1)(3I1)(1F2.0)(2F2.0)", ["122", "1", "1.", "13", "21", "5.3."], "M 1 2"),
    mat(Problem=PROBLEM),
    saved(np.savez, A, B),
    "3\n5 # five\n",
    "+3 0.5D+01",
    "3,5",
    "3;5;\n;;\n",
    "3|5",
    '"3","5"',
    "j\n3\n5\n",
    'Loads\n\n"b, in kN"\n"3"\n"5"\n',
    "Column 1\n3\n5\n",
    "b\r\n3\r\n5\r\n".encode("utf-16"),
    "b\t3\t5\r\n".encode("utf-16-be"),
    "Größe\n3\n5\n".encode("cp1252"),
    "sep=:\n3:5\n",
    "sep=;\n3,0\n5,0\n",
    "b\n3,0\n5,0\n",
    "3\n5,0\n",
    '"3,0"\n"5,0"\n',
    "3,000;5,000\n",
    "3,0\t5,0\n",
    "3,0 5,0\n",
    "0,3.0\n1,5.0\n",
    "1 3\n2 5\n",
    "node,b\n1,3\n2,5\n",
    ",0\n0,3\n1,5\n",
    "0,1\n3.0,5.0\n",
    '"","x"\n"1",3\n"2",5\n',
    "left;3\nright;5\n",
    "load,node\n3,1\n5,2\n",
    "3.0 0\n5.0 1\n",
    "node,load,remark\n1,3,held at 0\n2,5,\n",
    'load,node,remark\n3,1,"top, left"\n5,2,(free)\n',
    "remark,load,node\ntop,3,1\n,5,2\n",
    ",0\nleft,3\nright,5\n",
    "load;note\n3;-\n5;none\n",
]


@pytest.mark.parametrize("index", range(len(VECTORS)))
def test_every_form_of_a_vector_reads_the_same(file, index):
    np.testing.assert_array_equal(read_vector(file("b", VECTORS[index]), 2), B, strict=True)


def test_the_header_tells_which_of_two_counting_columns_is_the_index(file):
    assert read_vector(file("b", "load,node\n1,0\n2,1\n3,2\n"), 3).tolist() == [1, 2, 3]
    assert read_vector(file("b", "node,load\n1,0\n2,1\n3,2\n"), 3).tolist() == [0, 1, 2]


@pytest.mark.parametrize("content", ["1.234,5;-2", '"1,234.5",-2', "1 234,5;\N{MINUS SIGN}2"])
def test_a_decimal_mark_shows_what_groups_the_thousands(file, content):
    assert read_vector(file("b", content), 2).tolist() == [1234.5, -2]


@pytest.mark.parametrize(
    "content, cause",
    [
        ("3,5\n2,5\n", "sep=;"),
        ("1,3\n2,5\n", "sep=,"),
        ("1,250\n2,500\n", "thousands"),
        ('"1,250"\n"2,500"\n', "thousands"),
        ("1,5;2.5\n", "differ in their decimal mark"),
        ("node,b\n1,\n2,\n", "column 'b' is empty"),
        ("b\nn/a\n5\n", "line 2 is 'n/a'"),
        ("n/a\n3\n5\n", "line 1 is 'n/a'"),
        ("3\n#N/A\n5\n", "line 2 is '#N/A'"),
        ("load,node\n3,1\nn/a,2\n", "line 3 is 'n/a,2'"),
        ("node,load\n1,n/a\n2,5\n", "line 2 is '1,n/a'"),
        ("node;load\n1;tbd\n2;5\n3;4\n", "line 2"),
        ("node,load\n1,n/a\n2,n/a\n", "line 2 is '1,n/a'"),
        ("node,load\n1,3 kN\n2,5 kN\n", "line 2 is '1,3 kN'"),
        ("u,v\n7,3\n9,5\n", r"shape \(2, 2\)"),
        ("3\n5\n7\n", "vector of 2 entries"),
        ("3\n5\n8\n", "line 3 is '8', which holds a total"),
        ("name;load\na;3\nb;5,5\nSumme;8,5\n", "line 4 is 'Summe;8,5', which holds a total"),
        ("name,load\nTotal,8\na,3\nb,5\n", "line 2 is 'Total,8', which holds a total"),
        ("name,load\na,\nb,5\n", "line 2 is 'a,', with an empty cell"),
        ("node,load\n1,1.5\n2,\n3,2.5\n4,1\n", "line 3 is '2,'"),
        ('load\n""\n5\n', "line 2 is '\"\"', with an empty cell"),
        ("3\noops\n5\n", "line 2 is 'oops'"),
        ("1;3 kN\n2;5 kN\n", "line 2"),
        ("- 3\n- 5\n", "line 2"),
        ("1;3\n2;\n", "line 1"),
        ("3\nnan\n", "NaN"),
        ("# nothing\n", "vector of 2 entries"),
        (VECTOR.replace(b"general", b"symmetric"), "mark it as general"),
        (market(SYMMETRIC, "2 1 2|1 1 3|2 1 5"), "mark it as general"),
        (market("array real general", "2 1 2|1 1 3|2 1 5"), "line of sizes"),
        (MATRICES["joined.rsa"], "no right-hand side"),
    ],
)
def test_a_bad_or_ambiguous_vector_is_refused_with_the_cause(file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_vector(file("b", content), 2)


@pytest.mark.parametrize(
    ("header", "lines", "expected"),
    [
        ("array real skew-symmetric", "2 2|1", [[0, -1], [1, 0]]),
        ("array complex symmetric", "2 2|4 0|0 1|4 0", [[4, 1j], [1j, 4]]),
    ],
)
def test_other_symmetries_are_mirrored_and_are_not_hermitian(tmp_path, header, lines, expected):
    (tmp_path / "A.mtx").write_bytes(market(header, lines))
    A = read_matrix(tmp_path / "A.mtx")
    assert (A.toarray() == expected).all() and "Hermitian" in asymmetry(A)
