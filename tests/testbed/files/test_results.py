import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import testbed
from testbed.errors import InputError
from testbed.files.atomic import replacing
from testbed.files.results.datasets import (
    SUFFIXES,
    check_target,
    provenance,
    read_result,
    write_chunks,
    write_result,
)
from testbed.files.results.traces import read_timed_trace, read_trace
from testbed.files.scenarios.loading import load, loads


def runs(count=4, channels=("A1", "=S2")):
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "a": (("run", "time", "channel"), rng.normal(size=(count, 5, len(channels)))),
            "y": (("run", "time", "sensor"), rng.normal(size=(count, 5, 2))),
            "attacked": (("run", "time"), rng.random((count, 5)) > 0.5),
            "kind": ("run", ["@bias", "none", "a, longer\nname", "é"][:count]),
            "energy": ("run", [np.inf, np.nan, 1.0, 2.0][:count]),
        },
        {
            "run": range(count),
            "time": np.arange(5) / 10,
            "channel": list(channels),
            "sensor": ["p", "q"],
        },
        provenance(load("paper"), seed=2**70) | {"stealthy": True, "gain": np.inf, "none": None},
    )


def test_netcdf_keeps_values_types_and_provenance(tmp_path):
    write_result(runs(), tmp_path / "r.nc")
    result = read_result(tmp_path / "r.nc")
    xr.testing.assert_equal(result, runs())
    assert result["attacked"].dtype == bool
    assert (result.attrs["stealthy"], result.attrs["seed"]) == (1, str(2**70))
    assert loads(result.attrs["scenario"]).channels == ("A1", "A2")
    write_result(runs().assign_attrs(format_version=2), tmp_path / "r.nc")
    with pytest.raises(InputError, match="newer"):
        read_result(tmp_path / "r.nc")


def test_csv_is_one_flat_exact_table_with_no_formulas(tmp_path):
    write_result(runs(), tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv", converters={"y[q]": float})
    assert list(table) == [
        "run",
        "time",
        "A1",
        "'=S2",
        "y[p]",
        "y[q]",
        "attacked",
        "kind",
        "energy",
    ]
    np.testing.assert_array_equal(table["y[q]"], runs()["y"].sel(sensor="q").values.ravel())
    assert list(table["kind"][4:6]) == ["'@bias", "none"]
    assert json.loads((tmp_path / "r.csv.json").read_text())["scenario_name"] == "paper"


def test_csv_of_samples_keeps_an_unrelated_curve_apart(tmp_path):
    variables = {"impact": ("sample", [1.0, 2.0, 3.0]), "curve": ("beta", [5.0, 4.0]), "z": 1j}
    write_result(xr.Dataset(variables, {"beta": [0.1, 0.2]}), tmp_path / "r.csv")
    assert list(pd.read_csv(tmp_path / "r.csv")) == ["sample", "impact", "z_real", "z_imag"]
    notes = json.loads((tmp_path / "r.csv.json").read_text())
    assert notes["other_variables"]["curve"]["values"] == [5, 4]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_chunks_give_the_same_file_as_the_whole(tmp_path, suffix):
    whole, streamed = tmp_path / f"w{suffix}", tmp_path / f"s{suffix}"
    write_result(runs(), whole)
    write_chunks((runs().isel(run=part) for part in ([0], [1, 2], [3])), streamed)
    if suffix == ".nc":
        xr.testing.assert_identical(read_result(streamed), read_result(whole))
    else:
        assert streamed.read_bytes()[128:] == whole.read_bytes()[128:]


def test_npz_and_mat_keep_names(tmp_path):
    write_result(runs(), tmp_path / "r.npz")
    write_result(runs(), tmp_path / "r.mat")
    with np.load(tmp_path / "r.npz", allow_pickle=False) as npz:
        for file in (npz, scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)):
            np.testing.assert_array_equal(file["a"], runs()["a"])
            assert list(file["channel"]) == ["A1", "=S2"]
            assert file["scenario_name"] == "paper"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "channels", [("A1", "=S2"), ("é",), ("time", "energy", "u[0]", "1", "'+a, b", "t", "#", "a")]
)
def test_a_written_attack_reads_back(tmp_path, suffix, channels):
    dataset, path = runs(channels=channels).isel(run=2), tmp_path / f"r{suffix}"
    write_result(dataset, path)
    np.testing.assert_array_equal(read_trace(path, channels[::-1]), dataset["a"][:, ::-1])
    with pytest.raises(InputError, match="not an open channel"):
        read_trace(path, channels[1:])
    write_result(runs(channels=channels), path)
    with pytest.raises(InputError, match="one run"):
        read_trace(path, channels)


def test_a_csv_reads_back_without_its_sidecar(tmp_path):
    dataset = runs().isel(run=0, drop=True)
    write_result(dataset, tmp_path / "r.csv")
    (tmp_path / "r.csv.json").unlink()
    np.testing.assert_array_equal(read_trace(tmp_path / "r.csv", ["A1", "=S2"]), dataset["a"])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_run_leaves_the_earlier_file_whole(tmp_path, suffix):
    path = tmp_path / f"r{suffix}"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="does not continue"):
        write_chunks([runs(), runs(channels=("A1", "A2"))], path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        (path.name, "earlier")
    ]


def test_targets_and_permissions(tmp_path):
    for name, message in (("r.xlsx", "suffix"), ("missing/r.nc", "does not exist")):
        with pytest.raises(InputError, match=message):
            check_target(tmp_path / name)
    (tmp_path / "plain").touch()
    with replacing(tmp_path / "atomic") as temporary:
        temporary.write_text("x")
    assert os.stat(tmp_path / "atomic").st_mode == os.stat(tmp_path / "plain").st_mode
    with pytest.raises(InputError, match="disk is full"), replacing(tmp_path / "atomic"):
        raise OSError(28, "the disk is full")


def attributes(path):
    if path.suffix == ".nc":
        return read_result(path).attrs
    if path.suffix == ".csv":
        return json.loads(path.with_suffix(".csv.json").read_text())
    return dict(np.load(path)) if path.suffix == ".npz" else scipy.io.loadmat(path, squeeze_me=True)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_names_units_and_time_survive(tmp_path, suffix):
    scenario = loads(
        'time_unit = "µs"\nsample_time = 0.25\n[process]\nA = 0.5\nB = 1\nC = 1\n'
        'actuators = ["débit"]\nsensors = ["température"]\n[detector]\nE = 1\n'
        'residuals = ["écart"]\n[units]\n"température" = "°C"'
    )
    run, path = testbed.simulate(scenario, [[1.0], [2.0]]), tmp_path / f"r{suffix}"
    write_result(run, path)
    found = attributes(path)
    assert json.loads(str(found["units"])) == {"température": "°C"}
    assert found["time_unit"] == "µs"
    assert read_timed_trace(path, ["débit"])[1] == 0.25


def for_matlab(path):
    names = ["débit", "水位", "tank 🜄", ""]
    variables = {"end": ("time", [3, 4]), "stable": ("time", [True, False])}
    write_result(xr.Dataset(variables, {"time": [0, 1], "channel": names}, {"dt": 0.1}), path)
    return names


def test_a_mat_file_has_doubles_and_no_keywords(tmp_path):
    names = for_matlab(tmp_path / "r.mat")
    stored = scipy.io.loadmat(tmp_path / "r.mat", mat_dtype=True)
    assert [stored[name].dtype for name in ("time", "end_", "stable")] == [float, float, bool]
    assert ["".join(cell) for cell in stored["channel"].flat] == names
    assert "end_" in json.loads(stored["dimensions"].item())


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_reads_a_mat_file_as_it_was_meant(tmp_path):
    names = for_matlab(tmp_path / "r.mat")
    program = r'load r.mat; printf("%g\n", time(end) * dt); printf("[%s]\n", channel{1:3})'
    run = subprocess.run(["octave-cli", "--eval", program], cwd=tmp_path, capture_output=True)
    assert run.stdout.decode().splitlines() == ["0.1", *(f"[{name}]" for name in names[:3])]


def test_an_allocation_has_a_row_for_each_candidate(tmp_path, paper):
    result = testbed.allocate(paper, budget=1, metric="nominal", samples=10)
    write_result(result, tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv")
    assert list(table)[:4] == ["candidate", "cost", "risk", "nominal_impact"]
    assert list(table["candidate"]) == ["none", "A1", "A2"]
    assert dict(zip(table["budget"], table["best_set"], strict=True)) == {0: "none", 1: "A2"}
    assert (
        table["best_risk"].iloc[-1] == table["nominal_impact[A2]"][0] == pytest.approx(result.risk)
    )
    assert attributes(tmp_path / "r.csv")["curve"]["budget"] == [0, 1]
