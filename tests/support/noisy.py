"""Seeded noisy loops with saturation, and attacks on them in a separate simulator."""

import itertools
import math

import numpy as np

import testbed

STEPS, FAR = 20_000, 100.0


def _room(rng):
    """A heater on a slow room."""
    rate = rng.uniform(0.01, 0.06)
    return np.array([[1 - rate]]), np.array([[rate]]), np.eye(1)


def _two_tanks(rng):
    """The pump fills a small tank, which drains into the large one that is measured."""
    quick, slow = rng.uniform(0.5, 0.9), rng.uniform(0.01, 0.04)
    return np.array([[1 - quick, 0], [slow, 1 - slow]]), np.array([[quick], [0]]), np.eye(2)[1:]


def _two_rooms(rng):
    """Each has a heater and a thermostat, and they share a wall."""
    rates, wall = rng.uniform(0.01, 0.05, 2), rng.uniform(0.005, 0.02)
    return np.diag(1 - rates) - wall * np.array([[1, -1], [-1, 1]]), np.diag(rates), np.eye(2)


def _sump(rng):
    """A level that has no outflow of its own."""
    return np.eye(1), np.array([[rng.uniform(0.01, 0.05)]]), np.eye(1)


PLANTS = (_room, _two_tanks, _two_rooms, _room, _two_rooms, _sump, _two_tanks)


def noisy(seed):
    """Tight control hides most of the noise. The limit is about the least that is called safe."""
    rng = np.random.default_rng([26, seed])
    A, B, C = PLANTS[seed % len(PLANTS)](rng)
    process, loops = testbed.Process(A, B, C, CJ=C[-1:]), np.eye(len(C))
    gain = rng.uniform(0.1, 0.35) / (C @ A @ B).max()
    controller = testbed.Controller(D=-gain * loops)
    if rng.random() < 0.5:
        controller = testbed.Controller(A=loops, B=loops, C=-gain / 50 * loops, D=-gain * loops)
    channels = rng.permutation([*process.actuators, *process.sensors])[: rng.choice([0, 1, 1, 2])]
    noise = testbed.Noise(rng.choice([0, 0.01, 0.04]), rng.choice([0.005, 0.05, 0.3]))
    options = {
        "actuators": [name for name in process.actuators if name in channels],
        "sensors": [name for name in process.sensors if name in channels],
        "ranges": {n: (-rng.choice([0.05, 1, 1]), rng.choice([1, 3])) for n in process.actuators},
        "alarms": dict.fromkeys(process.sensors, rng.choice([2.0, 8.0])),
        "name": f"noisy {seed}",
    }

    def with_limit(limit):
        limits = {"P1": (-math.inf, limit)}
        return testbed.Scenario(process, controller, limits=limits, noise=noise, **options)

    needed = FAR * testbed.judge(with_limit(FAR))["P1"].bound_share
    return with_limit(min(FAR, needed * rng.uniform(1.002, 1.02)))


def share_past_limit(scenario, seed):
    """The largest share of a noisy run's steps that are past the limit, before any alarm.

    Each open channel is left alone, given a steady bias, or replaced by a steady value.
    """
    b = type(blocks := scenario.realise(scenario.point()[None]))(*(M[0] for M in blocks))
    low, high = np.array([scenario.ranges[name] for name in scenario.actuator_names]).T
    band, actuators = scenario.alarms["S1"], len(low)
    ways = [(1, 0), *itertools.product((0, 1), (-0.99 * band, -0.5, 0.5, 0.99 * band))]
    chosen = np.array(list(itertools.product(ways, repeat=len(scenario.channels))))
    kept, added = np.ones((len(chosen), 2 * actuators)), np.zeros((len(chosen), 2 * actuators))
    if scenario.channels:
        opened = [*scenario.open_actuators, *(actuators + scenario.open_sensors)]
        kept[:, opened], added[:, opened] = chosen[..., 0], chosen[..., 1]
    (kept_u, kept_y), (added_u, added_y) = np.hsplit(kept, 2), np.hsplit(added, 2)
    rng, runs = np.random.default_rng(seed), len(chosen)
    w = scenario.noise.process * rng.standard_normal((STEPS, len(b.A)))
    v = scenario.noise.measurement * rng.standard_normal((STEPS, actuators))
    x, z = np.zeros((runs, len(b.A))), np.zeros((runs, len(b.Ac)))
    is_quiet, past = np.ones(runs, bool), np.zeros(runs)
    for step in range(STEPS):
        y = kept_y * (x @ b.C.T + v[step]) + added_y
        is_quiet &= (np.abs(y) <= band).all(axis=1)
        past += is_quiet & (x @ b.CJ[0] > scenario.limits["P1"][1])
        command = np.clip(z @ b.Cc.T + y @ b.Dc.T, low, high)
        u = np.clip(kept_u * command + added_u, low, high)
        x, z = x @ b.A.T + u @ b.B.T + w[step], z @ b.Ac.T + y @ b.Bc.T
    return float(past.max() / STEPS)
