"""Reading and writing scenario files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from testbed.errors import InputError
from testbed.files.atomic import replacing
from testbed.files.scenarios.built_in import case_files
from testbed.files.scenarios.document import (
    format_json,
    format_toml,
    parse_document,
    without_infinities,
)
from testbed.files.scenarios.export import scenario_document
from testbed.files.scenarios.references import References
from testbed.files.scenarios.schema import build_scenario
from testbed.files.text import check_bytes, read_text
from testbed.model.checks import listed, located, shown, suggestion
from testbed.model.entries.definitions import overridden
from testbed.model.loop import ClosedLoop
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.sizes import MAX_SCENARIO_BYTES


def load(
    name_or_path: str | os.PathLike[str], *, definitions: Mapping[str, float | str] | None = None
) -> Scenario:
    """A built-in case, or the scenario in a TOML or JSON file.

    A string that names a built-in case means that case; ``./paper`` means a file of that name.
    ``definitions`` gives other values to some of the file's ``[definitions]``.

    Examples
    --------
    >>> load("paper")
    Scenario('paper', states=6, channels=['A1', 'A2'], parameters=['delta'])
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"Give a built-in case's name or a path, not {shown(name_or_path)}.")
    built_in, given = case_files(), os.fspath(name_or_path)
    if given in built_in and (isinstance(name_or_path, str) or not os.path.isfile(given)):
        path, name = built_in[given], given
    else:
        path = Path(os.path.expanduser(given))
        name = listed([path.name or given])
        if not path.suffix and len(path.parts) < 2 and not os.path.isfile(path):
            raise InputError(
                f"{shown(given)} is neither a file nor a built-in case. "
                + suggestion(given, built_in)
            )
    with located(name):
        if path.suffix.lower() in (".mat", ".npz", ".csv", ".xlsx"):
            raise InputError("this is a data file. Write a scenario around it with oog init.")
        document = parse_document(
            read_text(path, MAX_SCENARIO_BYTES), is_json=path.suffix == ".json"
        )
        if definitions is not None:
            document["definitions"] = overridden(document.get("definitions"), definitions)
        return build_scenario(document, name, References(path.parent))


def loads(text: str, *, name: str = "scenario") -> Scenario:
    """The scenario in self-contained TOML or JSON text, such as a result's ``scenario``."""
    with located(name):
        check_bytes(len(text), MAX_SCENARIO_BYTES)
        return build_scenario(parse_document(text), name, References(None))


def scenario_text(scenario: Scenario | ClosedLoop, *, as_released: bool = False) -> str | None:
    """Self-contained JSON for :func:`loads`, or ``None`` if the process is a function.

    It leaves out the scenario's name, so equal scenarios give equal text. Checkpoints are matched
    by the text ``as_released``, which stays the same from one version to the next.
    """
    scenario = as_scenario(scenario)
    if scenario.holds_code:
        return None
    return json.dumps(without_infinities(scenario_document(scenario, as_released=as_released)))


def save(scenario: Scenario | ClosedLoop, path: str | os.PathLike[str]) -> None:
    """Write a self-contained ``.toml`` or ``.json`` file, which :func:`load` reads back exactly."""
    scenario, target = as_scenario(scenario), Path(path)
    with located(str(target)):
        suffix = target.suffix.lower()
        if suffix not in (".toml", ".json"):
            raise InputError("a scenario's file name must end in .toml or .json.")
        if scenario.holds_code:
            raise InputError(
                "the process is a Python function, and a file cannot hold code. Give it as a "
                "Process whose entries or equations are expressions."
            )
        document = scenario_document(scenario)
        if suffix == ".toml":
            text = format_toml(document)
        else:
            text = format_json(without_infinities(document)) + "\n"
        check_bytes(len(text), MAX_SCENARIO_BYTES)
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")
