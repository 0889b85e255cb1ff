import pickle

import numpy as np
import pytest

import testbed
from testbed import LQG, Controller, Detector, InputError, Kalman, Process, Scenario, Uniform
from testbed.files.scenarios import scenario_text
from testbed.files.scenarios.loading import loads

NAMES = {"actuators": ["pump", "valve"], "sensors": ["level", "flow"]}
PLANT = {
    "A": [[0.5, 0.1], [0, 0.3]],
    "B": np.eye(2),
    "C": [[1, 0], ["k", 2]],
    "D": [[0, 0], [3, 0]],
}


def labelled(**process):
    return Scenario(
        Process(**PLANT, **NAMES, **process),
        LQG(),
        Kalman(residuals=["r_level", "r_flow"], alarm="each", threshold=2),
        parameters={"k": Uniform(1, 2)},
        units={"level": "m", "r_flow": "l/s"},
        limits={"level": 0.5},
        time_unit="min",
    )


def test_signals_have_default_names():
    assert testbed.load("paper").output_names == ("S1", "S2", "S3")
    assert testbed.load("paper").residual_names == ("R1", "R2", "R3")
    assert labelled(CJ=[1, 1]).output_names == ("P1",)
    assert labelled(CJ=[1, 1], outputs="sum").output_names == ("sum",)


def test_outputs_pick_true_values_and_actuators():
    blocks = labelled(outputs=["flow", "valve"]).realise(np.array([[1.25]]))
    assert blocks.CJ[0].tolist() == [[1.25, 2], [0, 0]]
    assert blocks.DJ[0].tolist() == [[3, 0], [0, 1]]


def test_residuals_are_picked_from_all_that_the_detector_has():
    whole = labelled()
    one = whole.with_residuals(["r_level"]).with_residuals(["r_flow"])
    assert one.residual_names == ("r_flow",)
    assert np.array_equal(testbed.closed_loop(one).Cr, testbed.closed_loop(whole).Cr[1:])
    assert testbed.closed_loop(one).alarm == "each"
    assert one.with_controller(None).residual_names == ("r_flow",)


def test_another_detector_keeps_the_rest():
    other = labelled().with_channels(sensors=["flow"]).with_detector(Detector(E=[1, 1]))
    assert (other.channels, other.residual_names, other.alarm) == (("flow",), ("R1",), "total")
    assert (dict(other.units), other.time_unit) == ({"level": "m"}, "min")


def test_a_detector_after_a_closed_loop_measures_its_residuals():
    loop = Scenario.from_loop(testbed.ClosedLoop(0.5, 1, 1, 0, 0, 1))
    assert testbed.gain(loop.with_detector(Detector(E=2))).value == pytest.approx(1)
    with pytest.raises(InputError, match="no controller of its own"):
        loop.with_controller(None)


def variants():
    loop = {"A": -1, "B": [[1, 2]], "Cp": 1, "Cr": [[1], [2]], "time": "continuous"}
    closed = Scenario.from_loop(loop | {"outputs": ["y"], "actuators": ["S1", "b"]})
    return [
        labelled(),
        labelled(outputs=["flow", "valve"]),
        labelled().with_residuals(["r_flow"]),
        labelled().with_detector(Detector(E=[1, 1], residuals=["sum"])),
        labelled().with_controller(Controller(D=-0.1 * np.eye(2))),
        closed,
        closed.with_residuals(["R2"]),
    ]


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_every_variant_is_saved_pickled_and_told_apart(tmp_path, suffix):
    for scenario in variants():
        testbed.save(scenario, tmp_path / f"s.{suffix}")
        for copy in testbed.load(tmp_path / f"s.{suffix}"), pickle.loads(pickle.dumps(scenario)):
            assert scenario_text(copy) == scenario_text(scenario)
            for key in ("residual_names", "alarm", "units", "limits", "time_unit", "is_continuous"):
                assert getattr(copy, key) == getattr(scenario, key)
            loops = [testbed.closed_loop(s).matrices for s in (copy, scenario)]
            for ours, theirs in zip(*loops, strict=True):
                assert np.array_equal(ours, theirs)
    assert len({scenario_text(scenario) for scenario in variants()}) == len(variants())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: labelled(outputs=["levl"]), "process.outputs: .*Did you mean 'level'"),
        (lambda: labelled(CJ=np.eye(2), outputs=["a"]), "process.outputs has 1 name"),
        (lambda: labelled(DJ=np.eye(2), outputs=["flow"]), "process.DJ needs process.CJ"),
        (lambda: labelled().with_residuals(["R1"]), "no residual 'R1'"),
        (lambda: labelled().with_detector(Kalman(residuals=["a"])), "detector.residuals has 1"),
        (lambda: Kalman(alarm="every"), "detector.alarm is 'every'"),
        (lambda: Scenario(Process(0, 1, 1), None, Kalman(), units={"x": "m"}), "units: .*'x'"),
        (lambda: Scenario(Process(0, 1, 1), None, Kalman(), units={"S1": 3}), "units.S1 must"),
        (lambda: Scenario(Process(0, 1, 1), None, Kalman(), limits={"S1": 0}), "limits.S1 must"),
    ],
)
def test_a_wrong_name_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_results_copy_of_the_scenario_keeps_the_outputs_names():
    assert loads(scenario_text(labelled())).output_names == ("level", "flow")
    assert loads(scenario_text(labelled(CJ=[1, 1]))).output_names == ("P1",)
    assert '"CJ"' in scenario_text(labelled(), as_released=True)
