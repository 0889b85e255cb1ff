"""Small plants whose answers are known, for ranges, alarms, equations and a mode at z = 1."""

import numpy as np

import testbed

_DETECTOR = testbed.Detector(E=1)


def lag(detector=_DETECTOR, **options):
    """Two lags of gain 1, with no controller. The first is the residual, the second the harm."""
    process = testbed.Process(
        A=[["a", 0], [0.2, 0.8]],
        B=[["1 - a"], [0]],
        C=[[1, 0]],
        CJ=[[0, 1]],
        actuators=["u"],
        sensors=["y"],
    )
    parameters = {"a": testbed.Uniform(0.45, 0.55)}
    return testbed.Scenario(process, None, detector, parameters=parameters, **options)


def tanks(threshold, **options):
    """Two tanks in a row, at rest at 1. The upper one is measured, and the lower one is harmed."""
    process = testbed.Process(
        equations={"upper": "pump - sqrt(upper)", "lower": "sqrt(upper) - sqrt(lower)"},
        readings={"level": "upper"},
        guess={"upper": 1, "lower": 1},
        actuators=["pump"],
        outputs=["lower"],
        time="continuous",
    )
    detector = testbed.Detector(E=1, threshold=threshold)
    return testbed.Scenario(
        process, None, detector, operating_point={"pump": 1}, sample_time=1, **options
    )


class Tanks:
    """The same as an outside simulator, by Runge and Kutta's classical rule."""

    def reset(self):
        self.levels = np.ones(2)
        return {"level": 1.0, "lower": 1.0}

    def step(self, inputs):
        def rates(levels):
            upper, lower = np.sqrt(levels)
            return np.array([inputs["pump"] - upper, upper - lower])

        x, h = self.levels, 0.25
        for _ in range(4):
            k1 = rates(x)
            k2 = rates(x + h / 2 * k1)
            k3 = rates(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3))
        self.levels = x
        return {"level": x[0], "lower": x[1]}


def replayed_on_tanks(signal):
    """The harm and the residual's energy, with no code of the product."""
    plant = Tanks()
    plant.reset()
    rows = [plant.step({"pump": 1 + a}) for a in np.pad(signal[:, 0], (0, 40))]
    return tuple(sum((row[name] - 1) ** 2 for row in rows) for name in ("lower", "level"))


def two_machines(angles, inertia=None):
    """The swing model in absolute angles, which are "hidden", or "harmed" and watched."""
    C = np.eye(4)[2:] if angles == "hidden" else np.eye(4)
    process = testbed.Process(
        A=[[0, 0, 1, 0], [0, 0, 0, 1], ["-4/M", "4/M", "-0.6/M", 0], [7, -7, 0, -1]],
        B=[[0], [0], ["1/M"], [0]],
        C=C,
        CJ=[[0, 0, 0, 1]] if angles == "hidden" else [[0, 1, 0, 2]],
        time="continuous",
    )
    known = {"definitions": {"M": 1}} if inertia is None else {"parameters": {"M": inertia}}
    detector = testbed.Detector(E=np.eye(len(C)))
    return testbed.Scenario(process, None, detector, sample_time=0.2, **known)
