"""Transfer functions that come from python-control and SciPy."""

import control
import numpy as np
import pytest
from scipy import signal

import testbed
from testbed import LQG, Detector, InputError, Kalman, Process, Scenario
from testbed.model.transfer import systems
from testbed.model.transfer.response import response


def peak(system, step):
    """The squared H∞ norm of the sampled plant."""
    loop = testbed.closed_loop(Scenario(system, None, Detector(E=1), sample_time=step))
    return testbed.gain(testbed.ClosedLoop(loop.A, loop.B, loop.Cp, 0, None, 1)).value


def lag_with_pade(order, scale):
    top, bottom = control.pade(0.1 * scale, order)
    return control.tf(top, np.polymul(bottom, [scale, 1]))


@pytest.mark.parametrize("scale", [1e-5, 1, 1e5])
def test_a_plant_with_unit_gain_keeps_it_on_any_time_scale(scale):
    rates = np.arange(1, 8) / scale
    low_pass = signal.butter(12, 1 / scale, analog=True, output="zpk")
    for system in (
        control.zpk([], -rates, rates.prod()),
        signal.lti(*low_pass),
        Process(
            *signal.tf2ss(1, np.poly(low_pass[1]))[:2],
            np.eye(12)[-1] * low_pass[2],
            time="continuous",
        ),
        lag_with_pade(12, scale),
    ):
        assert peak(system, 0.02 * scale) == pytest.approx(1, rel=1e-9)


def test_designs_do_not_depend_on_who_realised_the_plant(tmp_path):
    top, bottom = [3, 12], [1, 7, 6]
    plants = [
        control.tf(top, bottom),
        signal.lti(top, bottom),
        signal.lti([-4], [-1, -6], 3),
        Process(transfer="1.8/(s + 1) + 1.2/(s + 6)", time="continuous"),
        Process(*signal.tf2ss(top, bottom), time="continuous", hidden_states=True),
    ]
    scenarios = [Scenario(plant, LQG(), Kalman(), sample_time=0.1) for plant in plants]
    testbed.save(scenarios[0], tmp_path / "s.toml")
    gains = [testbed.gain(s).value for s in [*scenarios, testbed.load(tmp_path / "s.toml")]]
    assert gains == pytest.approx([gains[0]] * 6, rel=1e-9)


def test_a_pade_plant_has_a_design():
    scenario = Scenario(lag_with_pade(8, 1e-3), LQG(), Kalman(), sample_time=2e-5)
    assert np.abs(np.linalg.eigvals(testbed.closed_loop(scenario).A)).max() < 1


@pytest.mark.parametrize(
    ("dt", "rtol"), [(0, 1e-9), (0.5, 1e-9), (0.2, 1e-9), (0.05, 1e-9), (0.02, 1e-8)]
)
def test_an_unstable_matrix_with_a_common_denominator_can_be_stabilised(dt, rtol):
    rng = np.random.default_rng(0)
    for _ in range(20):
        A = np.diag([0.5, -1, -2, 0.1]) + np.diag([1, 2, 0], 1) - np.diag([0, 2, 0], -1)
        source = control.ss(A, rng.normal(size=(4, 2)), rng.normal(size=(3, 4)), 0)
        source = source.sample(dt) if dt else source
        scenario = Scenario(control.tf(source), LQG(), Kalman())
        process, points = scenario.process, np.array([0.3j, 2j])
        found = response([process.A, process.B, process.C, process.D], points)
        np.testing.assert_allclose(found, source(points).transpose(2, 0, 1), rtol=rtol)
        assert (np.abs(np.linalg.eigvals(process.A)) > 1).sum() == 2 or not dt


def test_unstable_poles_that_differ_by_more_than_rounding_stay_apart():
    slow = np.poly([0.99, 0.98, 0.97])
    bottoms = [np.polymul(slow, [1, -pole]) for pole in (1.01, 1.01001)]
    process = Process.from_system(control.tf([[[1], [1]]], [bottoms], 1))
    assert np.sort(np.linalg.eigvals(process.A).real)[-2:] == pytest.approx([1.01, 1.01001], 1e-8)


def test_scipy_systems_may_have_several_outputs():
    for system in (
        signal.ZerosPolesGain([[-1], [-3]], [-2, -4], [5, 6]),
        signal.TransferFunction([[5, 5], [6, 18]], [1, 6, 8]),
    ):
        process = Process.from_system(system)
        found = response([process.A, process.B, process.C, process.D], np.zeros(1))
        np.testing.assert_allclose(found.ravel(), [5 / 8, 18 / 8])


def test_a_constant_has_no_state_and_its_true_value_can_be_the_harm():
    process = Process.from_system(signal.lti(2, 1), outputs=["S1"])
    scenario = Scenario(process, None, Detector(E=0.5), sample_time=1)
    assert (scenario.states, testbed.gain(scenario).value) == (0, pytest.approx(4))


def test_cj_refers_to_the_states_of_the_systems_own_library():
    system = signal.lti([1], [1, 3, 2])
    process = Process.from_system(system, CJ=[1, 0])
    assert np.array_equal(process.A, system.to_ss().A)
    assert not process.hidden_states


def test_a_realisation_that_lost_a_state_is_refused(monkeypatch):
    def truncated(A, B, C, D):
        return [A[1:, 1:], B[1:], C[:, 1:], D]

    monkeypatch.setattr(systems, "without_idle_states", truncated)
    with pytest.raises(InputError, match="misses its frequency response"):
        Process.from_system(control.tf(1, [1, 3, 3, 1]))


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1, 0], [1]), "improper"),
        (control.frd([1, 2], [1, 2]), "no state-space form"),
        (signal.lti([], [-1 + 1j], 1), "conjugate pairs"),
        (control.tf([np.nan], [1, 1]), "finite"),
    ],
)
def test_a_system_with_no_real_state_space_form_is_refused(system, message):
    with pytest.raises(InputError, match=f"process: a .*{message}"):
        Process.from_system(system)
