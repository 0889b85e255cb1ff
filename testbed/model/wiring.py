"""Fitting a controller and a detector to a process."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, frozen
from testbed.model.blocks import (
    ALARMS,
    TIME_BASES,
    Controller,
    Detector,
    Process,
    Time,
    checked_window,
)
from testbed.model.checks import check_choice, check_keys, positive, shown, suggestion
from testbed.model.design import LQG, Kalman
from testbed.model.entries.definitions import Definitions
from testbed.model.entries.matrix import Matrix
from testbed.model.entries.shapes import Size, fit, zeros
from testbed.model.equations.resting import Equations
from testbed.model.immutable import already_checked
from testbed.model.latest import RememberingLatest
from testbed.model.loop import LOOP_LAYOUT, LOOP_SETTINGS, fit_loop
from testbed.model.parameters import Distribution
from testbed.model.realisation import BLOCK_KEYS, Realiser
from testbed.model.signals import default_names, signal_names
from testbed.model.timing import agreed_sample_time
from testbed.model.transfer.block import TransferBlock
from testbed.model.transfer.state_space import Discretisation
from testbed.model.transfer.systems import improper_entries, is_system, signal_fields, system_fields

#: The matrix of a closed loop that stands for each matrix of the process.
LOOP_AS_PROCESS = {"A": "A", "B": "B", "C": "Cr", "D": "Dr", "CJ": "Cp", "DJ": "Dp"}
_LOOP_KEYS = BLOCK_KEYS | {field: f"closed_loop.{key}" for field, key in LOOP_AS_PROCESS.items()}


def as_controller(given: Any, process: Process) -> Any:
    """None or a system as a ``Controller``. Anything else stays as it is."""
    if not is_system(given):
        return Controller() if given is None else given
    named = signal_fields(given)
    inputs = _selection(named["actuators"], process.sensors, "sensor")
    outputs = _selection(named["sensors"], process.actuators, "actuator")
    if (entries := improper_entries(given)) is not None:
        # Its derivative waits for the loop's sample time.
        entries = _spread(_spread(entries, outputs).T, inputs).T
        return Controller(transfer=entries, time="continuous")
    fields = system_fields(given, "controller")
    A, B, C, D = (fields[key] for key in "ABCD")
    if inputs is not None:
        B, D = B @ inputs, D @ inputs
    if outputs is not None:
        C, D = outputs.T @ C, outputs.T @ D
    if not A.size:
        return Controller(D=D)
    return Controller(A, B, C, D, time=fields["time"])


def _spread(entries: Array, selection: Array | None) -> Array:
    """``selection.T @ entries``, for entries that are text."""
    if selection is None:
        return entries
    spread = np.zeros((selection.shape[1], entries.shape[1]), object)
    spread[selection.argmax(axis=1)] = entries
    return spread


def _selection(labels: list[str] | None, names: tuple[str, ...], kind: str) -> Array | None:
    """The matrix that picks a controller's named signals from the process's, or None for by order.

    The order decides where only one side has names, or where there is just one signal.
    """
    if labels is None:
        return None
    rows = {name: row for row, name in enumerate(names)}
    is_unnamed = names == default_names(kind, len(names))
    if is_unnamed:  # These are python-control's names for the signals of such a process.
        rows |= {f"{'y' if kind == 'sensor' else 'u'}[{row}]": row for row in range(len(names))}
    unknown = [label for label in labels if label not in rows]
    if not unknown:
        return np.eye(len(names))[[rows[label] for label in labels]]
    if unknown == labels and (is_unnamed or len(names) == 1):
        return None
    raise InputError(
        f"controller: its {'input' if kind == 'sensor' else 'output'} {shown(unknown[0])} is no "
        f"{kind} of the process, and signals are wired by name. {suggestion(unknown[0], names)}"
    )


def wire(
    process: Process,
    controller: Controller | LQG,
    detector: Detector | Kalman,
    *,
    function: Callable[..., Any] | None,
    equations: Equations | None,
    parameters: Mapping[str, Distribution],
    sample_time: float,
) -> Realiser:
    """The realiser of three blocks, with their sizes checked and their designs carried out."""
    if not isinstance(controller, Controller | LQG):
        raise InputError(f"controller is {shown(controller)}. Give a Controller(...) or LQG().")
    if not isinstance(detector, Detector | Kalman):
        raise InputError(f"detector is {shown(detector)}. Give a Detector(...) or Kalman().")
    matrices: dict[str, Matrix] = {key: getattr(process, key) for key in Process.LAYOUT}
    transfers, tustin, sources = {}, {}, ["process.B", "process.C"]
    hold = sample_time if process.time == "continuous" and sample_time else None

    def add_transfer(letter: str, key: str, matrix: Matrix, time: Time) -> None:
        period = sample_time if time == "continuous" else 0.0
        discretisation = Discretisation(time == "continuous", period, is_held=key == "process")
        block = TransferBlock(matrix, key, discretisation, parameters)
        matrices.update(zip((k + letter for k in "ABCD"), map(frozen, block.nominal), strict=True))
        if block.is_uncertain:
            transfers[letter] = RememberingLatest(block)

    if process.transfer is not None:
        add_transfer("", "process", process.transfer, process.time)
        matrices |= process.picked_outputs(matrices["C"], matrices["D"])
        hold, sources = None, ["process.transfer"] * 2
    point = np.array([[law.nominal for law in parameters.values()]])
    if equations is not None:
        matrices |= {
            key: frozen(M[0]) for key, M in equations.linearisation(point)._asdict().items()
        }
        sources = ["process.actuators", "process.readings"]
    alone = Realiser(dict(matrices), BLOCK_KEYS, tuple(parameters), hold, nominal=process)
    sizes = {
        "actuator": Size(len(process.actuators), sources[0]),
        "sensor": Size(len(process.sensors), sources[1]),
    }
    time: Time = "discrete" if sample_time else "continuous"
    for prefix, letter, block in (("controller.", "c", controller), ("detector.", "e", detector)):
        if isinstance(block, LQG | Kalman):
            plant = alone(point)
            A, B, C, D = (plant[k][0] if plant[k].ndim == 3 else plant[k] for k in "ABCD")
            block = block.design(A, B, C, D, time=time, hidden_states=process.hidden_states)
        if isinstance(block, Controller) and block.transfer is not None:
            fitted = fit(prefix, {"transfer": ("actuator", "sensor")}, vars(block), sizes)
            add_transfer(letter, "controller", fitted["transfer"], block.time)
            continue
        fitted = fit(prefix, block.LAYOUT, vars(block), sizes)
        matrices |= {key + letter: matrix for key, matrix in fitted.items()}
        if fitted["A"].shape[0] and block.time != time:
            tustin[letter] = sample_time
    realiser = replace(
        alone,
        matrices=matrices,
        function=function,
        tustin=tustin,
        transfers=transfers,
        equations=equations,
    )
    realiser(point)
    return realiser


def wire_loop(
    given: Mapping[str, Any],
    parameters: tuple[str, ...],
    definitions: Definitions,
    sample_time: float | None,
) -> tuple[Process, Detector, Realiser, float]:
    """A closed loop as a process, no controller, and a detector ``y_r = y``; and its step."""
    check_keys(given, [*LOOP_LAYOUT, *LOOP_SETTINGS], "closed_loop.")
    loop = {k: definitions.expand_matrix(M) for k, M in fit_loop(given, "closed_loop.").items()}
    time, alarm = given.get("time", "discrete"), given.get("alarm", "total")
    check_choice(time, TIME_BASES, "closed_loop.time")
    check_choice(alarm, ALARMS, "closed_loop.alarm")
    residuals, channels = loop["Dr"].shape
    identity = frozen(np.eye(residuals))
    stateless, from_sensors = zeros(0, 0), zeros(0, residuals)
    matrices = {field: loop[key] for field, key in LOOP_AS_PROCESS.items()} | {
        "Ac": stateless,
        "Bc": from_sensors,
        "Cc": zeros(channels, 0),
        "Dc": zeros(channels, residuals),
        "Ae": stateless,
        "Be": zeros(0, channels),
        "Ke": from_sensors,
        "Ce": zeros(residuals, 0),
        "De": zeros(residuals, channels),
        "Ee": identity,
    }

    def names(kind: str, count: int, matrix: str) -> tuple[str, ...]:
        return signal_names(given.get(f"{kind}s"), kind, count, "closed_loop", matrix)

    actuators = names("actuator", channels, "B")
    sensors = default_names("sensor", residuals)
    while not set(sensors).isdisjoint(actuators):
        sensors = tuple(f"{name}'" for name in sensors)
    process = already_checked(
        Process,
        **{key: matrices[key] for key in Process.LAYOUT},
        time=time,
        actuators=actuators,
        sensors=sensors,
        outputs=names("output", loop["Cp"].shape[0], "Cp"),
        harm_keys=("CJ", "DJ", "outputs"),
    )
    window = given.get("window")
    detector = already_checked(
        Detector,
        E=identity,
        threshold=positive(given.get("threshold", 1.0), "closed_loop.threshold"),
        residuals=names("residual", residuals, "Cr"),
        alarm=alarm,
        window=None if window is None else checked_window(window, alarm, "closed_loop"),
    )
    period = agreed_sample_time(sample_time, process)
    hold = period if time == "continuous" and period else None
    return process, detector, Realiser(matrices, _LOOP_KEYS, parameters, hold), period
