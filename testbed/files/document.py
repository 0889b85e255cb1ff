"""The text of a scenario file as nested tables, from TOML or JSON."""

import json
import tomllib
from typing import Any

from testbed.errors import InputError
from testbed.model.checks import shown

_TOML_HINT = "Text and expressions need quotes, list entries need commas, and decimals a point."


def parse_document(text: str) -> dict[str, Any]:
    """The tables in ``text``. JSON is told by its opening brace, which TOML cannot start with."""
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except RecursionError:
        raise InputError("lists are nested too deeply. A matrix is a list of rows.") from None
    except ValueError as error:
        if is_json:
            raise InputError(f"this is not valid JSON: {error}.") from None
        raise InputError(f"this is not valid TOML: {error}. {_TOML_HINT}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON's parser would keep the last of two equal keys in silence."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {shown(key)} appears twice in one table. Remove one.")
        table[key] = value
    return table
