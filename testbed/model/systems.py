"""Reading python-control and SciPy systems, without importing either library."""

import sys
from typing import Any

from testbed.errors import InputError


def is_system(value: object) -> bool:
    """Whether this is a python-control or SciPy system."""
    return _is_a(value, "control", "InputOutputSystem") or _is_scipy(value)


def system_fields(system: Any, block: str = "process") -> dict[str, Any]:
    """The matrices, time base and signal names of a system, as arguments for a ``Process``."""
    fields: dict[str, Any] = {}
    try:
        if _is_scipy(system):
            model, dt = system.to_ss(), 0 if system.dt is None else system.dt
        elif _is_a(system, "control", "LTI"):
            model, dt = sys.modules["control"].ss(system), system.dt
            fields["actuators"] = _chosen(system.input_labels, "u")
            fields["sensors"] = _chosen(system.output_labels, "y")
        else:
            raise TypeError("it is not a linear python-control or SciPy system")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{block}: a {type(system).__name__} has no state-space form ({error}). "
            f"Give a proper linear system, or a {block.title()}(...)."
        ) from None
    if dt is None and model.A.size:
        raise InputError(
            f"{block}: the system's dt is None, so it could be continuous or discrete. "
            "Set dt to 0 or to the sample time."
        )
    return fields | {
        **{key: getattr(model, key) for key in "ABCD"},
        "time": "continuous" if dt == 0 else "discrete",
        "sample_time": None if dt is True or not dt else dt,
    }


def _is_a(value: object, module: str, name: str) -> bool:
    """An instance can exist only if its library has been imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_scipy(value: object) -> bool:
    return _is_a(value, "scipy.signal", "lti") or _is_a(value, "scipy.signal", "dlti")


def _chosen(labels: list[str], letter: str) -> list[str] | None:
    """The labels, unless they are python-control's own ``u[0]``, ``u[1]``, …"""
    return None if labels == [f"{letter}[{i}]" for i in range(len(labels))] else labels
