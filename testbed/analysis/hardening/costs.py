"""What a hardened detector costs: more false alarms at a step, and deafness to other faults."""

import numpy as np

from testbed.analysis.hardening.filters import Filter
from testbed.analysis.reach import ResidualNoise, responses
from testbed.linear.arrays import Array
from testbed.model.alarms import chance_above, root
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario

#: Detectors are also compared at this rate of alarms on ``‖y_r[k]‖²``.
FALSE_ALARM_RATE = 0.01


def _alarm_level(noise: ResidualNoise) -> float:
    variances = np.linalg.svd(noise.factor, compute_uv=False) ** 2
    return root(lambda level: FALSE_ALARM_RATE - chance_above(level, variances), variances.sum())


def raised_level(noise: ResidualNoise, added: Filter) -> float:
    """By what factor the filter raises the level that noise alone passes at that rate.

    The mean energy is the same, but a filter gathers it in fewer directions, where it varies more.
    """
    return _alarm_level(added.on_noise(noise)) / _alarm_level(noise)


def hearing(
    scenario: Scenario, point: Array, added: Filter, frequencies: Array
) -> tuple[tuple[str, ...], Array]:
    """Every channel, open or not, and how much of a sinusoid's residual energy the filter leaves.

    The shares are shaped (frequency, channel), and NaN where the old detector heard nothing.
    """
    sensors = () if scenario.is_closed_loop else scenario.sensor_names
    every = scenario.with_channels(scenario.actuator_names, sensors)
    Gr = responses(assemble(every, point[None]).pick(0), frequencies)[1]
    before, after = ((np.abs(G) ** 2).sum(axis=1) for G in (Gr, added.response(frequencies) @ Gr))
    return every.channels, after / np.where(before > 0, before, np.nan)
