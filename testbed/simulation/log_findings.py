"""What a log says of a scenario's alarms, and how its residual differs from the model's."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.bands import band
from testbed.model.checks import counted
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import figure, percent
from testbed.simulation.replay import Replay

#: The correlation of the residual is compared over this many steps.
LAGS = 20
# Differences smaller than these hardly move a threshold: a ratio of standard deviations, an offset
# in standard deviations, and a difference of correlations.
SIZE, OFFSET, CORRELATION = 1.1, 0.2, 0.1
# A difference is told only if it is also this many standard errors, found from so many pieces.
STANDARD_ERRORS, PIECES = 4, 20
# A threshold that fewer alarms than this pass is given with its interval, at this confidence.
FEW_ALARMS, CONFIDENCE = 10, 0.9

BURSTS = Note(
    "The log alarms far more often than the model, with no sure difference in size, offset or "
    "whiteness. Its residual may have spikes or bursts, which Gaussian noise lacks.",
    "log-bursts",
    "caution",
)


class LoggedResidual(NamedTuple):
    """One residual in a log and in the model, whose figures are NaN if it has no noise.

    ``size`` is a standard deviation, and ``correlation`` is between one step and the next.
    """

    name: str
    offset: float
    size: float
    model_size: float
    correlation: float
    model_correlation: float

    def row(self) -> tuple[str, str]:
        size = _beside(self.size, self.model_size)
        # Adding 0 turns −0 into 0.
        correlation = _beside(*np.round([self.correlation, self.model_correlation], 2) + 0.0)
        text = f"size {size}, offset {figure(self.offset, 2)}, correlation {correlation}"
        return f"residual {self.name}", text


class LoggedAlarm(NamedTuple):
    """A high or low alarm in a log: how many times it sounded, and in what share of the steps."""

    name: str
    times: int
    share: float

    def row(self) -> tuple[str, str]:
        text = f"{counted(self.times, 'time')}, for {percent(self.share)} of the log"
        return f"alarm on {self.name}", text if self.times else "never"


def _beside(own: float, model: float) -> str:
    return figure(own, 3) if math.isnan(model) else f"{figure(own, 3)} (model {figure(model, 3)})"


def sounded_alarms(scenario: Scenario, log: Replay, point: Array) -> tuple[LoggedAlarm, ...]:
    """How each of the scenario's high and low alarms would have sounded."""
    signals = log.signals | dict(zip(scenario.residual_names, log.residual.T, strict=True))
    names = [name for name in scenario.alarms if name in signals]
    ends, found = band(scenario.alarms, names, scenario.at_rest(names, point[None])), []
    for name, low, high in zip(names, ends.low[0], ends.high[0], strict=True):
        values = signals[name][~np.isnan(signals[name])]
        sounds = (values < low) | (values > high)
        starts = int(np.count_nonzero(np.diff(sounds, prepend=False) & sounds))
        found.append(LoggedAlarm(name, starts, float(sounds.mean()) if len(sounds) else math.nan))
    return tuple(found)


def check_length(windows: float, rate: float, window: int) -> None:
    """Refuse a log in which not even one alarm is due. ``windows`` do not overlap."""
    if windows * rate < 1:
        unit = "step" if window == 1 else "separate window"
        cure = f", or ask for a rate above {1.05 / windows:.2g}" if windows > 2 else ""
        raise InputError(
            f"The log is too short for a rate of {rate:g}. Without its start and its gaps it has "
            f"{counted(int(windows), unit)}, and needs {math.ceil(1 / rate):,} for one false "
            f"alarm. Log for longer{cure}."
        )


def few_alarms(windows: float, rate: float) -> tuple[Note, ...]:
    """How far the true rate may be from the one asked for, if the log is short."""
    if (alarms := windows * rate) >= FEW_ALARMS:
        return ()
    chances = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
    low, high = special.betaincinv(alarms, windows - alarms + 1, chances)
    text = (
        f"The log is short for this rate: its threshold rests on about {alarms:.0f} false "
        f"{'alarm' if round(alarms) == 1 else 'alarms'}. The true rate may be from {low:.2g} to "
        f"{high:.2g}. A log {math.ceil(FEW_ALARMS / alarms)} times as long would narrow that."
    )
    return (Note(text, "short-log", "caution"),)


def compared(
    names: tuple[str, ...], residual: Array, covariances: Array | None
) -> tuple[tuple[LoggedResidual, ...], list[Note]]:
    """Each residual beside the model's, whose ``covariances`` are shaped (lag, residual, …)."""
    model = np.full((LAGS + 1, len(names)), math.nan)
    if covariances is not None:
        model = np.pad(
            np.einsum("kii->ki", covariances), ((0, LAGS + 1 - len(covariances)), (0, 0))
        )
    residuals, notes = [], []
    for name, values, wanted in zip(names, residual.T, model.T, strict=True):
        offset, offset_error = _mean(values)
        centred = values - offset
        products = [
            centred[lag:] * centred[: max(0, len(centred) - lag)] for lag in range(LAGS + 1)
        ]
        own, errors = np.array([_mean(product) for product in products]).T
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations, expected = own / own[0], wanted / wanted[0]
            unlike = np.abs(correlations - expected)
            # A correlation is a ratio, so what a product shares with the square is no error in it.
            squares = products[0]
            ratio_errors = [
                _mean(product - share * squares[lag:])[1] / own[0]
                for lag, (product, share) in enumerate(zip(products, correlations, strict=True))
            ]
            least = np.maximum(CORRELATION, STANDARD_ERRORS * np.array(ratio_errors))
            unlike[~(unlike > least)] = 0
        size, model_size = math.sqrt(own[0]), math.sqrt(wanted[0])
        residuals.append(
            LoggedResidual(
                name, offset, size, model_size, *map(float, (correlations[1], expected[1]))
            )
        )
        # Were the model right, the errors would be of its own size, whatever the log's are.
        error = errors[0] * min(1.0, wanted[0] / own[0]) if own[0] else errors[0]
        is_other_size = abs(own[0] - wanted[0]) > STANDARD_ERRORS * error
        if is_other_size and not model_size / SIZE <= size <= model_size * SIZE:
            notes.append(_size_note(name, size, model_size))
        if abs(offset) > max(OFFSET * size, STANDARD_ERRORS * offset_error):
            text = (
                f"{name} has an offset of {figure(offset, 3)} in the log, and the model has none. "
                "Check [operating_point], the sensors' zeros and the process's static gain."
            )
            notes.append(Note(text, "log-offset", "caution"))
        if lag := int(unlike.argmax()):
            text = (
                f"{name} differs in whiteness: its correlation over {counted(lag, 'step')} is "
                f"{correlations[lag]:.2f} in the log, and {expected[lag]:.2f} in the model. Check "
                "the process's dynamics, and the balance of process and measurement noise."
            )
            notes.append(Note(text, "log-whiteness", "caution"))
    return tuple(residuals), notes


def _size_note(name: str, size: float, model_size: float) -> Note:
    if size and model_size:
        ratio = f"{figure(max(size / model_size, model_size / size), 3)} times"
        found = (
            f"{ratio} {'larger' if size > model_size else 'smaller'} in the log than in the model"
        )
    else:
        found = f"constant in the {'model' if size else 'log'} alone"
    return Note(f"{name} differs in size: it is {found}. Check [noise].", "log-size", "caution")


def _mean(values: Array) -> tuple[float, float]:
    """The mean of what is not NaN, and its standard error, which allows for slow drifts."""
    values = values[~np.isnan(values)]
    if len(values) < PIECES:
        return float(values.mean()) if len(values) else math.nan, math.inf
    means = [piece.mean() for piece in np.array_split(values, PIECES)]
    return float(values.mean()), float(np.std(means, ddof=1) / math.sqrt(PIECES))
