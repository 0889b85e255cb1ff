import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from testbed.errors import InputError
from testbed.files.scenarios.loading import load, loads, scenario_text
from testbed.files.tables.archive import Archive
from testbed.files.tables.draws import read_draws

B = np.array([[1.5, -0.25], [0.0, 12.0], [0.5, 3.0]])


@pytest.fixture
def read(tmp_path):
    """The ``B`` of a three-state loop, from a reference."""

    def read(reference):
        loop = f'[closed_loop]\nA = "[0 0 0; 0 0 0; 0 0 0]"\nB = "{reference}"'
        (tmp_path / "s.toml").write_text(loop)
        return load(tmp_path / "s.toml").process.B

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-0.25\n0,12\n0.5,3",
        "\ufeff1.5, -0.25\r\n\r\n0, 12\r\n,\r\n0.5, 3\r\n",
        "1,5;-0,25\n0;12\n0,5;3",
        "sep=;\nPlant of 2020;\nu1;u2\n1,5;-0,25;\n0;12;\n;;\n0,5;3;",
        '"1,5","-0,25"\n0,12\n"0,5",3',
        "# u1 u2\n  1.5e0  −0.25\n0 12\n% last\n.5 3.",
        "1.5 -0.25;\n0 12;\n0.5 3",
        "1.5\t-0.25\n0\t12\n0.5\t3",
        ",0,1\n0,1.5,-0.25\n1,0.0,12.0\n2,0.5,3.0",
        "0,1\n1.5,-0.25\n0.0,12.0\n0.5,3.0",
        "state,u1,u2\nx1,1.5,-0.25\nx2,0,12\nx3,0.5,3",
    ],
)
def test_csv_forms(tmp_path, read, text):
    (tmp_path / "B.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(read("B.csv"), B)


@pytest.mark.parametrize("text", ["1.5,2,0.05", "1.5\n2\n0.05", "1,5\n2\n0,05", "１．５\n2\n0.05"])
def test_csv_vectors(tmp_path, read, text):
    (tmp_path / "B.csv").write_text(text, "utf-16")
    assert read("B.csv").tolist() == [[1.5], [2], [0.05]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"1,5\n0,3\n2,5", "two whole numbers, or one with a decimal comma"),
        (b"1.234;1\n2;1\n3;1", "thousands"),
        (b"1.5;1\n2,5;1\n3;1", "both"),
        (b"1.5,1\n2.5\n3,1", "line 2 has 1 cell"),
        (b"1.5,1\n2.5,\n3,1", "line 2, column 2 is empty"),
        (b"1.5,l\n2.5,1\n3,1", "line 1, column 2 holds 'l'"),
        (b"NaN\n1\n2\n3", "line 1"),
        (b'u\n""\n1\n2\n3', "line 2"),
        (b"about 1.5\n1\n2\n3", "line 1"),
        (b"d\xe9bit\n1\n2\n3", "UTF-8"),
        (b"only words", "no row of numbers"),
    ],
)
def test_csv_refusals(tmp_path, read, data, message):
    (tmp_path / "B.csv").write_bytes(data)
    with pytest.raises(InputError, match=r"s.toml: closed_loop.B: B.csv: .*" + message):
        read("B.csv")


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_mat_files(tmp_path, read, options):
    packed = np.hstack([np.eye(4, 3), np.vstack([B, [0, 0]])])
    variables = {"B": B, "S": scipy.sparse.csc_array(B), "ABCD": packed, "nx": 3}
    scipy.io.savemat(tmp_path / "p.mat", variables, **options)
    for name in ("B", "S", "ABCD.B"):
        np.testing.assert_array_equal(read(f"p.mat:{name}"), B)


def test_structs_and_small_integers(tmp_path, read):
    scipy.io.savemat(tmp_path / "p.mat", {"sys": {"in": {"B": np.uint8([[1], [2], [255]])}}})
    assert (-read("p.mat:sys.in.B")).tolist() == [[-1], [-2], [-255]]
    with pytest.raises(InputError, match="is a struct"):
        read("p.mat:sys")
    with pytest.raises(InputError, match=r"Did you mean 'sys\.in\.B'"):
        read("p.mat:sys.in.b")


def test_version_73(tmp_path, read):
    sparse = scipy.sparse.csc_array(B)
    with h5py.File(tmp_path / "p.mat", "w", userblock_size=512) as file:
        file["sys/B"] = B.T
        file.create_group("S").attrs["MATLAB_sparse"] = 3
        file["S"].update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
        file.create_dataset("model", data=[1]).attrs["MATLAB_object_decode"] = 3
        file.create_dataset("huge", (10**6, 10**6), float, chunks=(10, 10))
    with (tmp_path / "p.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    np.testing.assert_array_equal(read("p.mat:sys.B"), B)
    np.testing.assert_array_equal(read("p.mat:S"), B)
    for name, message in (("model.B", "ssdata"), ("huge", "past the limit")):
        with pytest.raises(InputError, match=message):
            read(f"p.mat:{name}")


def level5(path, *parts, length=None):
    """A big-endian file of one compressed variable, from the types and contents of its parts."""
    body = b"".join(struct.pack(">II", k, len(d)) + d + bytes(-len(d) % 8) for k, d in parts)
    packed = zlib.compress(struct.pack(">II", 14, length or len(body)) + body)
    path.write_bytes(
        b"MATLAB".ljust(124) + b"\1\0MI" + struct.pack(">II", 15, len(packed)) + packed
    )


def test_files_that_scipy_does_not_write(tmp_path, read):
    path = tmp_path / "p.mat"
    head = [(6, struct.pack(">II", 6, 0)), (5, struct.pack(">II", 3, 2)), (1, b"B")]
    numbers = B.T.astype(">f8").tobytes()
    level5(path, *head, (9, numbers))
    np.testing.assert_array_equal(read("p.mat:B"), B)
    level5(path, *head, (99, numbers))
    with pytest.raises(InputError, match="damaged"):
        read("p.mat:B")
    level5(path, *head, (9, numbers), length=2**32 - 8)
    with pytest.raises(InputError, match="limit"):
        read("p.mat:B")
    level5(path, (6, struct.pack(">II", 17, 0)), (1, b"sys"), (1, b"MCOS"), (1, b"ss"))
    with pytest.raises(InputError, match="ssdata"):
        read("p.mat:sys.B")


def test_a_damaged_file_is_an_input_error(tmp_path):
    path, rng = tmp_path / "p.mat", np.random.default_rng(0)
    scipy.io.savemat(path, {"sys": {"B": B, "S": scipy.sparse.csc_array(B), "name": "pump"}})
    whole, refusals = path.read_bytes(), 0
    for _ in range(300):
        data = bytearray(whole)
        data[rng.integers(128, len(data))] = rng.integers(256)
        path.write_bytes(data)
        try:
            archive = Archive(path)
            for name in archive.variables:
                archive.read(name)
        except InputError:
            refusals += 1
    assert refusals > 50


def test_npz_files_are_neither_unpickled_nor_expanded(tmp_path, read):
    np.savez_compressed(tmp_path / "p.npz", B=B, objects=np.array([{}]))
    with zipfile.ZipFile(tmp_path / "p.npz", "a") as archive, archive.open("big.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    np.testing.assert_array_equal(read("p.npz:B"), B)
    for reference, message in [
        ("p.npz:objects", "pickled"),
        ("p.npz:big", "past the limit"),
        ("p.npz", "name the variable"),
        ("q.npz:B", "Did you mean p.npz"),
        ("p.docx", "not a MAT, NPZ or CSV"),
    ]:
        with pytest.raises(InputError, match=message):
            read(reference)


def test_draws_from_one_file_keep_their_rows(tmp_path):
    (tmp_path / "d.csv").write_text('m;k;note\n1,5;15;"two\nlines"\n2,5;25;b\n3,5;35;c')
    tables = "".join(
        f'[parameters.{name}]\ndistribution = "empirical"\ndraws = "{draws}"\n'
        for name, draws in (("m", "d.csv"), ("stiffness", "./d.csv:k"))
    )
    (tmp_path / "s.toml").write_text(tables + '[closed_loop]\nDp = "m"\nDr = "stiffness"')
    text = scenario_text(load(tmp_path / "s.toml"))
    rows = loads(text).draw(60, np.random.default_rng(0))
    assert set(map(tuple, rows)) == {(1.5, 15), (2.5, 25), (3.5, 35)}
    assert "d.csv" not in text
    assert read_draws(tmp_path / "d.csv", "k")["k"].nominal == 25


def test_one_odd_struct_leaves_the_other_variables(tmp_path, read):
    path = tmp_path / "p.mat"
    scipy.io.savemat(path, {"none": {}, "odd": {"name": "pump"}, "B": B, "sys": {"e": {}, "B": B}})
    path.write_bytes(path.read_bytes().replace(b"\x10\0\4\0pump", b"\x10\0\2\0pump"))
    for name in ("B", "sys.B"):
        np.testing.assert_array_equal(read(f"p.mat:{name}"), B)
    with pytest.raises(InputError, match="the struct odd cannot be read"):
        read("p.mat:odd.name")
