"""From a scenario to the tables of its file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.scenarios.schema import DESIGNS, DISTRIBUTIONS, FORMAT
from testbed.model.blocks import Process
from testbed.model.design import weight_names
from testbed.model.matrix import Matrix, UncertainMatrix
from testbed.model.parameters import Distribution, leaders
from testbed.model.scenario import Scenario
from testbed.model.wiring import LOOP_AS_PROCESS


def scenario_document(scenario: Scenario) -> dict[str, Any]:
    """Plain tables, lists and numbers that describe a scenario whose process is no function."""
    document: dict[str, Any] = {"format": FORMAT, "sample_time": scenario.sample_time}
    if scenario.description:
        document["description"] = scenario.description
    if scenario.parameters:
        document["parameters"] = _parameters(scenario.parameters)
    process = scenario.process
    if scenario.is_closed_loop:
        loop = {LOOP_AS_PROCESS[key]: value for key, value in _matrices(process, Process.LAYOUT)}
        document["closed_loop"] = loop | {"threshold": scenario.threshold}
    else:
        document["process"] = {
            "time": process.time,
            "actuators": list(process.actuators),
            "sensors": list(process.sensors),
            **dict(_matrices(process, Process.LAYOUT)),
        }
        for key, (explicit, design_name, design) in DESIGNS.items():
            block = getattr(scenario, key)
            document[key] = (
                {"design": design_name, **dict(_matrices(block, weight_names(design)))}
                if isinstance(block, design)
                else dict(_matrices(block, explicit.LAYOUT))
            )
        document["detector"]["threshold"] = scenario.threshold
    channels, split = list(scenario.channels), len(scenario.open_actuators)
    document["attack"] = {"actuators": channels[:split], "sensors": channels[split:]}
    if costs := {name: cost for name, cost in scenario.costs.items() if cost != 1}:
        document["attack"]["costs"] = costs
    if noise := {k: np.asarray(v).tolist() for k, v in vars(scenario.noise).items() if np.any(v)}:
        document["noise"] = noise
    return document


def _matrices(block: object, keys: Iterable[str]) -> list[tuple[str, Any]]:
    given = [(key, getattr(block, key)) for key in keys]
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
