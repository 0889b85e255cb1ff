"""Physical loops with ranges and alarms near their reach, and the cone program in cvxpy."""

import math
from functools import cache

import cvxpy as cp
import numpy as np
from scipy.integrate import odeint

import testbed
from testbed.simulation.simulator import Simulator
from tests.support import physical, plants


def rebuilt(scenario, **changes):
    """The scenario with other ranges, alarms or parameters."""
    split = len(scenario.open_actuators)
    kept = {
        "process": scenario.process,
        "controller": scenario.controller,
        "detector": scenario.detector,
        "parameters": scenario.parameters,
        "actuators": scenario.channels[:split],
        "sensors": scenario.channels[split:],
        "sample_time": scenario.sample_time,
        "definitions": scenario.definitions,
        "name": scenario.name,
    }
    return testbed.Scenario(**kept | changes)


@cache
def tank():
    """The quadruple tank's equations, sampled faster and with a duller detector."""
    return rebuilt(
        testbed.load("quadruple-tank"),
        sample_time=2.0,
        detector=testbed.Kalman(W=0.01, V=0.0025, threshold=0.5),
        parameters={"gamma1": testbed.Uniform(0.40, 0.46), "gamma2": testbed.Uniform(0.31, 0.37)},
        operating_point={"pump1": 3.15, "pump2": 3.15},
        ranges={"pump1": (0, 10), "pump2": (0, 10)},
        limits={"h3": (-np.inf, 12)},
    )


@cache
def reactor():
    """The reactor's equations, with tighter alarms and only its thermometer open."""
    return rebuilt(
        testbed.load("reactor", definitions={"Kp": 3, "Ti": 0.5}),
        detector=None,
        actuators=(),
        sensors=["thermometer"],
        operating_point={"coolant": 300},
        ranges={"coolant": (250, 350)},
        alarms={"analyser": (0.78, 0.95), "thermometer": (321, 328)},
    )


def drawn(seed):
    """A physical loop with some channels open, and some ranges and alarms of every kind."""
    rng = np.random.default_rng([20, seed])
    base = plants.KINDS[seed // 2 % 9](rng) if seed % 2 else physical.draw(seed // 2)
    actuators, sensors = base.actuator_names, base.sensor_names
    opened = [(actuators, ()), ((), sensors[:1]), (actuators[:1], sensors[-1:])][rng.integers(3)]
    base = base.with_channels(*opened)
    # Each end is set near what a slow, random attack brings about.
    probe = rng.standard_normal((1, 6, len(base.channels))).repeat(20, axis=1)
    signals = Simulator(base, base.point()[None]).run(probe, tail=False, keep=True).signals
    sizes = np.abs(
        np.concatenate([signals[k] for k in ("u_received", "y_received", "y_r")], axis=2)
    )
    sizes = dict(zip(actuators + sensors + base.residual_names, sizes[0].max(axis=0), strict=True))

    def ends(names, chance, width):
        table = {}
        for name in (name for name in names if rng.random() < chance and sizes[name]):
            low, high = width * sizes[name] * 10 ** rng.uniform(-0.5, 0.5, 2)
            table[name] = (-np.inf if rng.random() < 0.1 else -low, high)
        return table

    alarms = ends(sensors, 0.4, 0.7) | ends(actuators + base.residual_names, 0.15, 0.7)
    limited = rebuilt(base, ranges=ends(actuators, 0.8, 2) | ends(sensors, 0.3, 3), alarms=alarms)
    kind = rng.choice(["total", "each", "window", "none" if alarms else "total"])
    threshold = float((signals["y_r"] ** 2).sum() * 10 ** rng.uniform(-3, 0)) or 1.0
    if kind == "window":
        return limited.with_alarm(threshold=threshold, window=int(rng.integers(1, 12)))
    return limited.with_alarm(threshold=threshold, alarm=str(kind))


def by_cvxpy(scenario, output, side, steps, energy=None, whitening=None):
    """The most before the alarm at a fixed horizon, from the simulator's pulse responses."""
    point, channels = scenario.point()[None], len(scenario.channels)
    pulses = np.eye(steps * channels).reshape(-1, steps, channels)
    signals = (
        Simulator(scenario, point, small_signal=True).run(pulses, tail=False, keep=True).signals
    )
    attack, bands = cp.Variable(steps * channels), scenario.bands(point)

    def of(name, index):
        return signals[name][:, :, index].T @ attack

    rules = [] if energy is None else [cp.norm(attack) <= energy**0.5]
    for name, band in (
        ("u_received", bands.actuator_range),
        ("u", bands.actuator_range),
        ("u", bands.actuator_alarm),
        ("y_received", bands.sensor_range),
        ("y_received", bands.sensor_alarm),
        ("y_r", bands.residual_alarm),
    ):
        for end in np.concatenate(band):
            rules += [of(name, i) / end[i] <= 1 for i in np.flatnonzero(np.isfinite(end))]
    residuals = [of("y_r", i) for i in range(len(scenario.residual_names))]
    if whitening is not None:
        rules.append(cp.norm(whitening @ cp.vstack(residuals), axis=0) <= 1)
    elif scenario.alarm != "none":
        window = min(scenario.window or steps, steps)
        for group in [[r] for r in residuals] if scenario.alarm == "each" else [residuals]:
            rows = cp.vstack(group) / scenario.threshold**0.5
            rules += [
                cp.norm(rows[:, k : k + window], "fro") <= 1 for k in range(steps - window + 1)
            ]
    return cp.Problem(cp.Maximize(side * of("y_p", output)[-1]), rules).solve(cp.CLARABEL)


class BySciPy:
    """A process as an outside simulator, written apart from the product's equations."""

    def __init__(self, rates, read, rest, period):
        self.rates, self.read, self.rest, self.period = rates, read, np.array(rest), period

    def reset(self):
        self.state = self.rest
        return self.read(*self.state)

    def step(self, inputs):
        self.state = odeint(
            lambda state, _: self.rates(*state, **inputs),
            self.state,
            [0, self.period],
            rtol=1e-10,
            atol=1e-11,
        )[1]
        return self.read(*self.state)


def real_tank(gamma1=0.43, gamma2=0.34):
    outlets, areas = np.array([0.071, 0.057] * 2), np.array([28, 32] * 2)

    def inflows(pump1, pump2):
        one, two = 3.14 * pump1, 3.29 * pump2
        return np.array([gamma1 * one, gamma2 * two, (1 - gamma2) * two, (1 - gamma1) * one])

    def rates(*levels, pump1, pump2):
        drains = outlets * np.sqrt(2 * 981 * np.maximum(levels, 0))
        return (inflows(pump1, pump2) - drains + [drains[2], drains[3], 0, 0]) / areas

    def read(h1, h2, h3, h4):
        return {"level1": h1 / 2, "level2": h2 / 2, "h1": h1, "h2": h2, "h3": h3, "h4": h4}

    steady = inflows(3.15, 3.15)
    steady[:2] += steady[2:]
    return BySciPy(rates, read, (steady / outlets) ** 2 / (2 * 981), 2.0)


def real_reactor():
    def rates(Ca, T, coolant):
        reaction = 7.2e10 * math.exp(-8750 / T) * Ca
        return 1 - Ca - reaction, 350 - T + 5e4 / 239 * reaction + 5e4 / 23900 * (coolant - T)

    def read(Ca, T):
        return {"analyser": Ca, "thermometer": T, "T": T}

    return BySciPy(rates, read, (0.87725294608097, 324.475443431599), 0.05)
