import re

import numpy as np
import pytest
import scipy.io

import testbed
from testbed.errors import InputError
from testbed.files.scenarios.loading import load, loads
from testbed.files.scenarios.starter import template

A, B, C = np.array([[0.5, 1], [0, -0.25]]), np.array([[0.0], [2.0]]), np.array([[1.0, 0.0]])
PLANT = {"A": A, "B": B, "C": C}


def start(folder, variables, **options):
    (folder / "data").mkdir()
    scipy.io.savemat(folder / "data" / "my plant.mat", variables)
    text = template(
        folder / "data" / "my plant.mat" if variables else None, beside=folder, **options
    )
    (folder / "s.toml").write_text(text, "utf-8")
    return load(folder / "s.toml")


@pytest.mark.parametrize("continuous", [None, False])
def test_the_examples_uncertainty_changes_the_impact(tmp_path, continuous):
    scenario = start(tmp_path, {}, continuous=continuous)
    low, high = (testbed.gain(scenario, at={"gain": gain}).value for gain in (0.8, 1.2))
    assert low / high == pytest.approx(2.25)


@pytest.mark.parametrize(
    ("variables", "D"),
    [
        (PLANT | {"D": 0}, 0),
        (PLANT | {"D": 3}, 3),
        ({"model": {"Af": A, "Bf": B, "Cf": C}}, 0),
        ({"ABCD": np.block([[A, B], [C, 3]]), "nx": 2}, 3),
    ],
)
def test_the_gain_scales_the_users_sensors(tmp_path, variables, D):
    blocks = start(tmp_path, variables, continuous=False).realise(np.array([[1.2]]))
    for found, expected in zip(blocks, (A, B, 1.2 * C, 1.2 * D, C, D), strict=False):
        np.testing.assert_allclose(found[0], expected)


def test_the_commented_keys_work_as_they_stand():
    text = re.sub(r"^# (?=\[|\w+ = )", "", template(), flags=re.M)
    scenario = loads(text)
    assert (scenario.window, dict(scenario.ranges)) == (50, {"A1": (0, 100)})
    equations = "".join(re.findall(r"^#   (.*\n)", text, flags=re.M))
    text = re.sub(r"(?s)\nA = .*?\n\n#", f"\n{equations}\n#", template(), count=1)
    tank = loads(text.replace('["A1"]', '["pump"]') + "[operating_point]\npump = 0.9")
    assert tank.operating_point["level"] == pytest.approx(9)


def test_the_time_base_comes_from_the_file(tmp_path):
    scenario = start(tmp_path, {"A": A, "B": B, "Ts": 0})
    assert (scenario.process.time, scenario.sensor_names) == ("continuous", ("S1", "S2"))
    assert scenario.sample_time == 1


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (PLANT, {"sample_time": 0.1}, "--continuous or --discrete"),
        (PLANT | {"dt": 0.1}, {"continuous": True}, "Leave out --continuous"),
        (PLANT | {"dt": 0.1}, {"sample_time": 0.2}, "already sampled"),
        (PLANT | {"dt": 0, "E": 2 * np.eye(2)}, {}, "descriptor"),
        (PLANT | {"dt": 0, "B": 0 * B}, {}, "cannot be stabilised"),
        (PLANT | {"Ad": A, "Bd": B}, {}, "several plants"),
        ({"x": 1}, {}, "no A and B"),
    ],
)
def test_nothing_is_guessed(tmp_path, variables, options, message):
    with pytest.raises(InputError, match=r"^my plant\.mat: .*" + message):
        start(tmp_path, variables, **options)
