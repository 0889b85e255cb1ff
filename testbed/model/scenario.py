"""A loop, its uncertainty, and the channels that are open to attack."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from testbed.errors import InputError
from testbed.model.arrays import Array
from testbed.model.blocks import Controller, Detector, Process, default_names
from testbed.model.channels import checked_costs, positions
from testbed.model.checks import (
    check_keys,
    checked_names,
    located,
    number,
    positive,
    shown,
    suggestion,
)
from testbed.model.design import LQG, Kalman
from testbed.model.immutable import set_fields
from testbed.model.loop import LOOP_LAYOUT, ClosedLoop, fit_loop
from testbed.model.matrix import MatrixLike
from testbed.model.noise import Noise
from testbed.model.parameters import Distribution, checked_parameters, draw
from testbed.model.realisation import Blocks, Realiser, as_process, call_process
from testbed.model.systems import is_system
from testbed.model.wiring import agreed_sample_time, as_controller, wire, wire_loop

_QUIET = Noise()
_Block = TypeVar("_Block")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scenario:
    """A process, a controller and a detector, under attack and uncertainty.

    Parameters
    ----------
    process
        A ``Process``, a python-control or SciPy system, or a function that takes the parameters
        by name and returns one of those.
    controller, detector
        The blocks, or ``LQG()`` and ``Kalman()`` to design them for the nominal process. The
        controller may also be a discrete system from ``ỹ`` to ``u`` (no implied minus), or None.
    parameters
        The distribution of each uncertain parameter, by name.
    actuators, sensors
        The open channels. The attack lists actuators, then sensors, each in the order given here.
        With neither, every actuator is open.
    sample_time
        In seconds. By default the process's own, or else 1.
    costs
        The cost of protecting a channel, where it is not 1.
    noise
        What a noisy simulation adds. The gain does not depend on it.
    name, description
        A label for messages, and free text.

    Examples
    --------
    >>> from testbed.model.parameters import Uniform
    >>> process = Process(A=0.9, B="1 + delta", C=1)
    >>> scenario = Scenario(process, LQG(), Kalman(), parameters={"delta": Uniform(-0.2, 0.2)})
    >>> scenario.channels, scenario.states
    (('A1',), 3)
    >>> scenario.realise(np.array([[0.1]])).B
    array([[[1.1]]])
    """

    name: str
    description: str
    process: Any
    controller: Controller | LQG
    detector: Detector | Kalman
    parameters: Mapping[str, Distribution]
    sample_time: float
    actuator_names: tuple[str, ...]
    sensor_names: tuple[str, ...]
    open_actuators: Array
    open_sensors: Array
    costs: Mapping[str, float]
    noise: Noise
    is_closed_loop: bool
    _realiser: Realiser

    def __init__(
        self,
        process: Any,
        controller: Any,
        detector: Detector | Kalman,
        *,
        parameters: Mapping[str, Distribution] | None = None,
        actuators: Iterable[str] | None = None,
        sensors: Iterable[str] | None = None,
        sample_time: float | None = None,
        costs: Mapping[str, float] | None = None,
        noise: Noise | None = None,
        name: str = "scenario",
        description: str = "",
    ) -> None:
        with located(name):
            laws = checked_parameters(parameters)
            nominal = {key: law.nominal for key, law in laws.items()}
            function = process if callable(process) and not is_system(process) else None
            plant = as_process(process) if function is None else call_process(function, nominal)
            period = agreed_sample_time(plant, sample_time)
            controller = as_controller(controller, period)
            realiser = wire(
                plant, controller, detector, function=function, nominal=nominal, sample_time=period
            )
            set_fields(self, process=function or plant, controller=controller, detector=detector)
            set_fields(self, parameters=laws, sample_time=period, is_closed_loop=False)
            self._finish(realiser, plant, actuators, sensors, costs, noise, name, description)

    @classmethod
    def from_loop(
        cls,
        loop: ClosedLoop | Mapping[str, MatrixLike],
        *,
        parameters: Mapping[str, Distribution] | None = None,
        actuators: Iterable[str] | None = None,
        sensors: Iterable[str] | None = None,
        sample_time: float | None = None,
        costs: Mapping[str, float] | None = None,
        noise: Noise | None = None,
        name: str = "loop",
        description: str = "",
    ) -> "Scenario":
        """A scenario with no blocks, whose channels ``A1…`` are the columns of ``B``.

        It is held as a process that measures ``y_r``, with no controller and a detector that passes
        the measurement on. ``loop`` is a ``ClosedLoop``, or a mapping of its arguments whose
        matrices may depend on the parameters.
        """
        with located(name):
            if isinstance(loop, ClosedLoop):
                matrices, threshold = vars(loop), loop.threshold
            else:
                check_keys(loop, [*LOOP_LAYOUT, "threshold"], "closed_loop.")
                matrices = fit_loop(loop, "closed_loop.")
                threshold = positive(loop.get("threshold", 1.0), "closed_loop.threshold")
            laws = checked_parameters(parameters)
            realiser = wire_loop(matrices, tuple(laws))
            residuals, channels = matrices["Dr"].shape
            process = _already_checked(
                Process,
                **{key: realiser.matrices[key] for key in Process.LAYOUT},
                actuators=default_names("actuator", channels),
                sensors=default_names("sensor", residuals),
            )
            detector = _already_checked(Detector, E=realiser.matrices["Ee"], threshold=threshold)
            self = _already_checked(
                cls, process=process, controller=Controller(), detector=detector
            )
            period = agreed_sample_time(process, sample_time)
            set_fields(self, parameters=laws, sample_time=period, is_closed_loop=True)
            self._finish(realiser, process, actuators, sensors, costs, noise, name, description)
            if laws:
                realiser(self.point()[None])
            return self

    def _finish(
        self,
        realiser: Realiser,
        process: Process,
        actuators: Iterable[str] | None,
        sensors: Iterable[str] | None,
        costs: Mapping[str, float] | None,
        noise: Noise | None,
        name: str,
        description: str,
    ) -> None:
        for key, text in (("name", name), ("description", description)):
            if not isinstance(text, str):
                raise InputError(f"{key} must be text, not {shown(text)}.")
        set_fields(self, _realiser=realiser, name=name, description=description)
        set_fields(self, actuator_names=process.actuators, sensor_names=process.sensors)
        set_fields(self, costs=checked_costs(costs, process.actuators + process.sensors))
        self._open(
            process.actuators if actuators is None and sensors is None else actuators, sensors
        )
        self._set_noise(noise)

    def _open(self, actuators: Iterable[str] | None, sensors: Iterable[str] | None) -> None:
        if self.is_closed_loop and sensors is not None and checked_names(sensors, "attack.sensors"):
            raise InputError(
                "attack.sensors: a closed loop has no sensors to attack. Its channels are the "
                "columns of closed_loop.B, and are listed as actuators."
            )
        set_fields(
            self,
            open_actuators=positions(actuators, "actuator", self.actuator_names, self.sensor_names),
            open_sensors=positions(sensors, "sensor", self.sensor_names, self.actuator_names),
        )

    def _set_noise(self, noise: Noise | None) -> None:
        if not isinstance(noise, Noise | None):
            raise InputError(f"noise is {shown(noise)}. Give Noise(process=..., measurement=...).")
        set_fields(self, noise=noise or _QUIET)
        self.noise.check_sizes(self._realiser.matrices["A"].shape[0], len(self.sensor_names))

    @property
    def threshold(self) -> float:
        """The residual energy above which the alarm is raised."""
        return self.detector.threshold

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

    def with_channels(
        self, actuators: Iterable[str] = (), sensors: Iterable[str] = ()
    ) -> "Scenario":
        """The same scenario with these channels open, and no others."""
        other = copy.copy(self)
        with located(self.name):
            other._open(actuators, sensors)
        return other

    def with_noise(self, noise: Noise | None) -> "Scenario":
        """The same scenario with other noise."""
        other = copy.copy(self)
        with located(self.name):
            other._set_noise(noise)
        return other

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
            return Blocks(**self._realiser(values))

    def __repr__(self) -> str:
        return (
            f"Scenario({self.name!r}, states={self.states}, channels={list(self.channels)}, "
            f"parameters={list(self.parameters)})"
        )


def _already_checked(kind: type[_Block], /, **fields: object) -> _Block:
    """A frozen dataclass around checked fields, which are not checked and copied again."""
    instance = object.__new__(kind)
    set_fields(instance, **fields)
    return instance


def as_scenario(model: Scenario | ClosedLoop) -> Scenario:
    """A scenario as it is, or a closed loop as one."""
    if isinstance(model, Scenario):
        return model
    if isinstance(model, ClosedLoop):
        return Scenario.from_loop(model)
    raise InputError(
        f"Expected a Scenario or a ClosedLoop, not {shown(model)}. "
        "Read a file or a built-in case with testbed.load(...) first."
    )
