"""An attack as the simulator measured it. Only such a run can show that a limit is passed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from testbed.analysis.reach import ALARM_NAMES, Plant
from testbed.files.results import provenance
from testbed.linear.arrays import Array, frozen
from testbed.result import figure
from testbed.simulation.monitors import calibrate
from testbed.simulation.runs import Runs
from testbed.simulation.simulator import Simulator

if TYPE_CHECKING:
    import xarray as xr

# An attack that is designed to just meet its limits may pass them by rounding. It is then tried at
# these sizes in turn.
SIZES = (1.0, 1 - 1e-6, 1 - 1e-4, 1 - 1e-2)
OWN_ENERGY = "energy of the attack"


def simulated_whitening(plant: Plant) -> Array | None:
    """Under χ² or CUSUM, what whitens the residual, as found from the simulator's own noise."""
    if plant.alarm.noise is None:
        return None
    return calibrate(plant.scenario, "chi2", noise=plant.alarm.noise, at=plant.at).whitening


class Proving:
    """A plant's simulator, under the alarms that the attacker has to evade."""

    def __init__(self, plant: Plant, step: float | None = None, simulator: Any = None) -> None:
        self.plant, self.is_outside, scenario = plant, simulator is not None, plant.scenario
        self._whitening = simulated_whitening(plant)
        if self._whitening is not None:  # χ² or CUSUM takes the place of the energy alarm.
            scenario = scenario.with_alarm(alarm="none", window=math.inf)
        self.simulator = Simulator(scenario, plant.point[None], step, simulator=simulator)

    def levels(self, runs: Runs) -> dict[str, Array]:
        """The share in use of each alarm and of the attack's energy, shaped (run, time)."""
        alarm, own = self.plant.alarm, np.moveaxis(self.simulator.alarm_levels(runs), 2, 0)
        levels = dict(zip(runs.alarm_use.names, own, strict=True))
        if self._whitening is not None:
            shift = np.linalg.norm(runs.signals["y_r"] @ self._whitening.T, axis=2)
            levels[f"shift under {ALARM_NAMES[alarm.kind]}"] = shift / alarm.shift
        if alarm.energy is not None:
            spent = self.simulator.own_energy(runs.signals["a"]).cumsum(axis=1)
            levels[OWN_ENERGY] = spent / alarm.energy
        return levels

    @property
    def energies(self) -> tuple[str, ...]:
        """The names of the levels that are energies, and so grow as the square of an attack."""
        return (*self.simulator.watch.energy_alarms, OWN_ENERGY)

    def before_alarm(self, runs: Runs) -> Array:
        """Shaped (run, time): whether no alarm has sounded up to and including that step."""
        is_quiet = np.isfinite(runs.signals["y_p"]).all(axis=2)
        for level in self.levels(runs).values():
            is_quiet &= level <= 1
        return np.logical_and.accumulate(is_quiet, axis=1)

    def opened(self, actuators: Array, sensors: Array) -> Array:
        """The open channels' columns, from arrays with a column for each actuator and sensor."""
        scenario = self.plant.scenario
        parts = actuators[0][..., scenario.open_actuators], sensors[0][..., scenario.open_sensors]
        return np.concatenate(parts, axis=-1)

    def arrived(self, runs: Runs) -> Array:
        """What is left of the first run's attack once the ranges have clipped it."""
        signals = runs.signals
        return self.opened(
            signals["u_received"] - signals["u"], signals["y_received"] - signals["y"]
        )

    def witness(self, index: int, sign: int, signal: Array) -> "Witness":
        """Run an attack that was designed to push one output to the side ``sign``."""
        tried = []
        for size in SIZES:
            runs = self.simulator.run(size * signal, tail=False, keep=True)
            tried.append(Witness(self, index, sign, runs))
            if self.before_alarm(runs).all():
                break
        return max(tried, key=lambda witness: witness.at_samples)


@dataclass(frozen=True, eq=False, repr=False)
class Witness:
    """An attack on one ``output``, and what the simulator measured before any alarm.

    Attributes
    ----------
    proving, index, sign
        The simulator that ran it, the output's place, and +1 for up or −1 for down.
    signal, step, at
        The attack, shaped (time, channel), the time for which each row is held, and the plant.
    value, time
        The furthest that the output went toward ``side``, in its own values, and when.
    deviation, at_samples
        That as a distance from rest, and the same for the samples alone.
    room, passes_at
        The distance from rest to the limit on that side, and when it is first passed, or None.
    """

    proving: Proving
    index: int
    sign: int
    _runs: Runs

    def __repr__(self) -> str:
        return f"Witness({self.output!r}, {self.side!r}, value={self.value:g}, time={self.time:g})"

    @property
    def output(self) -> str:
        return self.proving.plant.scenario.output_names[self.index]

    @property
    def side(self) -> Literal["up", "down"]:
        return "up" if self.sign > 0 else "down"

    @property
    def signal(self) -> Array:
        return frozen(np.nan_to_num(self._runs.signals["a"][0]))

    @property
    def step(self) -> float:
        return self.proving.simulator.step

    @property
    def at(self) -> dict[str, float]:
        return self.proving.plant.at

    @property
    def rest(self) -> float:
        return float(self.proving.simulator.at_rest([self.output])[0, 0])

    @property
    def room(self) -> float:
        low, high = self.proving.simulator.bands.limit
        return float((high if self.sign > 0 else -low)[0, self.index])

    @cached_property
    def _course(self) -> Array:
        """The distance toward its side, shaped (step, part of it). NaN where it does not count."""
        proving, runs = self.proving, self._runs
        simulator, is_quiet = proving.simulator, proving.before_alarm(runs)[0]
        fine = runs.signals["y_p"][:, :, None] if proving.is_outside else simulator.between(runs)
        course = np.where(is_quiet[:, None], self.sign * fine[0, :, :, self.index], np.nan)
        course[:, 0] = np.where(is_quiet, self.sign * runs.signals["y_p"][0, :, self.index], np.nan)
        if unranged_actuators(proving.plant):
            # Such an actuator can do anything before the next reading, which proves nothing. So
            # the time up to a reading counts only if that reading raises no alarm either.
            course[~np.append(is_quiet[1:], False), 1:] = np.nan
        return course

    @property
    def at_samples(self) -> float:
        return float(np.fmax.reduce(self._course[:, 0], initial=0.0))

    @property
    def deviation(self) -> float:
        return float(np.fmax.reduce(self._course.ravel(), initial=0.0))

    @property
    def value(self) -> float:
        return self.rest + self.sign * self.deviation

    @property
    def _times(self) -> Array:
        return np.arange(self._course.size) * self.step / self._course.shape[1]

    @property
    def time(self) -> float:
        return float(self._times[np.nan_to_num(self._course, nan=-np.inf).argmax()])

    @property
    def passes_at(self) -> float | None:
        is_past = self._course.ravel() > self.room
        return float(self._times[is_past.argmax()]) if is_past.any() else None

    @property
    def first_sample_past(self) -> float | None:
        """The time of the first sample that is past the limit, or None."""
        is_past = self._course[:, 0] > self.room
        return float(is_past.argmax() * self.step) if is_past.any() else None

    def to_dataset(self) -> "xr.Dataset":
        """The run up to the alarm, in deviations, with each signal's value at rest and its ends."""
        import xarray as xr

        scenario, simulator = self.proving.plant.scenario, self.proving.simulator
        bands, signals = simulator.bands, self._runs.signals
        steps = max(1, int(np.isfinite(self._course[:, 0]).sum()))
        instants = steps * self._course.shape[1]

        opened = self.proving.opened
        # An actuator's alarm watches the command, and not what the actuator receives.
        unwatched = np.full_like(bands.actuator_alarm, np.nan)
        levels = {name: one[0, :steps] for name, one in self.proving.levels(self._runs).items()}
        by_step = "witness_time", "witness_channel"
        variables: dict[str, Any] = {
            "witness_attack": (by_step, self.signal[:steps]),
            "witness_received": (
                by_step,
                opened(signals["u_received"], signals["y_received"])[:steps],
            ),
            "witness_output": ("witness_instant", self.sign * self._course.ravel()[:instants]),
            "witness_level": (
                ("witness_time", "witness_alarm"),
                np.reshape(list(levels.values()), (-1, steps)).T,
            ),
            "witness_channel_alarm": (
                ("witness_channel", "witness_end"),
                np.column_stack(list(map(opened, unwatched, bands.sensor_alarm))),
            ),
            "witness_channel_rest": ("witness_channel", simulator.at_rest(scenario.channels)[0]),
            "witness_channel_range": (
                ("witness_channel", "witness_end"),
                np.column_stack(list(map(opened, bands.actuator_range, bands.sensor_range))),
            ),
        }
        coords = {
            "witness_channel": np.array(scenario.channels, str),
            "witness_end": np.array(["low", "high"]),
            "witness_time": np.arange(steps) * self.step,
            "witness_instant": self._times[:instants],
            "witness_alarm": np.array(list(levels), str),
        }
        low, high = (float(end[0, self.index]) for end in bands.limit)
        facts = {"name": self.output, "side": self.side, "rest": self.rest, "step": self.step}
        nominal = scenario.named(scenario.point())
        changed = (f"{k} = {figure(v, 4)}" for k, v in self.at.items() if v != nominal[k])
        facts |= {"low": low, "high": high, "plant": ", ".join(changed)}
        attrs = provenance(scenario) | {f"witness_{key}": value for key, value in facts.items()}
        return xr.Dataset(variables, coords, attrs)


def unranged_actuators(plant: Plant) -> list[str]:
    """The open actuators that can be driven without end, to one side at least."""
    scenario = plant.scenario
    if plant.alarm.energy is not None:
        return []
    low, high = scenario.bands(plant.point[None]).actuator_range
    is_open_ended = np.isinf(high - low)[0]
    return [scenario.actuator_names[i] for i in scenario.open_actuators if is_open_ended[i]]
