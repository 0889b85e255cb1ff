import control
import numpy as np
import pytest

import testbed

PROCESS = control.ss(0.5, 1, 1, 0, 0.1)


def poles(controller):
    scenario = testbed.Scenario(PROCESS, controller, testbed.Detector(E=1))
    return np.sort_complex(np.linalg.eigvals(testbed.closed_loop(scenario).A))


@pytest.mark.parametrize("controller", [control.ss(0.1, 1, -0.1, -0.2, 0.1), control.tf(-0.2, 1)])
def test_a_system_as_the_controller_has_no_implied_minus(controller):
    loop = control.feedback(PROCESS, controller, sign=1)
    np.testing.assert_allclose(poles(controller), np.sort_complex(loop.poles()))


def test_no_controller_leaves_the_loop_open():
    assert poles(None).tolist() == [0.5]


def test_a_controller_with_another_sample_time_is_refused():
    with pytest.raises(testbed.InputError, match="controller: the system must be discrete"):
        poles(control.ss(0.1, 1, -0.1, 0, 0.2))


def test_a_continuous_controller_is_sampled_by_tustins_rule():
    law = control.ss([[-1, 2], [0, 0]], [[1], [0.5]], [[-0.3, -0.2]], -0.1)
    np.testing.assert_allclose(poles(law), poles(control.c2d(law, 0.1, "tustin")))


@pytest.mark.parametrize("Kd", [0.0, 0.03, 0.007])
def test_an_unfiltered_derivative_is_a_backward_difference(Kd):
    s, z = control.tf("s"), control.tf([1, 0], 1, 0.1)
    wanted = -(0.2 + 0.4 * 0.05 * (z + 1) / (z - 1) + Kd * (z - 1) / (0.1 * z))
    laws = {"Kd": testbed.Uniform(0, 0.03)}
    for law in (
        testbed.Controller(transfer="-0.2 (1 + 1/(0.5s) + 5 Kd s)", time="continuous"),
        testbed.Controller(transfer="-(Kd s² + 0.2s + 0.4)/s", time="continuous"),
        -(0.2 + 0.4 / s + Kd * s),
    ):
        scenario = testbed.Scenario(PROCESS, law, testbed.Kalman(), parameters=laws)
        blocks = scenario.realise([[Kd]])
        found = control.ss(blocks.Ac[0], blocks.Bc[0], blocks.Cc[0], blocks.Dc[0], 0.1)
        assert found([2j, -3]) == pytest.approx(wanted([2j, -3]), rel=1e-12)


def test_a_derivative_is_wired_by_name_and_needs_a_sample_time():
    process = testbed.Process(-1, 1, [1, 2], sensors=["a", "b"], time="continuous")
    law = control.tf([-0.1, -1], 1, inputs="b")
    sampled = testbed.Scenario(process, law, testbed.Kalman(), sample_time=0.1)
    assert sampled.realise(np.empty((1, 0))).Dc[0, 0] == pytest.approx([0, -2])
    with pytest.raises(testbed.InputError, match="Only a controller in a loop with a sample_time"):
        testbed.Scenario(process, law, testbed.Kalman())
    with pytest.raises(testbed.InputError, match="only for a first derivative"):
        poles(control.tf([1, 0, 0], 1))


def test_a_process_with_no_sample_time_takes_the_controllers():
    process, law = control.ss(0.9, 1, 1, 0, True), control.ss(0.2, 1, -0.1, 0, 0.1)
    assert testbed.Scenario(process, law, testbed.Kalman()).sample_time == 0.1


def gains_of(law, **names):
    process = control.ss(np.diag([0.9, 0.5]), np.eye(2), np.eye(2), 0, 0.1, **names)
    return testbed.Scenario(process, law, testbed.Kalman()).realise(np.empty((1, 0))).Dc[0].tolist()


def static(D, inputs, outputs):
    return control.ss([], [], [], D, 0.1, inputs=inputs, outputs=outputs)


def test_a_controller_is_wired_by_name():
    names = {"inputs": ["fan", "fuel"], "outputs": ["speed", "heat"]}
    law = static([[1, 2], [3, 4]], ["heat", "speed"], ["fuel", "fan"])
    assert gains_of(law, **names) == [[4, 3], [2, 1]]
    assert gains_of(law) == [[1, 2], [3, 4]]
    assert gains_of(static([[5]], ["heat"], ["fan"]), **names) == [[0, 5], [0, 0]]
    assert gains_of(static([[5]], ["y[1]"], ["u[1]"])) == [[0, 0], [0, 5]]
    with pytest.raises(testbed.InputError, match=r"its input 'hat' is no sensor.*'heat'"):
        gains_of(static(np.eye(2), ["hat", "speed"], ["fuel", "fan"]), **names)
