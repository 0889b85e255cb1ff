"""Print the lowest version of each package that pyproject.toml allows, for `make test-lowest`."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for requirement in project["dependencies"] + extras["dask"] + extras["fmu"]:
        name, _, version = requirement.partition(">=")
        print(f"{name.partition('[')[0]}=={version}")
