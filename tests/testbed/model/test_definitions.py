import pickle

import numpy as np
import pytest

import testbed
from testbed import Controller, InputError, Kalman, Process, Scenario, Uniform

HEATER = """
sample_time = 0.5
[parameters]
mass = { distribution = "uniform", range = [1, 3] }
[definitions]
PI = "Kp * (1 + 1/(8s))"
Kp = 2
lag = "4 * mass"
noise = "0.1^2"
[process]
time = "continuous"
A = "-1/lag"
B = "[max(1, 0.5)/lag]"
C = { terms = { "Kp / Kp" = 1 } }
[controller]
time = "continuous"
transfer = [["-PI"]]
[detector]
design = "kalman"
V = "noise"
"""


def written_out(Kp):
    return Scenario(
        Process("-1/(4*mass)", "1/(4*mass)", 1, time="continuous"),
        Controller(transfer=f"-({Kp} * (1 + 1/(8*s)))", time="continuous"),
        Kalman(V=0.1**2),
        parameters={"mass": Uniform(1, 3)},
        sample_time=0.5,
    )


def assert_same(first, second):
    values = np.array([[1.2], [2.5]])
    for ours, theirs in zip(first.realise(values), second.realise(values), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


@pytest.fixture
def heater(tmp_path):
    (tmp_path / "heater.toml").write_text(HEATER)
    return tmp_path / "heater.toml"


def test_definitions_serve_in_entries_terms_transfers_and_weights(heater):
    scenario = testbed.load(heater)
    assert_same(scenario, written_out(2))
    assert_same(pickle.loads(pickle.dumps(scenario)), written_out(2))
    assert_same(scenario.with_detector(Kalman(V="noise")), written_out(2))
    assert scenario.realise_compactly(np.ones((2, 1))).C.ndim == 2


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_definition_can_still_be_overridden(heater, suffix):
    saved = heater.with_name(f"saved.{suffix}")
    testbed.save(testbed.load(heater, definitions={"Kp": 5}), saved)
    assert_same(testbed.load(saved), written_out(5))
    assert_same(testbed.load(saved, definitions={"Kp": "1/2"}), written_out(0.5))
    with pytest.raises(InputError, match="Did you mean 'Kp'"):
        testbed.load(saved, definitions={"kp": 1})


def test_a_block_of_one_scenario_takes_the_definitions_of_the_next():
    first = Scenario(Process("a", 1, 1), None, Kalman(), definitions={"a": 0.5})
    second = Scenario(first.process, None, Kalman(), definitions={"a": 0.25})
    assert [testbed.closed_loop(s).A[0, 0] for s in (first, second)] == [0.5, 0.25]


def test_definitions_serve_in_a_network():
    def gain(weight, **options):
        edges = [(1, 2, weight), (2, 3)]
        return testbed.gain(Scenario.from_network(edges, targets=[3], leak=0.1, **options)).value

    assert gain("2*w", definitions={"w": 1.5}) == gain(3) != gain(1)


def test_a_parameter_keeps_a_name_that_could_mean_something_else():
    laws = {"e": Uniform(0.5, 0.5), "max": Uniform(2, 2), "s²": Uniform(3, 3), "v": Uniform(4, 4)}
    loop = {"A": "e^2", "B": "max(max, 1)", "Cp": "s²", "Cr": "v²"}
    found = testbed.closed_loop(Scenario.from_loop(loop, parameters=laws))
    assert [M.item() for M in (found.A, found.B, found.Cp, found.Cr)] == [0.25, 2, 3, 16]


@pytest.mark.parametrize(
    ("definitions", "words"),
    [
        ({"a": "b", "b": "2*a"}, "circle: a uses b uses a"),
        ({"a": "2*bb", "b": 1}, "definitions.a: .* uses 'bb', which is not defined.* mean 'b'"),
        ({"a": "1/0"}, "definitions.a must be a finite number"),
        ({"a": [1, 2]}, "definitions.a must be a number"),
        ({"a": 1, "d": 1}, "definitions.d has the name of a parameter"),
        ({"a": 1, "s": 1}, "belong to transfer functions"),
        ({"a": 1, "pi": 3}, "could not use the name 'pi'"),
        ({"a": "1/s"}, "process.A .* uses 's', which is not a parameter"),
        ({"a": "a60", "a0": "d"} | {f"a{k + 1}": f"a{k}*a{k}" for k in range(60)}, "20,000 op"),
        ({"a": "a999", "a0": "d"} | {f"a{k + 1}": f"-a{k}" for k in range(999)}, "deep"),
    ],
)
def test_bad_definitions_are_refused(definitions, words):
    laws = {"d": Uniform(0, 1)}
    with pytest.raises(InputError, match=words):
        Scenario(Process("a", 1, 1), None, Kalman(), definitions=definitions, parameters=laws)
