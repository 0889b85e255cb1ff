"""A loop, its uncertainty, and the channels that are open to attack."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from testbed.errors import InputError
from testbed.model.blocks import ALARMS, Alarm, Detector, read_alarm
from testbed.model.building import LoopBuilder, without_detector
from testbed.model.channels import watched_rows
from testbed.model.checks import (
    check_choice,
    located,
    positive,
    shown,
)
from testbed.model.design import Kalman
from testbed.model.entries.definitions import Definitions
from testbed.model.entries.matrix import MatrixLike
from testbed.model.immutable import FrozenMapping, set_fields
from testbed.model.loop import ClosedLoop
from testbed.model.network import node_name, read_network
from testbed.model.noise import Noise
from testbed.model.parameters import Distribution, checked_parameters

#: The tables whose keys are signals.
BY_SIGNAL = ("units", "operating_point", "ranges", "alarms", "limits")


class _WholeLoop(NamedTuple):
    """The arguments of a closed loop, which stand in place of all three blocks."""

    given: Mapping[str, Any]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scenario(LoopBuilder):
    """A process, a controller and a detector, under attack and uncertainty.

    Parameters
    ----------
    process
        A ``Process``, a python-control or SciPy system, or a function that takes the parameters
        by name and returns one of those.
    controller, detector
        The blocks, or ``LQG()`` and ``Kalman()`` to design them for the nominal process. The
        controller may also be None, or a system from ``ỹ`` to ``u`` (no implied minus). Where
        both it and the process name their signals, they are wired by name. The detector may be
        left out where there are ``alarms``.
    parameters
        The distribution of each uncertain parameter, by name.
    definitions
        Named numbers and expressions, which any other expression may use.
    actuators, sensors
        The open channels. The attack lists actuators, then sensors, each in the order given here.
        With neither, every actuator is open.
    sample_time
        By default the process's own, or else 1 for a discrete process. A continuous process with
        none makes a continuous loop, whose ``sample_time`` reads 0.
    costs
        The cost of protecting a channel, or of watching a residual, where it is not 1.
    noise
        What a noisy simulation adds. The gain does not depend on it.
    units, operating_point
        By signal name: a label, and the value at rest, which is 0 by default. With equations,
        ``operating_point`` fixes one signal for each actuator, and the rest follow.
    limits, ranges, alarms
        By signal name: what counts as unsafe, where an actuator or a sensor saturates, and where
        an alarm sounds. Each is ``(low, high)`` in the signal's own values, or a deviation.
    time_unit
        The label of the unit in which times and the sample time are given.
    name, description
        A label for messages, and free text.

    Examples
    --------
    >>> from testbed import LQG, Kalman, Process, Uniform
    >>> process = Process(A=0.9, B="1 + delta", C=1)
    >>> scenario = Scenario(process, LQG(), Kalman(), parameters={"delta": Uniform(-0.2, 0.2)})
    >>> scenario.channels, scenario.states
    (('A1',), 3)
    >>> scenario.realise([[0.1]]).B
    array([[[1.1]]])
    """

    def __init__(
        self,
        process: Any,
        controller: Any,
        detector: Detector | Kalman | None = None,
        *,
        parameters: Mapping[str, Distribution] | None = None,
        definitions: Mapping[str, float | str] | None = None,
        actuators: Iterable[str] | None = None,
        sensors: Iterable[str] | None = None,
        sample_time: float | None = None,
        costs: Mapping[str, float] | None = None,
        noise: Noise | None = None,
        units: Mapping[str, str] | None = None,
        limits: Mapping[str, Any] | None = None,
        operating_point: Mapping[str, float] | None = None,
        ranges: Mapping[str, Any] | None = None,
        alarms: Mapping[str, Any] | None = None,
        time_unit: str = "s",
        name: str = "scenario",
        description: str = "",
    ) -> None:
        with located(name):
            set_fields(self, parameters=checked_parameters(parameters))
            if isinstance(process, _WholeLoop):
                plant = self._set_loop(process.given, definitions, sample_time)
            else:
                plant, equations = self._set_process(process, definitions, operating_point)
                detector = without_detector(plant, alarms) if detector is None else detector
                self._set_blocks(plant, equations, controller, detector, sample_time)
            self._name_signals(plant, costs)
            is_default = actuators is None and sensors is None
            self._open(plant.actuators if is_default else actuators, sensors)
            self._set_noise(noise)
            self._label(units, time_unit, name, description)
            self._bound(operating_point, ranges, alarms, limits)

    @classmethod
    def from_loop(
        cls, loop: ClosedLoop | Mapping[str, MatrixLike], *, name: str = "loop", **options: Any
    ) -> "Scenario":
        """A scenario with no blocks, whose channels ``A1…`` are the columns of ``B``.

        It is held as a process that measures ``y_r``, with no controller and a detector that passes
        the measurement on.

        Parameters
        ----------
        loop
            A ``ClosedLoop``, or a mapping of its arguments whose matrices may hold expressions.
        name, options
            As for a ``Scenario``. A ``sample_time`` samples a continuous loop, with the attack held
            over each step.
        """
        given = vars(loop) if isinstance(loop, ClosedLoop) else loop
        return cls(_WholeLoop(given), None, name=name, **options)

    @classmethod
    def from_network(
        cls,
        edges: Any,
        *,
        targets: Any,
        columns: Sequence[str | int] | None = None,
        weight: float | str | None = None,
        leak: Any = 0.0,
        inertia: Any = 0.0,
        damping: Any = 1.0,
        directed: bool | None = None,
        actuators: Any = None,
        residuals: Any = None,
        threshold: float = 1.0,
        alarm: Alarm = "each",
        window: int | None = None,
        parameters: Mapping[str, Distribution] | None = None,
        name: str = "network",
        **options: Any,
    ) -> "Scenario":
        """The network ``inertia x'' + damping x' = −(L + leak) x + a``, with ``L`` its Laplacian.

        Parameters
        ----------
        edges
            A networkx graph, a data frame, or rows ``(node, node)`` or ``(node, node, weight)``.
            A weight may be an expression. A directed edge leads from its first node.
        targets
            The nodes whose energy is the harm.
        columns, weight
            The two columns of a table that hold the nodes, and an expression in its columns or in
            a graph's attributes, such as ``"1/x"``. By default they are found by their headings.
        leak, inertia, damping
            A number or an expression, for every node or in a mapping by node.
        actuators, residuals
            The nodes that are open to attack, and those that are watched. By default, each is
            every node that is not a target.
        threshold, alarm, window
            As for a ``Detector``.
        options
            As for a ``Scenario``. A ``sample_time`` samples the network.

        Examples
        --------
        >>> Scenario.from_network([(1, 2), (2, 3)], targets=[3], residuals=[2])
        Scenario('network', states=3, channels=['1', '2'], parameters=[])
        """
        with located(name):
            nominal = {key: law.nominal for key, law in checked_parameters(parameters).items()}
            nominal = Definitions(options.get("definitions"), nominal).at(nominal)
            by_node = {"leak": leak, "inertia": inertia, "damping": damping}
            network = read_network(
                edges, targets, nominal, by_node, columns=columns, weight=weight, directed=directed
            )
            attacked, watched = (
                network.others if nodes is None else network.named(nodes, key)
                for key, nodes in (
                    ("attack.actuators", actuators),
                    ("network.residuals", residuals),
                )
            )
            network.check_connected(attacked)
            check_choice(alarm, ALARMS, "network.alarm")
            threshold = positive(threshold, "network.threshold")
            alarms = {"threshold": threshold, "alarm": alarm, "window": window}
        for key in ("costs", *BY_SIGNAL):
            if isinstance(options.get(key), Mapping):
                options[key] = {node_name(node): value for node, value in options[key].items()}
        self = cls.from_loop(
            network.loop() | alarms, parameters=parameters, actuators=attacked, name=name, **options
        )
        set_fields(self, network=network)
        return self.with_residuals(watched)

    def linearised(self) -> "Scenario":
        """The same scenario, whose simulations run the linearisation of its equations.

        Each plant keeps its own steady state. A linear scenario comes back as it is.
        """
        if self.equations is None:
            return self
        other = copy.copy(self)
        set_fields(other, process=replace(self.process, linearised=True))
        return other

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

    def with_residuals(self, names: Iterable[str]) -> "Scenario":
        """The same scenario with only these residuals, of all that its detector has."""
        other = copy.copy(self)
        with located(self.name):
            names = self.network.named(names, "residuals") if self.network else names
            rows = watched_rows(names, self.all_residual_names)
        chosen = tuple(self.all_residual_names[row] for row in rows)
        is_all = chosen == self.all_residual_names
        set_fields(other, residual_names=chosen, _watched=None if is_all else rows)
        return other

    def with_alarm(
        self,
        *,
        threshold: float | None = None,
        window: float | None = None,
        alarm: Alarm | None = None,
    ) -> "Scenario":
        """The same scenario with another energy alarm. What is not given stays as it is.

        The arguments are those of a ``Detector``. ``window=math.inf`` sums over all steps.

        Examples
        --------
        >>> from testbed import load
        >>> scenario = load("wood-berry").with_alarm(window=75).with_alarm(threshold=2)
        >>> scenario.threshold, scenario.window
        (2.0, 75)
        """
        given = {"threshold": threshold, "window": window, "alarm": alarm}
        changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        if window == math.inf or (window is None and alarm == "none"):
            changes["window"] = None
        other, detector = copy.copy(self), copy.copy(self.detector)
        set_fields(detector, **changes)
        with located(self.name):
            if not self.all_residual_names and detector.alarm != "none":
                raise InputError("an energy alarm needs residuals. Give the scenario a [detector].")
            read_alarm(detector)
        set_fields(other, detector=detector)
        return other

    def with_detector(self, detector: Detector | Kalman) -> "Scenario":
        """The same scenario with another detector, which brings its threshold, alarm and names.

        In a closed loop or a network, the new detector measures what were all the residuals.
        """
        return self._with_blocks(self.controller, detector)

    def with_controller(self, controller: Any) -> "Scenario":
        """The same scenario with another controller."""
        if self.is_closed_loop:
            raise InputError(
                f"{self.name}: a closed loop has no controller of its own to replace. "
                "Give the loop as a process, a controller and a detector."
            )
        return self._with_blocks(controller, self.detector).with_residuals(self.residual_names)

    def _with_blocks(self, controller: Any, detector: Detector | Kalman) -> "Scenario":
        split = len(self.open_actuators)
        other = Scenario(
            self.process,
            controller,
            detector,
            parameters=self.parameters,
            definitions=self.definitions,
            actuators=self.channels[:split],
            sensors=self.channels[split:],
            sample_time=self.sample_time,
            costs=self.costs,
            noise=self.noise,
            operating_point=self.given_operating_point,
            name=self.name,
        )
        units, limits = (
            {name: value for name, value in table.items() if name in other._signals}
            for table in (self.units, self.limits)
        )
        kept = {name: self.watch_costs.get(name, cost) for name, cost in other.watch_costs.items()}
        set_fields(other, watch_costs=FrozenMapping(kept))
        other._label(units, self.time_unit, self.name, self.description)
        with located(self.name):
            other._bound(self.operating_point, self.ranges, self.alarms, limits)
        return other

    def __repr__(self) -> str:
        return (
            f"Scenario({self.name!r}, states={self.states}, channels={list(self.channels)}, "
            f"parameters={list(self.parameters)})"
        )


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
