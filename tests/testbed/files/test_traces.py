import numpy as np
import pytest
import scipy.io
import xarray as xr

from testbed.errors import InputError
from testbed.files.results.traces import read_trace

CHANNELS = ["A1", "S2"]
SIGNAL = np.array([[0.5, 1.0], [-2.0, 0.25], [3.0, 4.0]])


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1\n-2,0.25\n3,4",
        "S2,A1\n1,0.5\n0.25,-2\n4,3",
        "# S2,A1\n1,0.5\n0.25,-2\n4,3",
        "Bench test\nTime (s);s2;a1\ns;-;V\n0;1;0,5\n\n0,33;0,25;-2\n0,67;4;3",
        ",A1,S2,Remarks\n0,0.5,1,start\n1,-2,0.25,\n2,3,4,",
    ],
)
def test_csv_forms(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_trace(tmp_path / "a.csv", CHANNELS), SIGNAL)


@pytest.mark.parametrize(
    "text", ["A1\n0\n0,5\n-1,5", "0\n0.5\n-1.5", "step,A1\n1,0\n2,0.5\n3,-1.5"]
)
def test_one_channel(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert read_trace(tmp_path / "a.csv", ["A1"]).tolist() == [[0], [0.5], [-1.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A1\n1.5\n2", "no column for the open channel 'S2'"),
        ("A1,S2,A2\n1,2,3", "'A2', which is not an open channel"),
        ("A1,S2,A1\n1,2,3", "two columns"),
        ("1,2,3\n4,5,6", "3 unnamed columns"),
        ("S2 A1\n1.5,2\n3,4", "does not line up"),
        ("S2,A1\n1,5,2,5", "does not line up"),
        ("A1\n1,5\n2,5", "decimal comma"),
        ("time,A1,S2\n0,1,2\n1,1,2\n3,1,2", "from 1 to 3 at row 3"),
        ("time,A1,S2\n1,1,2\n0,1,2", "increasing"),
        ("A1,S2\n1,inf", "line 2, column 2"),
    ],
)
def test_csv_refusals(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=r"^a\.csv: .*" + message):
        read_trace(tmp_path / "a.csv", CHANNELS)


def store(path, variables):
    if path.suffix == ".mat":
        scipy.io.savemat(path, variables)
    else:
        np.savez(path, **variables)
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_arrays(tmp_path, name):
    path = tmp_path / name
    for variables in (
        {"a": SIGNAL},
        {"a": SIGNAL[:, ::-1], "channel": ["S2", "A1"], "time": [0, 2, 4]},
        {"S2": SIGNAL[:, 1], "A1": SIGNAL[:, 0], "dt": 0.1},
    ):
        np.testing.assert_array_equal(read_trace(store(path, variables), CHANNELS), SIGNAL)
    assert read_trace(store(path, {"a": [1, 2, 3]}), ["A1"]).shape == (3, 1)
    for variables, message in (
        ({"a": SIGNAL.T}, "a row for each step"),
        ({"a": SIGNAL * np.nan}, "is nan"),
        ({"a": SIGNAL, "time": [0, 1]}, "time has 2 values"),
        ({"A1": [1, 2], "S2": [1, 2, 3]}, "differ in length"),
        ({"A1": [1, 2], "S2": [1, 2], "S1": [1, 2]}, "not an open channel"),
    ):
        with pytest.raises(InputError, match=message):
            read_trace(store(path, variables), CHANNELS)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_axes_are_found_by_name(tmp_path, engine):
    dataset = xr.Dataset({"a": (("channel", "time"), SIGNAL.T[::-1])}, {"channel": ["S2", "A1"]})
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
    np.testing.assert_array_equal(read_trace(tmp_path / "a.nc", CHANNELS), SIGNAL)


@pytest.mark.parametrize("name", ["a.nc", "a.npz", "a.mat", "a.csv", "a.xlsx"])
def test_a_file_of_another_kind(tmp_path, name):
    (tmp_path / name).write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=name):
        read_trace(tmp_path / name, CHANNELS)
