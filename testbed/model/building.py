"""Checking the arguments of a scenario against each other, and storing them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.model.bands import check_inside, checked_ends, checked_operating_point
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.channels import checked_costs, positions
from testbed.model.checks import (
    checked_names,
    shown,
)
from testbed.model.design import Kalman
from testbed.model.entries.definitions import Definitions
from testbed.model.equations.resting import Equations
from testbed.model.immutable import set_fields
from testbed.model.noise import Noise
from testbed.model.realisation import as_process, call_process
from testbed.model.signals import checked_label, checked_units, signal_names
from testbed.model.timing import agreed_sample_time
from testbed.model.transfer.systems import is_system
from testbed.model.uncertain_loop import UncertainLoop
from testbed.model.wiring import as_controller, wire, wire_loop


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LoopBuilder(UncertainLoop):
    """The steps that fill in a ``Scenario``, in order. A variant repeats one of them on a copy."""

    def _set_process(
        self, given: Any, definitions: object, operating_point: object
    ) -> tuple[Process, Equations | None]:
        """Return the nominal process, and its equations if it has any."""
        nominal = {key: law.nominal for key, law in self.parameters.items()}
        function = given if callable(given) and not is_system(given) else None
        plant = as_process(given) if function is None else call_process(function, nominal)
        variables = plant.states + plant.actuators if plant.states else ()
        defined = Definitions(definitions, [*nominal, *variables])
        plant = defined.expand_block(plant)
        set_fields(self, process=function or plant, definitions=defined, is_closed_loop=False)
        return plant, Equations(plant, nominal, defined, operating_point) if plant.states else None

    def _set_blocks(
        self,
        plant: Process,
        equations: Equations | None,
        controller: Any,
        detector: Detector | Kalman,
        sample_time: float | None,
    ) -> None:
        dt = controller.dt if is_system(controller) else None
        controller = self.definitions.expand_block(as_controller(controller, plant))
        detector = self.definitions.expand_block(detector)
        period = agreed_sample_time(sample_time, plant, controller, detector, dt)
        realiser = wire(
            plant,
            controller,
            detector,
            function=self.process if callable(self.process) else None,
            equations=equations,
            parameters=self.parameters,
            sample_time=period,
        )
        set_fields(self, controller=controller, detector=detector)
        set_fields(self, sample_time=period, _realiser=realiser)

    def _set_loop(
        self, given: Mapping[str, Any], definitions: object, sample_time: float | None
    ) -> Process:
        """Wire a closed loop, and return it as a process."""
        set_fields(self, definitions=Definitions(definitions, self.parameters))
        process, detector, realiser, period = wire_loop(
            given, tuple(self.parameters), self.definitions, sample_time
        )
        set_fields(self, process=process, controller=Controller(), detector=detector)
        set_fields(self, sample_time=period, is_closed_loop=True, _realiser=realiser)
        if self.parameters or realiser.hold:
            realiser(self.point()[None])
        return process

    def _name_signals(self, process: Process, costs: Mapping[str, float] | None) -> None:
        rows = self._realiser.matrices["Ee"].shape[0]
        residuals = signal_names(self.detector.residuals, "residual", rows, "detector", "E")
        set_fields(self, actuator_names=process.actuators, sensor_names=process.sensors)
        set_fields(self, output_names=process.outputs, _watched=None, network=None)
        set_fields(self, residual_names=residuals, all_residual_names=residuals)
        protecting, watching = checked_costs(costs, process.actuators + process.sensors, residuals)
        set_fields(self, costs=protecting, watch_costs=watching)

    def _label(self, units: object, time_unit: str, name: str, description: str) -> None:
        for key, text in (("name", name), ("description", description)):
            if not isinstance(text, str):
                raise InputError(f"{key} must be text, not {shown(text)}.")
        set_fields(self, name=name, description=description)
        set_fields(self, time_unit=checked_label(time_unit, "time_unit"))
        set_fields(self, units=checked_units(units, self._signals))

    def _bound(
        self, operating_point: object, ranges: object, alarms: object, limits: object
    ) -> None:
        channels = self.actuator_names + self.sensor_names
        if equations := self._realiser.equations:
            rest = equations.operating_point
        else:
            rest = checked_operating_point(operating_point, self.output_names + channels)
        set_fields(self, operating_point=rest)
        hint = ""
        if equations and not equations.is_continuous:
            hint = ' If the equations are derivatives, write process.time = "continuous".'
        for key, given, signals in (
            ("ranges", ranges, channels),
            ("alarms", alarms, channels + self.all_residual_names),
            ("limits", limits, self._signals),
        ):
            table = checked_ends(given, key, signals)
            check_inside(table, key, rest, hint)
            set_fields(self, **{key: table})
        # A network's node is both, but there its channel has no command for an alarm to watch.
        shared = () if self.is_closed_loop else set(channels).intersection(self.all_residual_names)
        if both := [name for name in self.alarms if name in shared]:
            raise InputError(
                f"alarms.{both[0]} could be on the residual or on the channel of that name. Give "
                "the residual a name of its own in detector.residuals."
            )

    def _open(self, actuators: Iterable[str] | None, sensors: Iterable[str] | None) -> None:
        if self.is_closed_loop and sensors is not None and checked_names(sensors, "attack.sensors"):
            raise InputError(
                "attack.sensors: a closed loop has no sensors to attack. Its channels are the "
                "columns of closed_loop.B, or a network's nodes, and are listed as actuators."
            )
        if self.network and actuators is not None:
            actuators = self.network.named(actuators, "attack.actuators")
        set_fields(
            self,
            open_actuators=positions(actuators, "actuator", self.actuator_names, self.sensor_names),
            open_sensors=positions(sensors, "sensor", self.sensor_names, self.actuator_names),
        )

    def _set_noise(self, noise: Noise | None) -> None:
        if not isinstance(noise, Noise | None):
            raise InputError(f"noise is {shown(noise)}. Give Noise(process=..., measurement=...).")
        set_fields(self, noise=noise or Noise())
        states = self._realiser.matrices["A"].shape[0]
        if self.noise_on_actuators:
            self.noise.check_sizes(len(self.actuator_names), "actuator", len(self.sensor_names))
        else:
            self.noise.check_sizes(states, "state", len(self.sensor_names))


def without_detector(process: Process, alarms: object) -> Detector:
    """A detector with no residual, for a plant that has only high and low alarms."""
    if not alarms:
        raise InputError(
            '[detector] is missing. Give its matrices or design = "kalman" in it, or give [alarms].'
        )
    return Detector(E=np.zeros((0, len(process.sensors))), alarm="none")
