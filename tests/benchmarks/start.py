"""Whole programs, from Python's start, with an empty cache of compiled kernels."""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.measuring import beside, seconds


def program(*arguments):
    def run_once():
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, *arguments]
            subprocess.run(command, env=environment, capture_output=True, check=True)

    return seconds(run_once, 3)


def run():
    ours = program("-m", "verification", "gain", "paper")
    peer = program("-c", "import scipy.linalg, scipy.stats, xarray")
    beside("a first oog gain paper | importing SciPy and xarray", ours, peer, 1)
