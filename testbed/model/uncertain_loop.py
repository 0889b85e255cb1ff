"""What an analysis reads from a scenario: its signals, and its matrices at any sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.bands import Bands, Ends, band, leaves_out, meant_as_values
from testbed.model.blocks import Alarm, Controller, Detector, Process
from testbed.model.checks import (
    describe_point,
    located,
    number,
    shown,
    suggestion,
)
from testbed.model.design import LQG, Kalman
from testbed.model.entries.definitions import Definitions
from testbed.model.equations.resting import Equations
from testbed.model.network import Network
from testbed.model.noise import Noise
from testbed.model.parameters import Distribution, draw
from testbed.model.realisation import Blocks, Realiser
from testbed.notes import Note


@dataclass(frozen=True, eq=False, init=False, repr=False)
class UncertainLoop:
    """The fields of a ``Scenario``, which builds and varies them.

    Attributes
    ----------
    sample_time
        It is 0 if the loop is in continuous time.
    residual_names, all_residual_names
        The residuals that count, and all that the detector has.
    costs, watch_costs
        The cost of protecting each channel, and of watching each residual.
    operating_point
        The nominal plant's values at rest. :meth:`at_rest` has those of any plant.
    ranges, alarms, limits
        As they were given. :meth:`bands` has them as deviations.
    network
        The graph, if the scenario is a network.
    """

    name: str
    description: str
    process: Any
    controller: Controller | LQG
    detector: Detector | Kalman
    parameters: Mapping[str, Distribution]
    definitions: Definitions
    sample_time: float
    actuator_names: tuple[str, ...]
    sensor_names: tuple[str, ...]
    output_names: tuple[str, ...]
    residual_names: tuple[str, ...]
    all_residual_names: tuple[str, ...]
    open_actuators: Array
    open_sensors: Array
    costs: Mapping[str, float]
    watch_costs: Mapping[str, float]
    noise: Noise
    units: Mapping[str, str]
    operating_point: Mapping[str, float]
    ranges: Mapping[str, Ends]
    alarms: Mapping[str, Ends]
    limits: Mapping[str, Ends]
    time_unit: str
    is_closed_loop: bool
    network: Network | None
    _realiser: Realiser
    _watched: Array | None

    @property
    def equations(self) -> Equations | None:
        """The nonlinear process that a simulation runs, or None if it is linear or linearised."""
        equations = self._realiser.equations
        return None if equations is None or self.process.linearised else equations

    @property
    def is_linearised(self) -> bool:
        """Whether the process has equations, and a simulation runs their linearisation."""
        return self._realiser.equations is not None and self.equations is None

    @property
    def given_operating_point(self) -> Mapping[str, float]:
        """The operating point without what follows from equations."""
        equations = self._realiser.equations
        return self.operating_point if equations is None else equations.fixed

    @property
    def holds_code(self) -> bool:
        """Whether the process or its equations are a Python function, which no file can hold."""
        return callable(self.process) or callable(self.process.equations)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What a reader should know of the model, whatever is asked of it."""
        equations = self._realiser.equations
        return (
            *(self.network.notes if self.network else ()),
            *(equations.notes if equations else ()),
            *meant_as_values({"alarms": self.alarms, "limits": self.limits}, self.operating_point),
        )

    @property
    def is_continuous(self) -> bool:
        """Whether the whole loop is in continuous time, and with it every realised matrix."""
        return not self.sample_time

    @property
    def noise_on_actuators(self) -> bool:
        """Whether process noise is added to the actuators, as for a transfer function."""
        return self._plant.hidden_states

    @property
    def is_sampled(self) -> bool:
        """Whether the process is continuous, and sampled by a hold."""
        return self._plant.time == "continuous" and not self.is_continuous

    @property
    def _plant(self) -> Process:
        """The process, or what its function gives at the nominal values."""
        return self._realiser.nominal or self.process

    @property
    def alarm(self) -> Alarm:
        """The energy that the threshold is on: the ``"total"``, ``"each"`` one's, or ``"none"``."""
        return self.detector.alarm

    @property
    def threshold(self) -> float:
        """The residual energy above which the alarm is raised."""
        return self.detector.threshold

    @property
    def window(self) -> int | None:
        """The steps over which the energy alarm sums, or None for all of them."""
        return self.detector.window

    @property
    def channels(self) -> tuple[str, ...]:
        """The open channels, in the order of the attack's columns."""
        return (
            *(self.actuator_names[index] for index in self.open_actuators),
            *(self.sensor_names[index] for index in self.open_sensors),
        )

    @property
    def states(self) -> int:
        """The states of process, controller and detector together."""
        return sum(self._realiser.matrices[key].shape[0] for key in ("A", "Ac", "Ae"))

    @property
    def _signals(self) -> tuple[str, ...]:
        return self.output_names + self.all_residual_names + self.actuator_names + self.sensor_names

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Parameter values, shaped (count, parameter). The first rows ignore ``count``."""
        return draw(self.parameters, count, rng)

    def point(self, at: Mapping[str, float] | None = None) -> Array:
        """The nominal parameter values, except for those given in ``at``."""
        values = {key: law.nominal for key, law in self.parameters.items()}
        if not isinstance(at, Mapping | None):
            raise InputError(f'at is {shown(at)}. Give values by name, such as {{"delta": 0.2}}.')
        for key, value in (at or {}).items():
            if key not in values:
                raise InputError(
                    f"{self.name}: there is no parameter {shown(key)}. {suggestion(key, values)}"
                )
            values[key] = number(value, f"{self.name}: the parameter {key}")
        return np.array(list(values.values()), dtype=float)

    def named(self, point: Array) -> dict[str, float]:
        """The reverse of :meth:`point`: each parameter's value by name."""
        return dict(zip(self.parameters, point.tolist(), strict=True))

    def at_rest(self, names: Sequence[str], values: Array) -> Array:
        """These signals' own values at the operating point, shaped (row of ``values``, signal)."""
        return _columns(self._resting(values), names, len(values))

    def _resting(self, values: Array) -> Mapping[str, Any]:
        equations = self._realiser.equations
        if equations is None or not equations.is_uncertain:
            return self.operating_point
        with located(self.name):
            return equations.signals_at_rest(np.asarray(values, float))

    def bands(
        self,
        values: Array,
        rest: Mapping[str, Any] | None = None,
        remedy: str = "Widen it, or narrow the parameters' ranges.",
    ) -> Bands:
        """The ranges, alarms and limits at each row of ``values``, as deviations.

        ``rest`` has each plant's values at rest by name, where they are not the model's. The
        ``remedy`` is for an end that leaves one of them out.
        """
        actuators, sensors = self.actuator_names, self.sensor_names
        rest, found = rest or self._resting(values), []
        for key, names in (
            ("ranges", actuators),
            ("ranges", sensors),
            ("alarms", actuators),
            ("alarms", sensors),
            ("alarms", self.residual_names),
            ("limits", self.output_names),
        ):
            found.append(band(getattr(self, key), names, _columns(rest, names, len(values))))
            for plant, column in np.argwhere(leaves_out(key, *found[-1])):
                name = names[column]
                raise InputError(
                    f"{self.name}: {key}.{name} leaves out the operating point"
                    f"{describe_point(list(self.parameters), values[plant])}, where {name} rests "
                    f"at {rest[name][plant]:.7g}. {remedy}"
                )
        return Bands(*found)

    def nearest_limit(self, name: str, point: Array) -> float | None:
        """The least deviation that takes a signal to its limit, if it has one."""
        low, high = band(self.limits, [name], self.at_rest([name], point[None]))
        return float(min(-low[0, 0], high[0, 0])) if name in self.limits else None

    def realise(self, values: Array) -> Blocks:
        """The blocks at each row of ``values``, every matrix with a leading axis over the rows."""
        blocks = self.realise_compactly(values)
        return Blocks(*(np.broadcast_to(M, (len(values), *M.shape[-2:])) for M in blocks))

    def realise_compactly(self, values: Array) -> Blocks:
        """As :meth:`realise`, but a matrix that no parameter enters has no leading axis."""
        values = np.asarray(values, dtype=float)
        with located(self.name):
            if values.ndim != 2 or values.shape[1] != len(self.parameters):
                raise InputError(
                    f"the parameter values have shape {values.shape}. Give a row for each sample, "
                    f"with a column for each of the {len(self.parameters)} parameters."
                )
            matrices = self._realiser(values)
        if self._watched is not None:
            matrices |= {key: matrices[key][..., self._watched, :] for key in ("Ce", "De", "Ee")}
        return Blocks(**matrices)


def _columns(rest: Mapping[str, Any], names: Sequence[str], plants: int) -> Array:
    columns = np.zeros((plants, len(names)))
    for index, name in enumerate(names):
        columns[:, index] = rest.get(name, 0.0)
    return columns
