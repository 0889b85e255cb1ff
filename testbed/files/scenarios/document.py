"""The text of a scenario file as nested tables, and back, in TOML or JSON."""

import json
import math
import re
import tomllib
from typing import Any

import tomli_w

from testbed.errors import InputError
from testbed.files.text import BACKSLASH_HINT
from testbed.model.checks import shown

_TOML_HINT = "Text and expressions need quotes, list entries need commas, and decimals a point."

#: Parts of a dotted key. A scenario needs four, and the parser's time grows as their square.
MAX_KEY_PARTS = 32

_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"[\n\[{{,](?:{_KEY_PART}\.){{{MAX_KEY_PARTS}}}")


def parse_document(text: str, *, is_json: bool = False) -> dict[str, Any]:
    """The tables in ``text``. JSON is also told by its opening brace, which TOML never has."""
    if is_json and not text.lstrip().startswith("{"):
        raise InputError(
            "a JSON scenario starts with {, and has no comments. Remove what is above."
        )
    is_json = text.lstrip().startswith("{")
    if not is_json and (long := _LONG_KEY.search("\n" + text)):
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(
            f"line {line} has a key of more than {MAX_KEY_PARTS} dotted parts. No key of a "
            "scenario has so many: remove it."
        )
    try:
        return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except RecursionError:
        raise InputError("lists are nested too deeply. A matrix is a list of rows.") from None
    except ValueError as error:
        hint = BACKSLASH_HINT if _is_bad_escape(error) else "" if is_json else _TOML_HINT
        kind = "JSON" if is_json else "TOML"
        raise InputError(f"this is not valid {kind}: {error}. {hint}".rstrip()) from None


def _is_bad_escape(error: ValueError) -> bool:
    """Whether the parser stopped at a backslash, as in "C:\\data" or "C:\\Users"."""
    return bool(re.search(r"escape|hex value", str(error), re.IGNORECASE))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON's parser would keep the last of two equal keys in silence."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {shown(key)} appears twice in one table. Remove one.")
        table[key] = value
    return table


def without_infinities(value: Any) -> Any:
    """Tables with None for the infinite end of a pair, as JSON has no such number."""
    if isinstance(value, dict):
        return {key: without_infinities(part) for key, part in value.items()}
    if isinstance(value, list) and len(value) == 2:
        return [None if end in (-math.inf, math.inf) else end for end in value]
    return value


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
    is_plain = isinstance(value, str | bool)
    return tomli_w.dumps({"k": value})[len("k = ") : -1] if is_plain else repr(value)
