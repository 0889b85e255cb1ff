"""Work as it is sent to a worker, and the trial that shows that the worker computes as we do.

Python sends a function by its name, and the worker imports it afresh. That loses a constant that
the caller has set, and a reload. So the user's own modules are sent by value. What that still
misses, such as an import inside a function, shows in the trial.
"""

import io
import os
import pickle
import sys
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario

#: Gives a record for each row of parameters. It is sent to the workers, so it must pickle.
Work = Callable[[Scenario, Array], Array]

# A trial has the results of so many plants, and the process's matrices on so many more.
TRIED_RESULTS, TRIED_PLANTS = 1, 16
# Another processor may round differently, by far less than this.
AGREEMENT = 1e-6
# Rounding may change these fields of a record by any amount.
UNSTEADY_FIELDS = ("frequency", "error")
OWN_PACKAGES = ("testbed", "attacks", "verification")

_made_here: "weakref.WeakValueDictionary[tuple[int, str], Parcel]" = weakref.WeakValueDictionary()


class Parcel:
    """A function that is packed once, however often it is sent. Calling it calls the function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._label, self._content = function, uuid.uuid4().hex, _packed(function)
        _made_here[os.getpid(), self._label] = self

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._content is None:
            raise pickle.PicklingError("the scenario holds something that cannot be sent")
        # It is opened only when it is called, so that a missing module is an error of the task.
        return partial, (_call_packed, self._label, self._content)


def _call_packed(label: str, content: bytes, *arguments: Any) -> Any:
    # To unpack a class in the process that it came from would replace its methods with copies.
    return (_made_here.get((os.getpid(), label)) or _unpacked(label, content))(*arguments)


@lru_cache(maxsize=2)
def _unpacked(label: str, content: bytes) -> Any:
    return pickle.loads(content)


_CACHED: Any = type(_unpacked)


class _Pickler(cloudpickle.Pickler):
    """It notes the user's modules that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.met: set[ModuleType] = set()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, FunctionType | type | ModuleType | _CACHED):
            name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
            if (module := sys.modules.get(name)) is not None and _is_the_users(module):
                self.met.add(module)
                if isinstance(thing, _CACHED):  # It would go by name whatever its module does.
                    return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


def _is_the_users(module: ModuleType) -> bool:
    """Whether it is a source file of no installed package."""
    package, path = module.__name__.partition(".")[0], Path(getattr(module, "__file__", "") or "")
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    is_known = package in OWN_PACKAGES or package in sys.stdlib_module_names
    return path.suffix == ".py" and not (is_installed or is_known)


def _packed(function: Callable[..., Any]) -> bytes | None:
    """With as many of the user's modules by value as can be. None if it cannot be sent at all."""
    content, added = None, []
    try:
        with suppress(Exception):  # A module may hold a lock or an open file.
            while True:
                pickler = _Pickler(file := io.BytesIO())
                pickler.dump(function)
                content, by_value = file.getvalue(), cloudpickle.list_registry_pickle_by_value()
                # The code of a module that is sent by value may lead to further modules.
                if not (new := [one for one in pickler.met if one.__name__ not in by_value]):
                    break
                for module in new:
                    cloudpickle.register_pickle_by_value(module)
                    added.append(module)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return content


class Trial:
    """A little of a run's work. Each worker does it once, and sends its answer with every chunk."""

    def __init__(self, work: Work, scenario: Scenario, values: Array) -> None:
        # The plants at the ends of the parameters' ranges are those that a VaR depends on.
        ends = values[np.r_[values.argmin(axis=0), values.argmax(axis=0)]]
        self._work, self._scenario = work, scenario
        self._values = np.vstack([values[:TRIED_PLANTS], ends])

    def __call__(self) -> list[Array]:
        return self._answer

    @cached_property
    def _answer(self) -> list[Array]:
        records = self._work(self._scenario, self._values[:TRIED_RESULTS])
        fields = [name for name in records.dtype.names or () if name not in UNSTEADY_FIELDS]
        # An infinite result hides any change in the user's code, which the matrices still show.
        blocks = self._scenario.realise(self._values) if self._scenario.holds_code else ()
        return [np.asarray(part, float) for part in (*(records[name] for name in fields), *blocks)]


def agree(ours: list[Array], theirs: list[Array]) -> bool:
    """Whether two answers to a trial are the same, but for rounding."""

    def is_close(own: Array, other: Array) -> bool:
        dust = AGREEMENT**2 * np.abs(own[np.isfinite(own)]).max(initial=0.0)
        return own.shape == other.shape and np.allclose(own, other, AGREEMENT, dust, True)

    return len(ours) == len(theirs) and all(map(is_close, ours, theirs))


def chunk_with_trial(job: Parcel, trial: Parcel, values: Array) -> tuple[Array, list[Array]]:
    """What a worker does with a chunk."""
    return job(values), trial()
