import pickle

import control
import numpy as np
import pytest
from scipy.signal import cont2discrete

from testbed.errors import InputError
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.design import LQG, Kalman
from testbed.model.loop import ClosedLoop
from testbed.model.noise import Noise
from testbed.model.parameters import Uniform
from testbed.model.scenario import Scenario, as_scenario


def spring(k):
    return Process([[0, 1], [-k, -0.5]], [0, 1 / k], np.eye(2), time="continuous")


def written(A="[0 1; -k -0.5]", B=(0, "1/k")):
    return Process(A, B, np.eye(2), time="continuous")


def build(process=None, **options):
    options = {"parameters": {"k": Uniform(1, 3)}, "sample_time": 0.3} | options
    return Scenario(process or written(), LQG(), Kalman(), **options)


@pytest.mark.parametrize("process", [written(), spring, written(A=spring(2.5).A)])
def test_each_realisation_is_discretised(process):
    blocks = build(process).realise(np.array([[1.0], [2.5]]))
    plant = spring(2.5)
    A, B, *_ = cont2discrete((plant.A, plant.B, plant.C, plant.D), 0.3)
    np.testing.assert_allclose(blocks.A[1], A, rtol=1e-13)
    np.testing.assert_allclose(blocks.B[1], B, rtol=1e-13)
    assert all(matrix.ndim == 3 and len(matrix) == 2 for matrix in blocks)


def test_batching_and_pickling_change_no_bit():
    scenario = build(written(A="[0 1; -exp(k)^k -sin(k)]"))
    values = scenario.draw(37, np.random.default_rng(0))
    together, copy = scenario.realise(values), pickle.loads(pickle.dumps(scenario))
    for index in range(len(values)):
        for whole, single in zip(together, copy.realise(values[index : index + 1]), strict=True):
            np.testing.assert_array_equal(whole[index], single[0])


def test_terms_add_to_the_nominal_matrix():
    process = Process(0.5, {"nominal": [[1, "k"]], "terms": {"k^2": [1, 10]}}, 1)
    assert build(process).realise(np.array([[3.0]])).B.tolist() == [[[10, 93]]]


def test_channels_keep_the_order_given():
    scenario = build(costs={"S2": 3})
    other = scenario.with_channels(["A1"], ["S2", "S1"])
    assert (scenario.channels, other.channels) == (("A1",), ("A1", "S2", "S1"))
    assert other.open_sensors.tolist() == [1, 0]
    assert other.costs == {"A1": 1, "S1": 1, "S2": 3}
    assert scenario.with_channels().channels == ()
    assert build(sensors=["S1"]).channels == ("S1",)


def test_a_system_brings_its_sample_time():
    system = control.ss(0.5, 1, 1, 0, 0.25)
    assert build(system, sample_time=None).sample_time == 0.25
    with pytest.raises(InputError, match=r"sampled at 0\.25"):
        build(system)


def test_a_closed_loop_is_a_process_that_measures_the_residual():
    scenario = as_scenario(ClosedLoop(0.5, [[1, 2]], 3, 0, 4, [[5, 6]], threshold=2))
    blocks = scenario.realise(scenario.point()[None])
    assert (scenario.channels, scenario.threshold, scenario.states) == (("A1", "A2"), 2, 1)
    assert (blocks.C.item(), blocks.CJ.item(), blocks.Ee.item()) == (4, 3, 1)
    with pytest.raises(InputError, match="no sensors to attack"):
        scenario.with_channels(sensors=["S1"])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: build().with_channels(["a1"]), "Did you mean 'A1'"),
        (lambda: build().with_channels(["S1"]), "under sensors"),
        (lambda: build().with_channels(["A1", "A1"]), "twice"),
        (lambda: build().point({"kk": 1}), "Did you mean 'k'"),
        (lambda: build().point({"k": np.nan}), "finite"),
        (lambda: build().realise([[1], [0]]), r"process.B \(row 2, column 1\) is inf at k = 0"),
        (lambda: build(written(B=[0, "m"])), r"\[parameters.m\]"),
        (lambda: build(Process(1e4, 1, 1, time="continuous")), "Shorten sample_time"),
        (lambda: build(costs={"A1": 0}), "attack.costs.A1 must be above 0"),
        (lambda: build().with_noise(Noise(process=[1, 2, 3])), "noise.process has 3"),
        (lambda: build(lambda k: Process(0.5, [1] * int(k), 1)).realise([[1]]), "differs"),
        (lambda: Scenario(Process(0.5, 1, 1, 0.1), Controller(D=10), Detector()), "singular"),
        (lambda: Scenario(Process(0.5, 1, 1), Controller(D=np.eye(2)), Kalman()), "controller.D"),
        (lambda: as_scenario("paper"), "testbed.load"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(InputError, match=message):
        action()
