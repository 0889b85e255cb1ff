"""The names of a loop's signals, and their units."""

from collections.abc import Iterable, Mapping

from testbed.errors import InputError
from testbed.model.checks import checked_names, counted, shown, suggestion
from testbed.model.immutable import FrozenMapping

_LETTERS = {"actuator": "A", "sensor": "S", "output": "P", "residual": "R"}


def default_names(kind: str, count: int) -> tuple[str, ...]:
    """``A1…`` for actuators, ``S1…`` for sensors, ``P1…`` for outputs, ``R1…`` for residuals."""
    return tuple([f"{_LETTERS[kind]}{index + 1}" for index in range(count)])


def signal_names(
    given: object, kind: str, count: int, block: str = "process", matrix: str = ""
) -> tuple[str, ...]:
    """A name for each of the ``count`` signals of one kind that ``block.matrix`` has."""
    if given is None:
        return default_names(kind, count)
    chosen = checked_names(given, f"{block}.{kind}s")
    if len(chosen) != count:
        subset = {
            "output": "",
            "residual": f"; the ones to keep go in {block}.watched",
        }.get(kind, f"; the open ones go in attack.{kind}s")
        raise InputError(
            f"{block}.{kind}s has {counted(len(chosen), 'name')}, but {block}.{matrix} has "
            f"{counted(count, kind)}. Name them all here{subset}."
        )
    return chosen


def checked_outputs(given: object) -> tuple[str, ...]:
    """The names of the signals that a process picks as its outputs."""
    if not (outputs := checked_names(given, "process.outputs")):
        raise InputError("process.outputs is empty. Name the signals whose energy is the harm.")
    return outputs


def checked_label(text: object, key: str) -> str:
    """The text of a unit."""
    if not (isinstance(text, str) and text.isprintable()):
        raise InputError(f'{key} must be printable text in quotes, such as "m", not {shown(text)}.')
    return text


def checked_units(given: object, signals: Iterable[str]) -> Mapping[str, str]:
    """The unit of each signal that has one."""
    table = by_signal(given, "units", signals, '{ level = "m" }')
    return FrozenMapping({name: checked_label(v, f"units.{name}") for name, v in table.items()})


def by_signal(
    given: object, key: str, signals: Iterable[str], example: str
) -> Mapping[str, object]:
    """A table of the scenario whose keys are some of these signals."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be a table by signal, as in {example}.")
    known = dict.fromkeys(signals)
    for name in given:
        if name not in known:
            raise InputError(f"{key}: there is no signal {shown(name)}. {suggestion(name, known)}")
    return given
