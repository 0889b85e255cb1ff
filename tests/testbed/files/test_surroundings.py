"""A full disk or a signal loses no earlier file, and leaves no partial one."""

import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")

CHUNKS = """
import os, resource, signal, sys, warnings
import numpy as np, xarray as xr
from testbed import InputError, write_result
from testbed.files.results import Checkpoint, write_chunks

def chunks(after_each=lambda: None):
    for run in range(6):
        a = np.random.default_rng(run).normal(size=(1, 5000))
        yield xr.Dataset({"a": (("run", "time"), a), "kind": ("run", ["bias"])}, {"run": [run]})
        after_each()
"""


def outside(program, folder):
    command = [sys.executable, "-c", CHUNKS + program, str(folder)]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_full_disk(tmp_path):
    """A limit on the size of files fails a write as a full disk does."""
    names = ["r.csv", "r.mat", "r.nc", "r.npz"]
    for name in names:
        (tmp_path / name).write_text("earlier")
    program = f"""
for room in (0, 3_000, 150_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    for name in {names}:
        for write, data in ((write_chunks, chunks()), (write_result, xr.concat(chunks(), "run"))):
            try:
                write(data, os.path.join(sys.argv[1], name))
            except InputError as error:
                print(error)
"""
    run = outside(program, tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("Free some space") == 24
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == dict.fromkeys(names, "earlier")


def test_a_request_to_end_leaves_no_partial_file(tmp_path):
    program = """
end = lambda: signal.raise_signal(signal.SIGTERM)
write_chunks(chunks(end), os.path.join(sys.argv[1], "r.nc"))
"""
    assert outside(program, tmp_path).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_ctrl_c_waits_until_hdf5_has_written(tmp_path):
    program = """
from testbed.files.results.disk import UnfailingFile

def write(self, data, usual=UnfailingFile.write):
    signal.raise_signal(signal.SIGINT)
    return usual(self, data)

UnfailingFile.write = write
try:
    write_chunks(chunks(), os.path.join(sys.argv[1], "r.nc"))
except KeyboardInterrupt:
    print("heard")
"""
    run = outside(program, tmp_path)
    assert (run.returncode, run.stdout, run.stderr) == (0, "heard\n", "")
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_on_a_full_disk_keeps_what_it_has_and_stops_nothing(tmp_path):
    program = """
warnings.showwarning = lambda message, *_, **__: print(message)
for room in (0, 50_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    store = Checkpoint(os.path.join(sys.argv[1], str(room)), {"seed": "0"})
    for key in range(20):
        store.put(str(key), b"x" * 8000)
    print(store.get("0") == b"x" * 8000, store.get("19"))
    store.close()
"""
    lines = outside(program, tmp_path).stdout.splitlines()
    assert ["The run goes on" in line for line in lines] == [True, False, True, False]
    assert lines[1::2] == ["False None", "True None"]
