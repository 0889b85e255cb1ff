"""Plants of the kinds that the quick search cannot vouch for, each with an uncertain input gain."""

import numpy as np
import scipy.linalg

import testbed


def under_lqg(name, A, B, C, D=None, sample_time=None):
    """The plant with a Kalman detector. It is continuous if it has a ``sample_time``."""
    time = "continuous" if sample_time else "discrete"
    return testbed.Scenario(
        testbed.Process(A, {"terms": {"k": B}}, C, D=D, time=time),
        testbed.LQG(),
        testbed.Kalman(),
        sample_time=sample_time or 1.0,
        parameters={"k": testbed.Uniform(0.9, 1.1)},
        name=name,
    )


def set_ups(scenario):
    """The scenario with every actuator open, and with its first sensor open."""
    process = scenario.process
    yield "actuators", scenario.with_channels(process.actuators, ())
    yield "a sensor", scenario.with_channels((), process.sensors[:1])


def _rod(rng, n, leak=0.1):
    links = rng.uniform(0.5, 2, n - 1)
    A = np.diag(links, 1) + np.diag(links, -1)
    return A - np.diag(A.sum(axis=1) + leak)


def wide(rng, n=8):
    """A rod with three heaters and two thermometers."""
    at = np.eye(n)
    return under_lqg("wide", _rod(rng, n), at[:, [0, n // 2, -1]], at[[1, -2]], sample_time=0.3)


def beam(rng, n=20, damping=1e-3):
    """A beam that is pushed at one point, with its speed measured there."""
    rates = np.arange(1, n // 2 + 1) ** 2 * rng.uniform(0.9, 1.1, n // 2)
    A = scipy.linalg.block_diag(*([[0, w], [-w, -2 * damping * w]] for w in rates))
    B = np.kron(np.sin(np.arange(1, n // 2 + 1) * rng.uniform(0.4, 0.5)), [0, 1])[:, None]
    return under_lqg("beam", A, B, B.T, sample_time=1 / rates.max())


def masses(rng, n=8):
    """Masses on springs with no damping, so that the poles and the zeros lie on the circle."""
    K = _rod(rng, n // 2, leak=0.5)
    A = np.block([[0 * K, np.eye(len(K))], [K, 0 * K]])
    return under_lqg("masses", A, np.eye(n)[:, [len(K)]], np.eye(n)[:1], sample_time=0.2)


def dead_time(rng, n=16):
    """Two lags behind a dead time."""
    A = np.eye(n, k=-1)
    A[-2, -2], A[-1, -1] = rng.uniform(0.7, 0.95, 2)
    return under_lqg("dead time", A, 0.02 * np.eye(n, 1), np.eye(n)[-1:])


def recycle(rng, n=10):
    """A share of the product returns after a dead time. Both ends of the pipe are measured."""
    A, B = np.eye(n, k=-1), np.eye(n, 1) * rng.uniform(-2, 2, 2)
    A[0, -1] = rng.uniform(0.1, 0.3)
    return under_lqg("recycle", A, B, np.eye(n)[[0, -1]] * [[1], [5]], [[0, 0], [20, 100]])


def chain(rng, n=10):
    """A rod that is heated at one end and measured at the other."""
    return under_lqg("chain", _rod(rng, n), np.eye(n, 1), np.eye(n)[-1:], sample_time=0.5)


def tanks(rng, n=4):
    """Tanks with no outflow, so that the plant integrates."""
    at = np.eye(n)
    return under_lqg("tanks", _rod(rng, n, leak=0), at[:, :1], at[-1:], sample_time=0.3)


def servo(rng, n=4):
    """A free mass, which is a double integrator, behind the lags of its motor."""
    A = np.eye(n, k=-1) - np.diag([*rng.uniform(1, 3, n - 2), 0, 0])
    return under_lqg("servo", A, np.eye(n, 1), np.eye(n)[-1:], sample_time=0.2)


def pi_loops(rng, n=6):
    """A rod with a PI loop at each end, whose errors are watched. A bias leaves no error."""
    ends, one = np.eye(n)[[0, -1]], np.eye(2)
    law = testbed.Controller(A=one, B=0.2 * one, C=-0.1 * one, D=-0.5 * one)
    scenario = under_lqg("PI loops", _rod(rng, n), ends.T, ends, sample_time=0.2)
    return scenario.with_controller(law).with_detector(testbed.Detector(E=one))


def stiff(rng, n=30):
    """Time constants that span four decades, as in an engine."""
    turn = np.eye(n) + 0.2 * rng.standard_normal((n, n)) / n**0.5
    A = turn @ np.diag(-np.geomspace(0.1, 1000, n)) @ np.linalg.inv(turn)
    B = rng.standard_normal((n, 3)) * [1, 10, 100]
    C = rng.standard_normal((5, n)) * np.geomspace(0.01, 100, 5)[:, None]
    return under_lqg("stiff", A, B, C, sample_time=0.02)


KINDS = (wide, beam, masses, dead_time, recycle, chain, tanks, servo, pi_loops, stiff)
