"""Kernels give the same bits interpreted and compiled, and cope with a cache that does not work."""

import errno
import importlib.util
import math
import subprocess
import sys

import numpy as np
import pytest

import testbed
from testbed import compiled
from tests.support.models import awkward, generic

SOURCE = """
import math
from testbed.compiled import inner, kernel

@inner
def _root(value):
    return math.sqrt(value)

@kernel(work=lambda values: len(values))
def roots(values):
    for i in range(len(values)):
        values[i] = _root(values[i])
    if len(values) == 5:
        raise ValueError("five")
"""


@pytest.fixture
def both_ways(monkeypatch):
    """What some work returns when no kernel is compiled, and when all are."""

    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(compiled, "BUDGET", 1e30)
            patch.setattr(compiled, "_spent", 0.0)
            patch.setattr(compiled.Kernel, "_compiled", None)
            interpreted = work()
        monkeypatch.setattr(compiled, "_spent", math.inf)
        return interpreted, work()

    return run


@pytest.fixture
def roots(tmp_path, monkeypatch):
    """Runs a small kernel as a new process would, with its cache under ``tmp_path``."""
    import numba

    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(compiled, "_spent", math.inf)
    (tmp_path / "small.py").write_text(SOURCE)

    def run(*values):
        spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "small", module)
        spec.loader.exec_module(module)
        said, values = [], np.array(values, float)
        with compiled.announcing(said.append):
            module.roots(values)
        return values.tolist(), " ".join(said)

    return run


def test_a_gain_has_the_same_bits_either_way(both_ways, long):
    loops = [testbed.load(name) for name in ("paper", "platoon", "vehicle", "power-network")]
    loops += [awkward(seed)[0] for seed in range(150 if long else 9)]
    loops += [generic(0, 26, channels=3, performance=4)]

    def work():
        return [(found.value, found.frequency) for found in map(testbed.gain, loops)]

    interpreted, fast = both_ways(work)
    assert interpreted == fast


def test_a_small_gain_does_not_import_numba():
    code = "import sys, testbed; testbed.gain(testbed.load('paper')).notes; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "testbed.compiled" in done.stdout.split()
    assert "numba" not in done.stdout.split()


def test_small_calls_add_up_until_compiling_pays(roots, monkeypatch):
    monkeypatch.setattr(compiled, "_spent", compiled.BUDGET - 3)
    assert roots(4, 9) == ([2, 3], "")
    assert "first use" in roots(4, 9)[1]
    assert roots(4, 9) == ([2, 3], "")


def test_what_python_refuses_is_done_again_by_machine_code(roots, monkeypatch):
    monkeypatch.setattr(compiled, "_spent", 0.0)
    np.testing.assert_equal(roots(16, -1)[0], [4, np.nan])


def test_a_kernels_own_error_is_raised(roots):
    with pytest.raises(ValueError, match="five"):
        roots(1, 2, 3, 4, 5)


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 500)])
def test_a_damaged_cache_is_mended(roots, tmp_path, ending, kept):
    roots(4)
    (path,) = tmp_path.glob(f"__pycache__/*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    values, said = roots(16)
    assert values == [4]
    assert "first use" in said
    assert roots(16) == ([4], "")


def test_no_folder_can_be_written(roots, tmp_path, monkeypatch):
    # A file in the folder's place stops even the superuser.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    values, said = roots(16)
    assert values == [4]
    assert "NUMBA_CACHE_DIR" in said


def test_the_caches_disk_is_full(roots, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert roots(16)[0] == [4]


def test_numba_has_dropped_a_private_option(roots, monkeypatch):
    monkeypatch.setitem(compiled._PRIVATE, "inner", {"_withdrawn": False})
    assert roots(16)[0] == [4]
    assert roots(16) == ([4], "")
