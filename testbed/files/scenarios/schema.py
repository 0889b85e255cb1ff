"""From the tables of a scenario file to a scenario."""

from collections.abc import Sequence
from typing import Any

from testbed.errors import InputError
from testbed.files.scenarios.references import References
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.channels import watched_rows
from testbed.model.checks import check_keys, located, shown, suggestion
from testbed.model.design import LQG, Kalman, weight_names
from testbed.model.loop import LOOP_LAYOUT, LOOP_SETTINGS
from testbed.model.network import BY_NODE
from testbed.model.noise import Noise
from testbed.model.parameters import (
    Discrete,
    Distribution,
    Empirical,
    Triangular,
    TruncatedNormal,
    Uniform,
)
from testbed.model.scenario import BY_SIGNAL, Scenario

FORMAT = 1

#: Each distribution's class, the keys that it needs, and those that it may have beside ``nominal``.
DISTRIBUTIONS: dict[str, tuple[type[Distribution], tuple[str, ...], tuple[str, ...]]] = {
    "uniform": (Uniform, ("range",), ()),
    "truncated-normal": (TruncatedNormal, ("mean", "std", "range"), ()),
    "triangular": (Triangular, ("range", "mode"), ()),
    "discrete": (Discrete, ("values",), ("weights",)),
    "empirical": (Empirical, ("draws",), ("group",)),
}

#: For each block that can be designed: its class, the design's name, and the design's class.
DESIGNS: dict[str, tuple[Any, str, Any]] = {
    "controller": (Controller, "lqg", LQG),
    "detector": (Detector, "kalman", Kalman),
}

_TEXTS = ("title", "description", "source", "teaches")
_BLOCKS = ("process", "controller", "detector")
_SETTINGS = ("format", "sample_time", "time_unit")
_TABLES = ("parameters", "definitions", *_BLOCKS, "closed_loop", "network", "attack", "noise")
_KEYS = (*_SETTINGS, *_TABLES, *BY_SIGNAL, *_TEXTS)
_EQUATIONS = ("equations", "readings", "guess", "linearised")
_PROCESS_SETTINGS = (
    "transfer",
    *_EQUATIONS,
    "time",
    "actuators",
    "sensors",
    "outputs",
    "hidden_states",
)
_ALARM_SETTINGS = ("threshold", "alarm", "window", "residuals", "watched")
_NETWORK_SETTINGS = ("edges", "targets", "columns", "weight", "directed", *BY_NODE)


def build_scenario(document: dict[str, Any], name: str, references: References) -> Scenario:
    """The scenario that a parsed file describes."""
    _check_format(document.get("format", FORMAT))
    check_keys(document, _KEYS)
    for key in _TEXTS:
        if not isinstance(document.get(key, ""), str):
            raise InputError(f"{key} must be text in quotes, not {shown(document[key])}.")
    attack = _table(document, "attack", ("actuators", "sensors", "costs"))
    laws = _table(document, "parameters")
    options = {
        "parameters": {key: _distribution(laws, key, references) for key in laws},
        "definitions": _table(document, "definitions"),
        "sample_time": document.get("sample_time"),
        "noise": Noise(**_table(document, "noise", ("process", "measurement"))),
        **{key: _table(document, key) for key in BY_SIGNAL},
        "time_unit": document.get("time_unit", "s"),
        "name": name,
        "description": document.get("description", document.get("title", "")),
        **attack,
    }
    if "network" in document:
        return _network(document, references, options)
    scenario = _loop(document, references, options)
    key = "closed_loop" if scenario.is_closed_loop else "detector"
    if "watched" not in document.get(key, {}):
        return scenario
    with located(f"{key}.watched"):
        watched_rows(document[key]["watched"], scenario.all_residual_names)
    return scenario.with_residuals(document[key]["watched"])


def _check_alone(document: dict[str, Any], table: str, others: Sequence[str]) -> None:
    for key in others:
        if key in document:
            raise InputError(f"[{table}] stands in place of the blocks. Remove it or [{key}].")


def _network(document: dict[str, Any], references: References, options: dict[str, Any]) -> Scenario:
    """What is said of the alarm may stand in ``[network]``, or in ``[detector]`` as elsewhere."""
    _check_alone(document, "network", ("process", "controller", "closed_loop"))
    alarm = ("threshold", "alarm", "window", "residuals")
    table = dict(_table(document, "network", (*_NETWORK_SETTINGS, *alarm)))
    for key, value in _table(document, "detector", alarm).items():
        if table.setdefault(key, value) != value:
            raise InputError(f"network.{key} and detector.{key} differ. Remove one.")
    for key, example in (("edges", "[[1, 2], [2, 3]]"), ("targets", "[3]")):
        if key not in table:
            raise InputError(f"network.{key} is missing. Give it, as in {key} = {example}.")
    if isinstance(table["edges"], str):
        with located("network.edges"):
            table["edges"] = references.edges(table["edges"], table.get("columns"))
    return Scenario.from_network(**table, **options)


def _loop(document: dict[str, Any], references: References, options: dict[str, Any]) -> Scenario:
    if "closed_loop" in document:
        _check_alone(document, "closed_loop", _BLOCKS)
        loop = _table(document, "closed_loop", (*LOOP_LAYOUT, *LOOP_SETTINGS, "watched"))
        loop = {key: value for key, value in loop.items() if key != "watched"}
        if not any(key in loop for key in ("B", "Dp", "Dr")):
            raise InputError("closed_loop.B is missing. Give it, with a column for each channel.")
        return Scenario.from_loop(
            references.resolve(loop, LOOP_LAYOUT, "closed_loop", {}), **options
        )
    if "process" not in document:
        raise InputError(
            "[process] is missing. Give it with A, B and C, with transfer or with equations, or "
            "give [closed_loop] or [network]."
        )
    table = _table(document, "process", (*Process.LAYOUT, *_PROCESS_SETTINGS))
    process = Process(**references.resolve(table, Process.LAYOUT, "process", {}))
    controller = _block(document, "controller", process, references)
    detector = _block(document, "detector", process, references) if "detector" in document else None
    return Scenario(process, controller, detector, **options)


def _check_format(version: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= FORMAT:
        raise InputError(f"format is {shown(version)}. Write format = {FORMAT}.")
    if version > FORMAT:
        raise InputError(
            f"format is {shown(version)}, which is newer than the format {FORMAT} that this "
            "version reads. Upgrade oog-testbed."
        )


def _table(
    parent: dict[str, Any], key: str, known: Sequence[str] | None = None, prefix: str = ""
) -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{prefix}{key} must be a table, [{prefix}{key}], not {shown(table)}.")
    if known is not None:
        for misplaced in set(_SETTINGS).intersection(table):
            raise InputError(
                f"{key}.{misplaced} belongs at the top of the file, above every table."
            )
        check_keys(table, known, f"{prefix}{key}.")
    return table


def _block(document: dict[str, Any], key: str, process: Process, references: References) -> Any:
    explicit, design_name, design = DESIGNS[key]
    weights, shared = weight_names(design), _ALARM_SETTINGS if key == "detector" else ()
    own = [*explicit.LAYOUT, "time", *(["transfer"] if key == "controller" else [])]
    table = dict(_table(document, key, [*own, *shared, "design", *weights]))
    table.pop("watched", None)
    chosen = table.pop("design", None)
    if chosen is not None and str(chosen).lower() != design_name:
        raise InputError(f"{key}.design is {shown(chosen)}. {suggestion(chosen, [design_name])}")
    for name in table:
        if name in (weights if chosen is None else own):
            raise InputError(
                f"{key}.{name} cannot be used {'without' if chosen is None else 'with'} design = "
                f'"{design_name}". Give either the matrices, or the design and its weights.'
            )
    sizes = {"actuator": len(process.actuators), "sensor": len(process.sensors)}
    layout = {**explicit.LAYOUT, **dict.fromkeys(weights, ("weight", "weight"))}
    resolved = references.resolve(table, layout, key, sizes)
    return (explicit if chosen is None else design)(**resolved)


def _distribution(laws: dict[str, Any], name: str, references: References) -> Distribution:
    table = dict(_table(laws, name, prefix="parameters."))
    with located(f"parameters.{name}", "."):
        if "distribution" not in table:
            every = [key for _, needed, extra in DISTRIBUTIONS.values() for key in needed + extra]
            check_keys(table, ["distribution", "nominal", *dict.fromkeys(every)])
            raise InputError(f"distribution is missing. {suggestion('', DISTRIBUTIONS)}")
        given = table.pop("distribution")
        kind = str(given).lower().replace("_", "-").replace(" ", "-")
        if kind not in DISTRIBUTIONS:
            raise InputError(f"distribution is {shown(given)}. {suggestion(kind, DISTRIBUTIONS)}")
        law, needed, optional = DISTRIBUTIONS[kind]
        check_keys(table, (*needed, *optional, "nominal"))
        for key in needed:
            if key not in table:
                raise InputError(f"{key} is missing. A {kind} parameter needs {', '.join(needed)}.")
        if "range" in table:
            ends = table.pop("range")
            if not isinstance(ends, list) or len(ends) != 2:
                raise InputError(f"range must be two numbers, [low, high], not {shown(ends)}.")
            table["low"], table["high"] = ends
        if isinstance(table.get("draws"), str):
            with located("draws"):
                table["draws"], group = references.draws(table["draws"], name)
            table.setdefault("group", group)
        return law(**table)
