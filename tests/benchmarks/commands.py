"""Every command on every built-in case, beside `oog verify paper`. A refusal is not timed."""

import contextlib
import tempfile
import time

from typer.testing import CliRunner

from testbed.files.scenarios import cases
from tests.benchmarks.measuring import at_most
from verification.cli import app

MOST = 3
NOISE = "--measurement-noise 0.1"
COMMANDS = [
    "gain",
    "risk",
    "reach",
    f"reach --alarm chi2 {NOISE}",
    "allocate --budget 1",
    "allocate --budget 1 --harm peak",
    "place --budget 1",
    f"harden {NOISE}",
    f"calibrate --window 50 {NOISE}",
    "attack",
    "attack --kind peak",
    "attack --kind robust",
    "dataset --out runs.nc",
    "verify",
]
OTHERS = ["reach wood-berry --alarm chi2 --sensors top"]


def timed(line):
    start = time.perf_counter()
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code in (0, 2), f"{line}\n{result.output}"
    return None if result.exit_code else time.perf_counter() - start


def run():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        unit = min(timed("verify paper") for _ in range(3))
        print(f"oog verify paper takes {unit:.1f} s. The slowest case of each command:")
        groups = [[f"{command} {case.name}" for case in cases()] for command in COMMANDS]
        for lines in [*groups, OTHERS]:
            times = {line: spent for line in lines if (spent := timed(line))}
            slowest = max(times, key=times.get)
            for line, spent in times.items():
                if line == slowest or spent > MOST * unit:
                    at_most(f"{line} (of {len(times)})", spent / unit, "times", MOST)
