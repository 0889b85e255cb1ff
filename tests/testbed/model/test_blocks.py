import control
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

from testbed.errors import InputError
from testbed.model.blocks import Process
from testbed.model.entries.matrix import as_matrix
from testbed.model.loop import ClosedLoop


def test_a_loop_orients_vectors_and_fills_in_zeros():
    loop = ClosedLoop(np.eye(2), [1, 2], [3, 4], 0, np.eye(2), None)
    assert [m.shape for m in loop.matrices] == [(2, 2), (2, 1), (1, 2), (1, 1), (2, 2), (2, 1)]


def test_a_loop_may_have_no_state():
    assert ClosedLoop([], [], [], [[1, 2]], [], np.eye(2)).B.shape == (0, 2)
    assert ClosedLoop(None, None, None, 2, None, 0).Dr.shape == (1, 1)


def test_a_loop_keeps_a_read_only_copy():
    A = np.array([[0.5]])
    loop = ClosedLoop(A, 1, 1, 0, 0, 1)
    A[0, 0] = 2
    assert loop.A[0, 0] == 0.5
    assert not any(matrix.flags.writeable for matrix in loop.matrices)
    with pytest.raises(AttributeError):
        loop.A = A


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2]]}, "process.A has 1 row and 2 columns"),
        ({"A": [1, 0, 0, 1]}, "process.A is a flat list"),
        ({"B": np.ones((3, 1))}, "process.B has 3 rows, but process.A has 2 states"),
        ({"B": [[1, 2]]}, "transposed"),
        ({"B": [[1], [np.nan]]}, r"process.B \(row 2, column 1\) is nan"),
        ({"B": [[1], [10**400]]}, "finite"),
        ({"B": [[1], [True]]}, "must be a number"),
        ({"B": np.array([1j, 0])}, "complex"),
        ({"B": [[1], [1, 2]]}, "different lengths"),
        ({"B": np.ones((2, 1, 1))}, "3 axes"),
        ({"B": {"nominal": [1, 2], "terms": {"d": [1, 2, 3]}}}, "same shape"),
        ({"C": np.eye(2), "D": 1}, "process.D is one entry"),
        ({"CJ": []}, "process.CJ is empty"),
        ({"A": scipy.sparse.coo_array((10**6, 10**6))}, "past the limit"),
        ({"time": "continous"}, "Did you mean 'continuous'"),
        ({"actuators": ["a", "b"]}, "2 names"),
        ({"actuators": ["a"], "sensors": ["a"]}, "both hold 'a'"),
    ],
)
def test_a_wrong_process_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        Process(**{"A": np.eye(2), "B": [0, 1], "C": [1, 0]} | change)


@pytest.mark.parametrize("text", ["[1 -2; 3 4]", "[1, -2\n3, 4];", "[2 - 1 -2; (1 +2) 2 * 2;]"])
def test_matlab_text(text):
    assert as_matrix(text, "A").tolist() == [[1, -2], [3, 4]]


def test_matlab_text_with_decimal_commas_is_refused():
    with pytest.raises(InputError, match="decimal"):
        as_matrix("[1,5 -0,5]", "A")


def test_a_python_control_system_keeps_its_period_names_and_feedthrough():
    process = Process.from_system(control.ss(0.5, 1, 2, 3, 0.25, inputs="pump", outputs="level"))
    assert (process.time, process.sample_time, process.D.item()) == ("discrete", 0.25, 3)
    assert process.actuators + process.sensors == ("pump", "level")
    assert Process.from_system(control.tf(1, [1, 1])).actuators == ("A1",)
    with pytest.raises(InputError, match="dt is None"):
        Process.from_system(control.ss(0.5, 1, 1, 0, None))


def test_scipy_systems():
    assert Process.from_system(scipy.signal.lti([1], [1, 2])).time == "continuous"
    assert Process.from_system(scipy.signal.dlti([1], [1, 0.5], dt=0.1)).sample_time == 0.1
