"""Labelled runs over plants, noise, attack kinds and start times, to test or train a detector."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from attacks.designs import witness
from attacks.scripted import ADDITIVE, CLASSIC, TAMPERING, run_script, script
from testbed.analysis.gain import find_peak, realised
from testbed.errors import InputError, NumericalError
from testbed.files.results import check_target, provenance, write_chunks
from testbed.model.arrays import Array
from testbed.model.limits import MAX_SAMPLES, MAX_STEPS
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario
from testbed.options import Model, Progress, between, choice, silent, whole, with_open_channels
from testbed.simulation import conditions
from testbed.simulation.monitors import Monitor, calibrate, noise_factor
from testbed.simulation.simulate import AXES, describe_noise, labels, outcomes
from testbed.simulation.simulator import Simulator

KINDS = ("worst", *CLASSIC)
SIGNALS = ("a", "u", "y_received", "y_p", "y_r")
# Where a scenario has no noise, its sensors get enough to use this share of the threshold.
NOISE_SHARE = 0.1
CHUNK_BYTES = 4e6
SHORTEST = 8
# Replay or denial of service opens the loop, and an unstable process then runs away. Such an attack
# is cut short until its residual energy is under this multiple of the threshold.
RUNAWAY = 1e6


@dataclass(frozen=True, eq=False)
class _Recipe:
    scenario: Scenario
    horizon: int
    kinds: tuple[str, ...]
    attack_free: float
    noise: Noise
    monitors: tuple[Monitor, ...]
    seed: int

    def run(self, index: int) -> dict[str, Any]:
        """One run, which depends on the seed and its own number alone."""
        scenario, horizon = self.scenario, self.horizon
        rng = np.random.default_rng([self.seed, index])
        point = scenario.draw(1, rng)[0]
        simulator = Simulator(scenario, point[None])
        stable = bool(simulator.radius[0] < 1)
        noise = conditions.draw_noise(simulator, self.noise, rng, 1, horizon)
        kind, start, end = "none", 0, 0
        if stable and rng.random() >= self.attack_free:
            kind = self.kinds[rng.integers(len(self.kinds))]
            start = int(rng.integers(max(1, horizon // 10), horizon // 2 + 1))
            end = int(rng.integers(start + horizon // 4, horizon + 1))
        frequency = math.exp(rng.uniform(math.log(0.03), math.log(3)))
        unit = script(kind, horizon, start, end, len(scenario.channels), frequency)
        size = rng.choice([-1, 1]) * rng.uniform(0.1, 0.9)
        if kind == "worst":
            unit[start:end] = self._worst(point, end - start)
        if kind in (*ADDITIVE, "worst"):
            # The classic kinds fall on both sides of the threshold, and the worst case under it.
            share = rng.uniform(0.4, 0.7) if kind == "worst" else 10 ** rng.uniform(-1, 1)
            alone = simulator.run(unit)
            # An attack with no residual to speak of is sized by its harm.
            spent = max(alone.residual[0], 1e-12 * alone.performance[0]) or 1.0
            size = math.copysign(math.sqrt(share * scenario.threshold / spent), size)
        while True:
            window = range(start, end)
            runs = run_script(simulator, kind, unit, window, size, noise=noise, keep=True)
            tame = runs.residual[0] <= RUNAWAY * scenario.threshold
            if tame or kind not in TAMPERING or len(window) == 1:
                break
            end = start + 3 * len(window) // 4
        found: dict[str, Any] = {name: runs.signals[name][0, :horizon].copy() for name in SIGNALS}
        found |= {name: value[0] for name, value in outcomes(runs, scenario.threshold).items()}
        with np.errstate(all="ignore"):
            for monitor in self.monitors:
                found[f"{monitor.kind}_alarm_time"] = monitor.alarm_time(
                    monitor.statistic(found["y_r"])
                )
        steps = np.arange(horizon)
        found |= {"kind": kind, "start": start, "end": end, "stable": stable, "parameters": point}
        return found | {"attacked": (start <= steps) & (steps < end)}

    def _worst(self, point: Array, steps: int) -> Array:
        try:
            with realised(self.scenario, point) as loop:
                return witness(loop, find_peak(loop), dual=False).build(steps)
        except NumericalError as error:
            raise NumericalError(f"{error}. Leave the kind worst out.") from error


def _chunks(
    model: Model,
    runs: int,
    horizon: int,
    kinds: Sequence[str] | None,
    attack_free: float,
    noise: Noise | None,
    false_alarm_rate: float,
    seed: int,
    progress: Progress,
) -> Iterator[xr.Dataset]:
    scenario = with_open_channels(model)
    whole("runs", runs, 1, MAX_SAMPLES)
    whole("horizon", horizon, SHORTEST, MAX_STEPS)
    if not 0 <= between("attack_free", attack_free, -math.inf) <= 1:
        raise InputError(f"attack_free is {attack_free}. It is a share of the runs, from 0 to 1.")
    nominal = conditions.stable_simulator(scenario, scenario.point())
    if noise is None and conditions.is_quiet(scenario.noise):
        power = float((noise_factor(nominal, Noise(measurement=1.0)) ** 2).sum()) or 1.0
        noise = Noise(measurement=math.sqrt(NOISE_SHARE * scenario.threshold / horizon / power))
    levels = conditions.chosen_noise(scenario, noise or True)
    if kinds is None:
        # A closed loop has no signals on its channels to replay, hold or scale.
        only_additive = scenario.is_closed_loop or nominal.has_algebraic_loop
        kinds = ("worst", *ADDITIVE) if only_additive else KINDS
    kinds = (kinds,) if isinstance(kinds, str) else tuple(kinds)
    for kind in kinds or [None]:
        choice("a kind", kind, KINDS)
    monitors: tuple[Monitor, ...] = ()
    if noise_factor(nominal, levels).any():
        monitors = tuple(
            calibrate(scenario, kind, false_alarm_rate=false_alarm_rate, noise=levels)
            for kind in ("chi2", "cusum")
        )
    recipe = _Recipe(
        scenario, horizon, kinds, attack_free, levels, monitors, whole("seed", seed, 0)
    )
    axes: dict[str, tuple[str, ...]] = {name: ("time", AXES[name]) for name in SIGNALS}
    axes |= {"attacked": ("time",), "parameters": ("parameter",)}
    coords = {**labels(scenario, nominal.widths), "time": np.arange(horizon)}
    coords = {axis: coords[axis] for used in axes.values() for axis in used}
    attrs = {
        **provenance(scenario, seed=seed),
        **describe_noise(levels),
        **{f"{monitor.kind}_threshold": monitor.threshold for monitor in monitors},
        "false_alarm_rate": false_alarm_rate,
        "threshold": scenario.threshold,
        "sample_time": scenario.sample_time,
    }
    size = max(1, min(64, int(CHUNK_BYTES / 8 / horizon / sum(nominal.widths.values()))))
    for first in range(0, runs, size):
        numbers = np.arange(first, min(first + size, runs))
        rows = [recipe.run(int(index)) for index in numbers]
        variables = {
            name: (("run", *axes.get(name, ())), np.array([row[name] for row in rows]))
            for name in rows[0]
        }
        progress("runs", first + len(rows), runs)
        yield xr.Dataset(variables, {**coords, "run": numbers}, attrs)


def dataset(
    model: Model,
    *,
    runs: int = 100,
    horizon: int = 200,
    kinds: Sequence[str] | None = None,
    attack_free: float = 0.25,
    noise: Noise | None = None,
    false_alarm_rate: float = 0.001,
    seed: int = 0,
    progress: Progress = silent,
) -> xr.Dataset:
    """Labelled runs, in memory. The first runs do not depend on how many there are.

    Parameters
    ----------
    kinds
        Drawn with equal chances: ``"worst"``, and the kinds of :func:`classic`. By default all that
        the loop allows.
    attack_free
        The chance that a run has no attack.
    noise
        By default the scenario's. Failing that, sensor noise worth a tenth of the threshold.
    false_alarm_rate
        Per step, for the χ² and CUSUM monitors.

    Examples
    --------
    >>> import attacks, testbed
    >>> attacks.dataset(testbed.load("paper"), runs=4, horizon=50, false_alarm_rate=0.05).y_r.shape
    (4, 50, 3)
    """
    options = (runs, horizon, kinds, attack_free, noise, false_alarm_rate, seed, progress)
    return xr.concat(list(_chunks(model, *options)), "run")


def write_dataset(
    model: Model,
    path: str | Path,
    *,
    runs: int = 100,
    horizon: int = 200,
    kinds: Sequence[str] | None = None,
    attack_free: float = 0.25,
    noise: Noise | None = None,
    false_alarm_rate: float = 0.001,
    seed: int = 0,
    progress: Progress = silent,
) -> None:
    """The runs of :func:`dataset`, streamed to a file: in constant memory for .nc and .csv."""
    check_target(path)
    options = (runs, horizon, kinds, attack_free, noise, false_alarm_rate, seed, progress)
    write_chunks(_chunks(model, *options), path)
