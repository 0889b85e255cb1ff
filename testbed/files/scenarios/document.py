"""The text of a scenario file as nested tables, and back, in TOML or JSON."""

import json
import tomllib
from typing import Any

import tomli_w

from testbed.errors import InputError
from testbed.model.checks import shown

_TOML_HINT = "Text and expressions need quotes, list entries need commas, and decimals a point."


def parse_document(text: str, *, is_json: bool = False) -> dict[str, Any]:
    """The tables in ``text``. JSON is also told by its opening brace, which TOML never has."""
    if is_json and not text.lstrip().startswith("{"):
        raise InputError(
            "a JSON scenario starts with {, and has no comments. Remove what is above."
        )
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


def format_json(value: Any, indent: str = "") -> str:
    """JSON with a line for each key, and for each row of a matrix."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(k)}: {format_json(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if _has_rows(value):
        return "[\n" + ",\n".join(inner + json.dumps(row) for row in value) + f"\n{indent}]"
    return json.dumps(value)


def format_toml(table: dict[str, Any], path: tuple[str, ...] = ()) -> str:
    """TOML with a line for each row of a matrix, where ``tomli_w`` would give one to each entry."""
    tables = {key: value for key, value in table.items() if isinstance(value, dict)}
    lines = [f"{_toml_key(k)} = {_toml_value(v)}\n" for k, v in table.items() if k not in tables]
    if path and (lines or not tables):
        lines.insert(0, f"\n[{'.'.join(map(_toml_key, path))}]\n")
    return "".join(lines + [format_toml(value, (*path, key)) for key, value in tables.items()])


def _has_rows(value: object) -> bool:
    return isinstance(value, list) and len(value) > 1 and isinstance(value[0], list)


def _toml_key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _toml_value(value: Any) -> str:
    if _has_rows(value):
        return "[\n" + "".join(f"  {_toml_value(row)},\n" for row in value) + "]"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    return tomli_w.dumps({"k": value})[len("k = ") : -1] if isinstance(value, str) else repr(value)
