"""Checks on users' values, and the wording that their errors share."""

import difflib
import math
import numbers
import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array

#: More names than this bury the message that lists them.
_NAMES_SHOWN = 12

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 60


def shown(value: object) -> str:
    """A user's value, quoted and shortened, with control characters escaped."""
    return _short.repr(value.item() if isinstance(value, np.generic) else value)


def listed(names: Iterable[str]) -> str:
    """Names for a message, cut short when they are many."""
    every = [name if name.isprintable() else repr(name) for name in map(str, names)]
    more = ", …" if len(every) > _NAMES_SHOWN else ""
    return ", ".join(every[:_NAMES_SHOWN]) + more if every else "none"


def counted(count: int, noun: str) -> str:
    """``1 row``, ``2 rows``."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def describe_point(parameters: Sequence[str], row: Iterable[float]) -> str:
    """`` at delta = 0.2`` for a message, or nothing where there are no parameters."""
    values = ", ".join(f"{k} = {v:.10g}" for k, v in zip(parameters, row, strict=False))
    return f" at {values}" if values else ""


def suggestion(name: object, known: Iterable[str]) -> str:
    """The nearest known name, if one is near, and the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    word = str(name)[:100].casefold()
    nearest = difflib.get_close_matches(word, folded, n=1, cutoff=0.5)
    if len(word) > 3 and word not in folded:
        nearest = [choice for choice in folded if word in choice] or nearest
    guess = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are: {listed(choices)}." if choices else "There are none."


def check_keys(table: Iterable[str], known: Sequence[str], prefix: str = "") -> None:
    """Refuse the first key that is not known."""
    for key in table:
        if key not in known:
            raise InputError(
                f"{prefix}{listed([key])} is not a known key. {suggestion(key, known)}"
            )


def check_choice(value: object, known: Sequence[str], key: str) -> None:
    """Refuse a word that is not one of those known."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{key} is {shown(value)}. {suggestion(value, known)}")


@contextmanager
def located(place: str, separator: str = ": ") -> Iterator[None]:
    """Put ``place`` before the message of any input error raised inside, unless it is there."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(place + separator):
            raise
        raise type(error)(f"{place}{separator}{error}") from None


def number(value: object, key: str) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{key} must be a number, not {shown(value)}.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{key} must be a finite number, not {result}.")
    return result


def positive(value: object, key: str) -> float:
    """A finite number above zero."""
    result = number(value, key)
    if result <= 0:
        raise InputError(f"{key} must be above 0, not {result:g}.")
    return result


def entry_name(key: str, index: Sequence[int | np.integer]) -> str:
    """The place of an entry as a reader counts it, from 1."""
    words = ("entry",) if len(index) == 1 else ("row", "column")
    place = ", ".join(f"{word} {i + 1}" for word, i in zip(words, index, strict=False))
    return f"{key} ({place})" if place else key


def real_array(values: Array, key: str) -> Array:
    """A read-only copy in double precision, if every entry is a finite real number."""
    if np.ma.is_masked(values):
        raise InputError(f"{key} has masked entries. Give every entry a value.")
    if values.dtype.kind == "c":
        if values.imag.any():
            raise InputError(f"{key} is complex. Give real numbers.")
        values = values.real
    if values.dtype.kind not in "biuf":
        raise InputError(f"{key} must hold numbers only.")
    result = np.array(values, dtype=float, order="C")
    if not np.isfinite(result).all():
        index = tuple(np.argwhere(~np.isfinite(result))[0])
        raise InputError(f"{entry_name(key, index)} is {result[index]}. Give a finite number.")
    result.flags.writeable = False
    return result


def vector(values: object, key: str) -> Array:
    """One or more finite numbers, from a number, a list, a row or a column."""
    if isinstance(values, list | tuple) and not any(isinstance(v, list) for v in values):
        values = [v if type(v) is float else number(v, f"{key} entry") for v in values]
    try:
        array = np.asanyarray(values)
    except ValueError:
        raise InputError(f"{key} must be one list of numbers.") from None
    if array.size == 0 or array.size != max(array.shape, default=1) or array.dtype.kind == "b":
        raise InputError(f"{key} must be one list of numbers, with at least one entry.")
    return real_array(array, key).reshape(-1)


def checked_names(values: object, key: str) -> tuple[str, ...]:
    """Distinct channel names. A lone string is one name."""
    if isinstance(values, str):
        values = [values]
    if not isinstance(values, Iterable) or isinstance(values, dict | set | frozenset):
        raise InputError(f'{key} must be a list of names, such as ["A1"], not {shown(values)}.')
    result = tuple(values)
    for name in result:
        if not (isinstance(name, str) and name and name.isprintable() and name == name.strip()):
            raise InputError(
                f"{key} holds {shown(name)}, which is not a name. "
                "Give printable text in quotes, with no space at either end."
            )
    if len(set(result)) < len(result):
        raise InputError(f"{key} holds {Counter(result).most_common(1)[0][0]!r} twice. Remove one.")
    return tuple(map(str, result))
