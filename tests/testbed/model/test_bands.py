import json
import math
import pickle

import pytest

import testbed
from testbed.files.scenarios import scenario_text
from testbed.notes import Note, merged

HEATER = testbed.Process(A=0.9, B=0.1, C=1, actuators=["steam"], sensors=["T"])
REST = {"steam": 40, "T": 350}


def heater(**tables):
    tables = {"operating_point": REST, "alarms": {"T": (345, 360)}} | tables
    return testbed.Scenario(HEATER, testbed.Controller(D=-1), **tables)


def test_a_pair_is_in_own_values_and_a_number_is_a_deviation():
    scenario = heater(ranges={"steam": [0, 100], "T": 30}, limits={"T": [-math.inf, 370]})
    bands = scenario.bands(scenario.point()[None])
    ends = {key: [end.tolist()[0] for end in band] for key, band in bands._asdict().items()}
    assert ends == {
        "actuator_range": [[-40], [60]],
        "sensor_range": [[-30], [30]],
        "actuator_alarm": [[-math.inf], [math.inf]],
        "sensor_alarm": [[-5], [10]],
        "residual_alarm": [[], []],
        "limit": [[-math.inf], [20]],
    }


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("detector", [None, testbed.Kalman(window=30)])
def test_the_ends_and_the_window_are_saved(tmp_path, suffix, detector):
    scenario = heater(detector=detector, ranges={"steam": [0, 100]}, limits={"T": [-math.inf, 370]})
    testbed.save(scenario, tmp_path / f"heater.{suffix}")
    again = testbed.load(tmp_path / f"heater.{suffix}").with_controller(testbed.Controller(D=-2))
    for key in ("operating_point", "ranges", "alarms", "limits", "window", "alarm"):
        assert getattr(again, key) == getattr(scenario, key)


def test_an_infinite_end_is_saved_as_valid_json(tmp_path):
    scenario = heater(limits={"T": [-math.inf, 370]}, ranges={"steam": [0, math.inf]})
    testbed.save(scenario, tmp_path / "heater.json")
    for text in scenario_text(scenario), (tmp_path / "heater.json").read_text():
        tables = json.loads(text, parse_constant=pytest.fail)
        assert (tables["limits"], tables["ranges"]) == ({"T": [None, 370]}, {"steam": [0, None]})


def test_another_alarm_keeps_all_else(tmp_path):
    network = testbed.load("ten-nodes")
    changed = network.with_alarm(threshold=3, window=20)
    testbed.save(changed, tmp_path / "changed.toml")
    for other in changed, testbed.load(tmp_path / "changed.toml"):
        assert (other.threshold, other.window, other.alarm) == (3, 20, network.alarm)
        assert (other.network.edges, other.channels) == (network.network.edges, network.channels)
        assert other.residual_names == network.residual_names
    assert (network.threshold, network.window) == (1, None)
    assert changed.with_alarm(window=math.inf).window is None
    assert changed.with_alarm(alarm="none").window is None
    with pytest.raises(testbed.InputError, match="threshold must be above 0"):
        network.with_alarm(threshold=0)
    with pytest.raises(testbed.InputError, match="needs residuals"):
        heater().with_alarm(alarm="total")


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"ranges": {"steam": [50, 100]}}, "leaves out the operating point: steam rests at 40"),
        ({"operating_point": {}}, "Give operating_point.T"),
        ({"limits": {"T": [0, 350]}}, "limits.T is .0, 350., which leaves out"),
        ({"ranges": {"steam": [100, 0]}}, "low end first"),
        ({"ranges": {"steam": [0, "inf"]}}, "without quotes"),
        ({"ranges": {"steam": [0, math.nan]}}, "finite number"),
        ({"ranges": {"valve": [0, 1]}}, "no signal 'valve'"),
        ({"alarms": {}}, r"\[detector\] is missing"),
    ],
)
def test_bad_ends_are_refused(tables, words):
    with pytest.raises(testbed.InputError, match=words):
        heater(**tables)


@pytest.mark.parametrize(
    "options", [{"window": 2.5}, {"window": 0}, {"window": 5, "alarm": "none"}]
)
def test_a_bad_window_is_refused(options):
    with pytest.raises(testbed.InputError, match=r"detector\.window"):
        testbed.Kalman(**options)


def test_notes_merge_by_code_and_keep_it_in_another_process():
    first, again, other = Note("a", "x", "warning"), Note("b", "x"), Note("a", "y")
    kept = pickle.loads(pickle.dumps(merged([first], [again, other])))
    assert [(note, note.code, note.severity) for note in kept] == [
        ("a", "x", "warning"),
        ("a", "y", "info"),
    ]


def test_an_alarm_must_name_one_signal():
    """Put on both, it would hold an attacker to an alarm that the plant does not have."""
    detector = testbed.Detector(E=100, residuals=["T"])
    with pytest.raises(testbed.InputError, match=r"alarms\.T could be on the residual or"):
        heater(detector=detector)
    assert heater(detector=detector, alarms={"steam": 5}).residual_names == ("T",)
