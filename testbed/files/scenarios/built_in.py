"""The built-in cases."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

_FOLDER = Path(__file__).parents[2] / "cases"


@dataclass(frozen=True)
class Case:
    """A built-in scenario: the name to load it by, where it comes from, and what it shows."""

    name: str
    title: str
    source: str
    teaches: str


def case_files() -> dict[str, Path]:
    """Each case's file by name, with the paper's example first."""
    paths = sorted(_FOLDER.glob("*.toml"), key=lambda path: (path.stem != "paper", path.stem))
    return {path.stem: path for path in paths}


def cases() -> list[Case]:
    """The built-in cases.

    Examples
    --------
    >>> cases()[0].name
    'paper'
    """
    documents = {
        name: tomllib.loads(path.read_text("utf-8")) for name, path in case_files().items()
    }
    return [Case(name, d["title"], d["source"], d["teaches"]) for name, d in documents.items()]
