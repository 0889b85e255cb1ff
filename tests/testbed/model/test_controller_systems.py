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


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_controller_on_another_time_base_is_refused(dt):
    with pytest.raises(testbed.InputError, match="controller: the system must be discrete"):
        poles(control.ss(0.1, 1, -0.1, 0, dt))
