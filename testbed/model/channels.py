"""Which channels are open to attack, what each costs to protect, and which residuals count."""

from collections.abc import Mapping

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, frozen
from testbed.model.checks import check_keys, checked_names, positive, shown, suggestion
from testbed.model.immutable import FrozenMapping


def positions(chosen: object, kind: str, known: tuple[str, ...], others: tuple[str, ...]) -> Array:
    """Where each chosen name stands among the ``known`` channels of one kind."""
    index = {name: position for position, name in enumerate(known)}
    wanted = known  # They were checked already, which takes a while in a large network.
    if chosen is not known:
        wanted = checked_names(() if chosen is None else chosen, f"attack.{kind}s")
    for name in wanted:
        if name not in index:
            other = "sensors" if kind == "actuator" else "actuators"
            remedy = f"List it under {other}." if name in others else suggestion(name, known)
            raise InputError(f"attack.{kind}s: there is no {kind} {shown(name)}. {remedy}")
    return frozen(np.array([index[name] for name in wanted], dtype=np.intp))


def watched_rows(chosen: object, known: tuple[str, ...]) -> Array:
    """Where each chosen name stands among the ``known`` residuals."""
    index = {name: row for row, name in enumerate(known)}
    wanted = checked_names(chosen, "residuals")
    for name in wanted:
        if name not in index:
            raise InputError(f"there is no residual {shown(name)}. {suggestion(name, known)}")
    return frozen(np.array([index[name] for name in wanted], dtype=np.intp))


def checked_costs(
    given: object, channels: tuple[str, ...], residuals: tuple[str, ...]
) -> tuple[Mapping[str, float], Mapping[str, float]]:
    """The cost of protecting each channel, and of watching each residual. It is 1 unless given."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError("attack.costs must pair channels with costs, as in { A1 = 2 }.")
    check_keys(given, list(dict.fromkeys(channels + residuals)), "attack.costs.")
    costs = {name: positive(cost, f"attack.costs.{name}") for name, cost in given.items()}
    return (
        FrozenMapping({name: costs.get(name, 1.0) for name in channels}),
        FrozenMapping({name: costs.get(name, 1.0) for name in residuals}),
    )
