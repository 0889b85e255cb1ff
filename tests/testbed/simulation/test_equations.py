"""Equations in the simulator, against SciPy's integrator and closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import testbed
from testbed.simulation.simulator import Simulator

REACTOR = {
    "c": "1 - c - 7.2e10 * exp(-8750 / T) * c",
    "T": "350 - T + 209 * 7.2e10 * exp(-8750 / T) * c + k * (jacket - T)",
}
# From −1, x' = x² + 1 gives tan(t − π/4), which is infinite at t = 3π/4.
TANGENT = np.tan(0.1 * np.arange(24) - math.pi / 4) + 1


def reactor_rates(x, u, k):
    rate = 7.2e10 * math.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209 * rate + k * (u[0] - x[1])]


def looped(equations, guess, *, rest, period, controller=None, parameters=None, **process):
    """A process whose one actuator is open, with its last state measured and never alarmed on."""
    (actuator,), sensor = rest, list(guess)[-1]
    process = {"time": "continuous", "outputs": list(guess), "sensors": [sensor]} | process
    return testbed.Scenario(
        testbed.Process(equations=equations, guess=guess, actuators=[actuator], **process),
        controller,
        testbed.Detector(E=1, alarm="none"),
        operating_point=rest,
        sample_time=period,
        parameters=parameters,
    )


def reactor(equations=REACTOR, **keys):
    parameters = {"k": testbed.Uniform(2.05, 2.15)}
    keys |= {"rest": {"jacket": 300}, "period": 0.05, "parameters": parameters}
    return looped(equations, {"c": 0.88, "T": 324}, **keys)


def replayed(rates, run, period):
    """The states under the inputs that the run received."""
    states = [run.x_at_rest.values]
    for u in (run.u_received + run.u_at_rest).values[:-1]:
        found = solve_ivp(
            lambda _, x, u=u: rates(x, u), (0, period), states[-1], "LSODA", rtol=1e-12, atol=1e-14
        )
        states.append(found.y[:, -1])
    return np.array(states) - states[0]


@pytest.mark.parametrize("equations", [REACTOR, reactor_rates], ids=["file", "function"])
def test_a_reactor_is_followed_through_ignition(equations):
    run = testbed.simulate(reactor(equations), np.full(30, 25.0), tail=False)
    want = replayed(lambda x, u: reactor_rates(x, u, 2.1), run, 0.05)
    assert want[:, 1].max() > 100
    np.testing.assert_allclose(run.x, want, rtol=1e-6)
    np.testing.assert_allclose(run.y_p, want, rtol=1e-6, atol=1e-12)
    assert run.process_state.values.tolist() == ["c", "T"]


def test_a_python_control_system_gives_the_noisy_run_of_its_expressions():
    control = pytest.importorskip("control")
    system = control.nlsys(
        lambda t, x, u, params: reactor_rates(x, u, 2.1),
        lambda t, x, u, params: x[1:],
        states=["c", "T"],
        inputs=["jacket"],
        outputs=["thermometer"],
    )
    process = testbed.Process.from_system(system, guess={"c": 0.88, "T": 324})
    keys = {"operating_point": {"jacket": 300}, "sample_time": 0.05}
    wired = testbed.Scenario(process, None, testbed.Detector(E=1), **keys)
    options = {"tail": False, "noise": testbed.Noise(2.0, 0.1)}
    got, want = (testbed.simulate(one, np.zeros(20), **options) for one in (wired, reactor()))
    assert want.u_received.std() > 1
    np.testing.assert_allclose(got.y, want.y, rtol=1e-8)


@pytest.mark.parametrize(
    ("rate", "area"), [("max(t - 0.9, 0)", 0.005), ("min(t, 0.03)", 0.02955)], ids=["late", "early"]
)
def test_a_kink_near_either_end_of_a_sample_is_found(rate, area):
    # The leaks give it a steady state, and are too slow to matter.
    equations = {"t": "u - 1e-9 * t", "area": f"{rate} - 1e-9 * area"}
    scenario = looped(equations, {"t": 0, "area": 0}, rest={"u": 0}, period=1)
    runs = Simulator(scenario, np.zeros((1, 0))).run(np.ones((1, 1)), tail=False)
    assert runs.final[0, 1] == pytest.approx(area, rel=1e-6)


def test_a_stiff_process():
    equations = {"fast": "1e8 * (u - fast**3)", "slow": "fast - slow"}
    scenario = looped(equations, {"fast": 1, "slow": 1}, rest={"u": 1}, period=0.5)
    run = testbed.simulate(scenario, np.full(6, 7.0), tail=False)
    np.testing.assert_allclose(run.x[1:, 0], 1, rtol=1e-8)
    np.testing.assert_allclose(run.x[:, 1], 1 - np.exp(-0.5 * np.arange(6)), rtol=1e-7)


def test_each_plant_starts_at_its_own_steady_state():
    runs = testbed.simulate(reactor(), np.zeros(5), at={"k": [2.05, 2.15]})
    for rest, k in zip(runs.x_at_rest.values, (2.05, 2.15), strict=True):
        np.testing.assert_allclose(reactor_rates(rest, [300], k), 0, atol=1e-10)
    assert np.abs(runs.x).max() < 1e-10
    assert runs.at_rest.all()


def test_a_small_attack_keeps_its_digits_and_a_large_one_leaves_the_linearisation():
    scenario = reactor(controller=testbed.Controller(1, 1, -0.3, -3))
    signal = np.random.default_rng(0).standard_normal(40)

    def ratio(size):
        real, linear = (testbed.simulate(scenario, size * signal, linear=on) for on in (0, 1))
        return float(real.performance_energy / linear.performance_energy)

    assert ratio(1e-5) == pytest.approx(1, abs=1e-6)
    assert ratio(10) != pytest.approx(1, abs=1e-3)


def test_a_run_that_blows_up_is_a_result():
    scenario = looped({"x": "x**2 - 1 + u"}, {"x": -1}, rest={"u": 0}, period=0.1)
    run = testbed.simulate(scenario, np.full(40, 2.0))
    assert (run.blow_up_time, bool(run.stealthy)) == (24, False)
    np.testing.assert_allclose(run.x[:24, 0], TANGENT, rtol=1e-7, atol=1e-15)
    assert "step 24 (2.4 s): x blows up" in run.notes


def drain(x, u):
    return [u[0] - math.sqrt(x[0])]


@pytest.mark.parametrize("equations", [{"h": "u - sqrt(h)"}, drain], ids=["file", "function"])
def test_a_run_that_leaves_the_domain_names_the_state(equations):
    # h' = −1 − √h is empty at t = 2 (1 − ln 2).
    run = testbed.simulate(looped(equations, {"h": 1}, rest={"u": 1}, period=0.1), [-2.0] * 20)
    assert run.blow_up_time == 7
    assert ": h blows up, or its expression has no value" in run.notes


def test_a_reading_with_no_value_ends_the_run():
    keys = {"rest": {"u": 1}, "period": 1, "readings": {"pH": "log(c)"}, "sensors": None}
    run = testbed.simulate(looped({"c": "u - c"}, {"c": 1}, **keys), [-2.0] * 5)
    assert run.blow_up_time == 1
    assert ": pH blows up" in run.notes


def test_a_process_that_stays_at_another_steady_state_is_not_at_rest():
    scenario = looped({"x": "x - x**3 + u"}, {"x": 1}, rest={"u": 0}, period=0.5)
    assert testbed.simulate(scenario, [-0.2] * 10).at_rest
    tipped = testbed.simulate(scenario, [-1.0] * 10)
    assert not tipped.at_rest
    assert "not back at rest" in tipped.notes


def test_discrete_equations_and_an_output_that_is_the_actuator():
    keys = {"rest": {"u": 0.75}, "period": 1, "time": "discrete", "outputs": ["u", "x"]}
    scenario = looped({"x": "x**2 / 4 + u"}, {"x": 1}, **keys)
    run = testbed.simulate(scenario, [1.0, 0, 0], tail=False)
    np.testing.assert_allclose(run.y_p, [[1, 0], [0, 1], [0, 0.75]], atol=1e-12)


def test_outputs_between_the_samples_follow_the_equations():
    scenario = looped({"x": "x**2 - 1 + u"}, {"x": -1}, rest={"u": 0}, period=0.4)
    simulator = Simulator(scenario, np.zeros((1, 0)))
    fine = simulator.between(simulator.run(np.full((3, 1), 2.0), tail=False, keep=True), 4)
    np.testing.assert_allclose(fine.ravel(), TANGENT[:12], rtol=1e-8, atol=1e-15)


def test_equations_need_a_sample_time():
    scenario = looped({"x": "u - x**3"}, {"x": 1}, rest={"u": 1}, period=None)
    with pytest.raises(testbed.InputError, match="sample_time"):
        testbed.simulate(scenario, [1.0], step=0.1)
    assert testbed.simulate(scenario, [1.0], step=0.1, linear=True).performance_energy > 0
