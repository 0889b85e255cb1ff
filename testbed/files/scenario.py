"""Reading and writing scenario files."""

import os
from pathlib import Path

from testbed.errors import InputError
from testbed.files.cases import case_files
from testbed.files.document import parse_document
from testbed.files.references import References
from testbed.files.schema import build_scenario
from testbed.files.text import read_text
from testbed.model.checks import listed, located, shown, suggestion
from testbed.model.limits import MAX_SCENARIO_BYTES
from testbed.model.scenario import Scenario


def load(name_or_path: str | os.PathLike[str]) -> Scenario:
    """A built-in case, or the scenario in a TOML or JSON file.

    A string that names a built-in case means that case; ``./paper`` means a file of that name.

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
        if path.suffix.lower() in (".mat", ".npz", ".csv"):
            raise InputError("this is a data file. Write a scenario around it with oog init.")
        document = parse_document(read_text(path, MAX_SCENARIO_BYTES))
        return build_scenario(document, name, References(path.parent))
