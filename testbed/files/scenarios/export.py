"""From a scenario to the tables of its file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.scenarios.schema import DESIGNS, DISTRIBUTIONS, FORMAT
from testbed.model.blocks import Process
from testbed.model.design import weight_names
from testbed.model.entries.matrix import Matrix, UncertainMatrix
from testbed.model.network import BY_NODE, Network
from testbed.model.parameters import Distribution, leaders
from testbed.model.scenario import BY_SIGNAL, Scenario
from testbed.model.signals import default_names
from testbed.model.wiring import LOOP_AS_PROCESS


def scenario_document(scenario: Scenario, *, as_released: bool = False) -> dict[str, Any]:
    """Plain tables, lists and numbers that describe a scenario whose process is no function.

    Checkpoints are matched by this text, so a key added to the format is written only where it
    does not have its default. With ``as_released``, ``CJ`` and ``DJ`` are always written, as they
    were in the text of the first checkpoints.
    """
    document: dict[str, Any] = {"format": FORMAT}
    if not scenario.is_continuous:
        document["sample_time"] = scenario.sample_time
    document |= _unless_default(scenario, description="", time_unit="s")
    if scenario.parameters:
        document["parameters"] = _parameters(scenario.parameters)
    if scenario.definitions:
        document["definitions"] = dict(scenario.definitions)
    process = scenario.process
    if scenario.network:
        document["network"] = _network(scenario.network) | {
            "residuals": list(scenario.residual_names),
            "threshold": scenario.threshold,
            "alarm": scenario.alarm,
            **_unless_default(scenario, window=None),
        }
    elif scenario.is_closed_loop:
        loop = {LOOP_AS_PROCESS[key]: value for key, value in _matrices(process, Process.LAYOUT)}
        loop |= _unless_default(process, time="discrete")
        loop |= _names("actuator", process.actuators) | _names("output", process.outputs)
        document["closed_loop"] = loop | _alarm(scenario)
    else:
        document["process"] = _process(process, as_released)
        for key, (explicit, design_name, design) in DESIGNS.items():
            block = getattr(scenario, key)
            document[key] = (
                {"design": design_name, **dict(_matrices(block, weight_names(design)))}
                if isinstance(block, design)
                else dict(_matrices(block, [*explicit.LAYOUT, "transfer"]))
                | _unless_default(block, time="discrete")
            )
        document["detector"] |= _alarm(scenario)
        if scenario.alarm == "none" and not scenario.all_residual_names:
            del document["detector"]
    channels, split = list(scenario.channels), len(scenario.open_actuators)
    document["attack"] = {"actuators": channels[:split], "sensors": channels[split:]}
    every_cost = {**scenario.costs, **scenario.watch_costs}
    if costs := {name: cost for name, cost in every_cost.items() if cost != 1}:
        document["attack"]["costs"] = costs
    if noise := {k: np.asarray(v).tolist() for k, v in vars(scenario.noise).items() if np.any(v)}:
        document["noise"] = noise
    for key in BY_SIGNAL:
        if table := getattr(scenario, "given_operating_point" if key == "operating_point" else key):
            document[key] = {k: list(v) if isinstance(v, tuple) else v for k, v in table.items()}
    return document


def _process(process: Process, as_released: bool) -> dict[str, Any]:
    harm = [key for key in ("CJ", "DJ") if as_released or key in process.harm_keys]
    table = {
        "time": process.time,
        "actuators": list(process.actuators),
        "sensors": list(process.sensors),
        **dict(_matrices(process, ["transfer", "A", "B", "C", "D", *harm])),
    }
    if "outputs" in process.harm_keys:
        table["outputs"] = list(process.outputs)
    if process.equations is None:
        return table | _unless_default(process, hidden_states=process.transfer is not None)
    table |= _unless_default(process, linearised=False) | {"guess": dict(process.guess)}
    for key in ("equations", "readings"):
        if expressions := getattr(process, key):
            table[key] = {name: expression.text for name, expression in expressions.items()}
    return table


def _network(network: Network) -> dict[str, Any]:
    table: dict[str, Any] = {
        "edges": [list(edge[:2] if edge[2] == 1 else edge) for edge in network.edges],
        "targets": list(network.targets),
        **_unless_default(network, directed=False),
    }
    for key, usual in BY_NODE.items():
        given = getattr(network, key)
        every = {node: given.get(node, usual) for node in network.nodes}
        if len(values := set(every.values())) > 1:
            table[key] = every if usual else dict(given)
        elif given or key == "leak":
            table[key] = values.pop()
    return table


def _alarm(scenario: Scenario) -> dict[str, Any]:
    table = {
        "threshold": scenario.threshold,
        **_unless_default(scenario, alarm="total", window=None),
    }
    table |= _names("residual", scenario.all_residual_names)
    if scenario.residual_names != scenario.all_residual_names:
        table["watched"] = list(scenario.residual_names)
    return table


def _names(kind: str, names: tuple[str, ...]) -> dict[str, Any]:
    return {} if names == default_names(kind, len(names)) else {f"{kind}s": list(names)}


def _unless_default(owner: object, **defaults: object) -> dict[str, Any]:
    return {key: getattr(owner, key) for key in defaults if getattr(owner, key) != defaults[key]}


def _matrices(block: object, keys: Iterable[str]) -> list[tuple[str, Any]]:
    given = [(key, getattr(block, key, None)) for key in keys]
    return [(key, _matrix(matrix)) for key, matrix in given if matrix is not None]


def _matrix(matrix: Matrix) -> Any:
    if not isinstance(matrix, UncertainMatrix):
        return matrix.tolist()
    entries = matrix.constant.astype(object)
    for index, expression in matrix.entries:
        entries.flat[index] = expression.text
    if not matrix.terms:
        return entries.tolist()
    terms: dict[str, Any] = {}
    for factor, term in matrix.terms:
        text = factor.text
        while text in terms:  # A table cannot hold one key twice.
            text += " "
        terms[text] = term.tolist()
    return {"nominal": entries.tolist(), "terms": terms}


def _parameters(parameters: Mapping[str, Distribution]) -> dict[str, Any]:
    kinds = {law: kind for kind, (law, _, _) in DISTRIBUTIONS.items()}
    names, sources = list(parameters), leaders(parameters)
    tables = {}
    for (name, law), leader in zip(parameters.items(), sources, strict=True):
        if type(law) not in kinds:
            raise InputError(f"parameters.{name}: a file cannot hold a {type(law).__name__}.")
        table = {key: np.asarray(value).tolist() for key, value in vars(law).items()}
        if "low" in table:
            table["range"] = [table.pop("low"), table.pop("high")]
        if table.pop("group", None) and sources.count(leader) > 1:
            table["group"] = names[leader]  # Its own name may be a path, or random.
        tables[name] = {"distribution": kinds[type(law)], **table}
    return tables
