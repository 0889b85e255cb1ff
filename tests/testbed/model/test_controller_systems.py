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
