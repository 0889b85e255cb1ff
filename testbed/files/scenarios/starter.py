"""A commented scenario to start from, around an example plant or the user's own."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.scenarios.document import format_toml, parse_document
from testbed.files.scenarios.references import References
from testbed.files.scenarios.schema import build_scenario
from testbed.files.tables import ARCHIVE_SUFFIXES, Archive
from testbed.linear.arrays import Array
from testbed.linear.discretise import zero_order_hold
from testbed.model.blocks import Process
from testbed.model.checks import listed, located, number, positive, real_array
from testbed.model.entries.matrix import check_shape

#: The names under which people save A, B, C and D.
_SPELLINGS = ("{}", "{}f", "{}d", "{}c", "{}p")

#: Up to this order the design takes about a second, so the scenario is tried before it is given.
_TRIED_STATES = 150

#: A pole slower than this share of the fastest is an integrator, and sets no time scale.
_INTEGRATOR = 1e-8

#: A mode with a lower damping ratio rings or grows, so the sampling must keep up with it.
_LIGHT_DAMPING = 0.01

_TEXT = """\
# A scenario for oog. Run it with: oog verify FILE
format = 1
sample_time = {sample_time!r}  # Seconds.{sample_note}

# What is uncertain. Add any number of parameters, and use them in any entry, as in "1.5 * gain".
# The distributions are uniform, truncated-normal, triangular, discrete and empirical.
[parameters.gain]  # The sensors' gain: they read up to 20% too high or too low.
distribution = "uniform"
range = [0.8, 1.2]
nominal = 1.0

# Named numbers and expressions, for use in any other expression. `oog compare --vary` sweeps one.
[definitions]
effort = 1.0

# {equation},  y = C x + D u.  The harm is the energy of y_p = CJ x + DJ u.
# Here it is what the sensors would read with a gain of 1. An omitted matrix is zero.
# To name the signals, add actuators = ["pump", ...], sensors = [...] and outputs = [...].
# For a transfer function, write transfer = [["2e^(-3s)/(5s + 1)"]] in place of the matrices.
# For a nonlinear process, give these in their place, and fix the pump in [operating_point]:
#   actuators = ["pump"]
#   equations = {{ h = "pump - 0.3*sqrt(h)" }}
#   readings = {{ level = "gain * h" }}
#   guess = {{ h = 10 }}
[process]
time = "{time}"
{matrices}
# Designed for the nominal process. Each weight is a number, a diagonal or a matrix.
# For your own controller, give A, B, C and D of z+ = A z + B y, u = C z + D y (no implied minus).
[controller]
design = "lqg"
Q = 1.0  # Weight of the state.
R = "effort"  # Weight of the input: raise it for gentler control.
W = 1.0  # Covariance of the process noise.
V = 1.0  # Covariance of the measurement noise.

# For your own detector, give A, B, K, C, D and E of s+ = A s + B u + K y, y_r = C s + D u + E y.
[detector]
design = "kalman"
W = 1.0
V = 1.0
threshold = 1.0  # The alarm is raised when the energy of y_r passes this.
# window = 50  # Sum that energy over the latest 50 steps, and not over all time.

# The channels that are open to attack. The sensors are {sensors}.
[attack]
{actuators}sensors = []

# `oog reach` says whether an output can pass its limit before any alarm, and `oog harden` needs the
# noise. A pair [low, high] is in the signal's own values, and a single number is a deviation.
# [units]
# P1 = "m"
# [operating_point]  # The values at rest, where they are not 0.
# A1 = 40
# [ranges]  # Where an actuator or a sensor saturates.
# A1 = [0, 100]
# [alarms]  # High and low alarms, on a reading, a command or a residual.
# S1 = [-2, inf]
# [limits]  # What counts as unsafe.
# P1 = 0.5
# [noise]
# measurement = 0.01  # The standard deviation on each sensor.
"""

_EXAMPLE = {"A": [[0.0, 1.0], [-2.0, -1.0]], "B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
_EXAMPLE_SAMPLE_TIME = 0.2


@dataclass(frozen=True)
class _Plant:
    """The matrices, what the scenario writes for each, and the file's ``dt`` if it has one."""

    process: Process
    entries: dict[str, object]
    dt: float | None


def template(
    matrix_file: Path | None = None,
    *,
    beside: Path = Path(),
    sample_time: float | None = None,
    continuous: bool | None = None,
) -> str:
    """The text of a scenario that runs as it is, with designed blocks and an uncertain sensor.

    Parameters
    ----------
    matrix_file
        A MAT or NPZ file with the plant; by default, a mass on a spring.
    beside
        The scenario's own path, or its folder. References are written relative to it.
    sample_time
        In seconds. For a continuous plant, the default follows from its poles.
    continuous
        Whether the plant is in continuous time. It is needed unless the file has ``dt`` or ``Ts``.
    """
    folder = beside if beside.is_dir() else beside.parent
    if sample_time is not None:
        sample_time = positive(sample_time, "--sample-time")
    if matrix_file is None:
        period = sample_time or _EXAMPLE_SAMPLE_TIME
        return _write(_example(period, continuous is not False), period, continuous is not False)
    with located(listed([matrix_file.name])):
        plant = _read_plant(matrix_file, folder)
        text = _write(plant, *_time_base(plant.dt, sample_time, continuous))
        if len(plant.process.A) <= _TRIED_STATES:
            build_scenario(parse_document(text), matrix_file.name, References(folder))
    return text


def _example(sample_time: float, continuous: bool) -> _Plant:
    entries: dict[str, object] = dict(_EXAMPLE)
    if not continuous:
        A, B = zero_order_hold(np.array(_EXAMPLE["A"]), np.array(_EXAMPLE["B"]), sample_time)
        entries |= {"A": A.tolist(), "B": B.tolist()}
    return _Plant(Process(entries["A"], entries["B"], entries["C"]), entries, None)


def _read_plant(path: Path, folder: Path) -> _Plant:
    if path.suffix.lower() not in ARCHIVE_SUFFIXES:
        raise InputError("give a MAT or NPZ file that holds A, B and C.")
    archive = Archive(path)
    prefix, names = _find_matrices(archive)
    matrices = {}
    for key, name in names.items():
        check_shape(archive.find(name).shape, name)
        matrices[key] = real_array(archive.read(name), name)
    identity = np.eye(max(matrices["A"].shape, default=1), dtype=int)
    mass = matrices.pop("E", identity)
    if mass.shape == identity.shape and not np.array_equal(mass, identity):
        raise InputError(
            f"{names['E']} makes this a descriptor system, E x' = A x + B u. Save E\\A and E\\B "
            f"as A and B, without {names['E']}."
        )
    # A file named by its full path, away from the scenario, is not going to move with it.
    is_apart = path.is_absolute() and not path.resolve().is_relative_to(folder.resolve())
    file = Path(path if is_apart else os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    entries: dict[str, object] = {key: f"{file}:{names[key]}" for key in matrices}
    if "C" not in matrices:
        matrices["C"], entries["C"] = identity, identity.tolist()
    if "D" in matrices and not matrices["D"].any():
        del matrices["D"], entries["D"]
    periods = [p + key for p in (prefix, "") for key in ("dt", "Ts", "ts", "sample_time")]
    found = next((name for name in periods if name in archive.variables), None)
    dt = None if found is None else number(real_array(archive.read(found), found), found)
    return _Plant(Process(*(matrices.get(key) for key in "ABCD")), entries, dt)


def _find_matrices(archive: Archive) -> tuple[str, dict[str, str]]:
    """The struct that holds the plant, if any, and the variable for each matrix."""
    found = []
    for prefix in dict.fromkeys(name[: name.rfind(".") + 1] for name in archive.variables):
        for spelling in _SPELLINGS:
            for letters in ("ABCDE", "abcde") if spelling == "{}" else ("ABCDE",):
                names = {key.upper(): prefix + spelling.format(key) for key in letters}
                for key in "CD":  # Discretising leaves these two, and their names, as they were.
                    if names[key] not in archive.variables:
                        names[key] = prefix + key
                names = {key: name for key, name in names.items() if name in archive.variables}
                if {"A", "B"} <= names.keys():
                    found.append((prefix, names))
    if len(found) > 1:
        raise InputError(
            f"it holds several plants: {listed(names['A'] for _, names in found)}. Save one on "
            'its own, or start from plain oog init and refer to it, as in A = "plant.mat:sys.A".'
        )
    if found:
        return found[0]
    for stored in archive.variables.values():
        if stored.is_object:
            stored.read()
    packed = " Beside ABCD, save the number of states as nx." if "ABCD" in archive.variables else ""
    raise InputError(
        f"it holds no A and B, only {listed(archive.variables)}. "
        f"Save the plant's matrices as A, B, C and D.{packed}"
    )


def _time_base(
    dt: float | None, sample_time: float | None, continuous: bool | None
) -> tuple[float | None, bool]:
    """In a file, 0 means continuous time, and −1 discrete time with no period, as in MATLAB."""
    if dt is None and continuous is None:
        raise InputError(
            "the file has no dt or Ts to say whether the plant is in continuous or discrete time. "
            "Give --continuous or --discrete, and --sample-time in seconds if you know it."
        )
    if dt is not None and continuous not in (None, dt == 0):
        raise InputError(
            f"the file gives the sample time {dt:g}, which means "
            f"{'continuous' if dt == 0 else 'discrete'} time. "
            f"Leave out {'--continuous' if continuous else '--discrete'}, or correct the file."
        )
    if continuous or dt == 0:
        return sample_time, True
    if dt is not None and dt > 0 and not math.isclose(sample_time or dt, dt):
        raise InputError(f"the plant is already sampled at {dt:g} s. Leave out --sample-time.")
    return sample_time or (dt if dt is not None and dt > 0 else 1.0), False


def _suggested_sample_time(A: Array) -> float:
    """About half a radian of the median pole, or of the fastest one that rings or grows."""
    poles = np.linalg.eigvals(A)
    speeds = np.abs(poles[np.abs(poles) > _INTEGRATOR * np.abs(poles).max(initial=0)])
    lasting = np.abs(poles[poles.real > -_LIGHT_DAMPING * np.abs(poles)])
    rate = max(float(np.median(speeds)) if speeds.size else 1.0, lasting.max(initial=0))
    return float(f"{0.5 / rate:.1g}")


def _write(plant: _Plant, sample_time: float | None, continuous: bool) -> str:
    process, lines = plant.process, []
    for key, entry in plant.entries.items():
        line = format_toml({key: entry})
        # An error in the actuators or in A alone would leave the impact as it is: with y_p = y, an
        # attack on the actuators is judged by the same filter of y whatever the plant.
        if key in "CD":
            line = f"{key}.terms.gain{line[1:-1]}  # gain × this matrix\n{key}J{line[1:]}"
        if key == "C" and not isinstance(entry, str) and isinstance(plant.entries["A"], str):
            line = "# The file has no C, so every state is taken to be measured.\n" + line
        lines.append(line)
    return _TEXT.format(
        sample_time=sample_time or _suggested_sample_time(process.A),
        sample_note="" if sample_time else " Chosen from the plant's poles: put your own here.",
        equation="x' = A x + B u" if continuous else "x+ = A x + B u",
        time="continuous" if continuous else "discrete",
        matrices="".join(lines),
        sensors=listed(process.sensors),
        actuators=format_toml({"actuators": list(process.actuators)}),
    )
