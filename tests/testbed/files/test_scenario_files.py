import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from testbed.errors import InputError
from testbed.files.scenarios.built_in import case_files
from testbed.files.scenarios.loading import load, loads, save, scenario_text
from testbed.linear.arrays import spectral_radius
from testbed.model.assembly import closed_loop
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.design import LQG, Kalman
from testbed.model.loop import ClosedLoop
from testbed.model.noise import Noise
from testbed.model.parameters import Discrete, Empirical, Triangular, TruncatedNormal, Uniform
from testbed.model.scenario import Scenario, as_scenario

PAPER = case_files()["paper"].read_text("utf-8")
NUMBERS = st.floats(-1e30, 1e30)
NAMES = st.text(min_size=1, max_size=5).filter(lambda s: s.isprintable() and s == s.strip())


@st.composite
def models(draw):
    states, inputs, outputs = (draw(st.integers(low, 2)) for low in (0, 1, 1))

    def matrix(*shape):
        return draw(arrays(float, shape, elements=NUMBERS))

    A, B, C = matrix(states, states), matrix(states, inputs), matrix(outputs, states)
    D = matrix(outputs, inputs)
    if draw(st.booleans()):
        return ClosedLoop(A, B, C, D, -C, -D, threshold=draw(st.floats(1e-9, 1e9)))
    names = draw(st.lists(NAMES, min_size=4, max_size=4, unique=True))
    actuators, sensors = names[:inputs], names[2 : 2 + outputs]
    uncertain = {"nominal": [["u^2"] * inputs] * outputs, "terms": {"n * t + d": D, "e - é": -D}}
    return Scenario(
        Process(A, B, C, uncertain, actuators=actuators, sensors=sensors),
        Controller(0.5, matrix(outputs), matrix(inputs)),
        Detector(E=matrix(2, outputs), threshold=2.5),
        parameters={
            "u": Uniform(-1, 1, nominal=draw(st.floats(-1, 1))),
            "n": TruncatedNormal(0, 1, -1, 2),
            "t": Triangular(0, 0.1, 1),
            "d": Discrete([1, 2], [0.3, 0.7]),
            **Empirical.joint({"e": matrix(3), "é": [1, 2, 3]}),
        },
        sensors=sensors[::-1],
        costs={names[0]: 0.1},
        noise=Noise(0.1, [0.2] * outputs),
        sample_time=draw(st.floats(1e-9, 1e3)),
        description=draw(st.text(max_size=8)),
    )


@settings(derandomize=True, max_examples=60, deadline=None)
@given(model=models(), suffix=st.sampled_from([".toml", ".json"]))
def test_a_file_reads_back_exactly(tmp_path_factory, model, suffix):
    path = tmp_path_factory.getbasetemp() / f"round-trip{suffix}"
    save(model, path)
    original = as_scenario(model)
    values = original.draw(4, np.random.default_rng(0))
    for copy in (load(path), loads(scenario_text(model))):
        assert scenario_text(copy) == scenario_text(model)
        for key in ("channels", "costs", "threshold", "sample_time", "description"):
            assert getattr(copy, key) == getattr(original, key)
        np.testing.assert_array_equal(copy.draw(4, np.random.default_rng(0)), values)
        for ours, theirs in zip(original.realise(values), copy.realise(values), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_function_cannot_be_saved(tmp_path):
    scenario = Scenario(lambda: Process(0.5, 1, 1), LQG(), Kalman())
    assert scenario_text(scenario) is None
    with pytest.raises(InputError, match="cannot hold code"):
        save(scenario, tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_windows_encodings(tmp_path, encoding):
    (tmp_path / "s.toml").write_text(PAPER, encoding, newline="\r\n")
    assert scenario_text(load(tmp_path / "s.toml")) == scenario_text(load("paper"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnovel = 1", "newer"),
        ("threshold", "treshold", "detector.treshold is not a known key. Did you mean 'threshold'"),
        ("[attack]", "[attacks]", "Did you mean 'attack'"),
        ("1.5 + delta", "1.5 + delt", r"process.B \(row 1, column 1\).*Did you mean 'delta'"),
        ("1.5 + delta", "9**9**9**9", "finite"),
        ('"1.5 + delta"', "nan", "is nan"),
        ('"1.5 + delta"', "1.5 + delta", "not valid TOML.*quotes"),
        ('"uniform"', '"normal"', "parameters.delta.distribution.*'truncated-normal'"),
        ("[-0.5, 0.5]", "[-0,5, 0,5]", "parameters.delta.range must be two numbers"),
        ("[controller]", '[controller]\ndesign = "lqg"', "controller.D cannot be used with"),
        ("[controller]", "[controller]\nQ = 1", "controller.Q cannot be used without"),
        ("[controller]", "sample_time = 2\n[controller]", "belongs at the top"),
        ("[attack]", "[closed_loop]\n[attack]", "in place of the blocks"),
        ('"A2"]', '"A3"]', "attack.actuators: there is no actuator 'A3'"),
        ("sensors = []", "sensors = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_file_once_and_the_key(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(PAPER.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=r"^s\.toml: (?!s\.toml).*" + message):
        load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "format": 1}', "twice"),
        ("[closed_loop]\nA = 0.5\nB = 1\nCr = [[1, 2]]", "closed_loop.Cr has 2 columns"),
        ('[closed_loop]\nB = "B.csv"', "refers to a file"),
        ("", r"\[process\] is missing"),
    ],
)
def test_wrong_text(text, message):
    with pytest.raises(InputError, match=message):
        loads(text)


def test_a_wrong_name_and_a_huge_file(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        load("papr")
    with (tmp_path / "s.toml").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        load(tmp_path / "s.toml")


def test_the_manuals_examples_load():
    page = (Path(__file__).parents[3] / "docs" / "scenario-format.md").read_text("utf-8")
    examples = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    scenarios = [loads(example) for example in examples]
    assert [s.channels for s in scenarios] == [("force",), ("A1",)]
    assert spectral_radius(closed_loop(scenarios[1]).A) < 1


def test_loading_imports_nothing_heavy():
    code = "import sys, testbed as s; s.load('paper'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"xarray", "pandas", "h5py", "scipy", "testbed.model.assembly"} & set(modules)
