"""One seed gives one result: on any workers, on Dask, and after an interruption."""

import json
import math
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import testbed
from testbed.analysis.running import runner, workers
from tests.support.models import network, opened

SAMPLES = 20_000


@pytest.fixture(scope="module")
def alone(paper):
    return testbed.risk(paper, samples=SAMPLES, seed=3)


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as local:
        yield local


def test_processes_and_executors(paper, alone):
    assert testbed.risk(paper, samples=SAMPLES, seed=3, workers=2).data.identical(alone.data)
    with ThreadPoolExecutor(3) as pool:
        assert testbed.risk(paper, samples=SAMPLES, seed=3, executor=pool).data.identical(
            alone.data
        )


def test_dask_also_when_it_loses_a_worker(paper, alone, cluster):
    address, lost = cluster.scheduler_address, []
    assert testbed.risk(paper, samples=SAMPLES, seed=3, scheduler=address).data.identical(
        alone.data
    )

    def kill_one(task, done, total):
        if done > SAMPLES / 10 and not lost:
            lost.append(cluster.workers[0].process.process)
            lost[0]._process.kill()

    result = testbed.risk(paper, samples=SAMPLES, seed=3, scheduler=address, progress=kill_one)
    assert lost[0].exitcode == -signal.SIGKILL
    assert result.data.identical(alone.data)
    there, here = (
        testbed.allocate(network(5), budget=2, samples=40, scheduler=s) for s in (address, None)
    )
    assert there.data.identical(here.data)


def test_a_scheduler_that_has_gone_is_named(paper, cluster, monkeypatch):
    address = cluster.scheduler_address
    cluster.close()
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 1)
    with pytest.raises(testbed.InputError, match="No Dask scheduler"):
        testbed.risk(paper, scheduler=address)


@pytest.mark.long
def test_the_run_goes_on_here_if_every_dask_worker_is_lost(paper, alone, cluster, monkeypatch):
    monkeypatch.setattr(workers, "RESTART_SECONDS", 0.5)

    def progress(task, done, total):
        if done:
            cluster.scale(0)

    options = {"scheduler": cluster.scheduler_address, "progress": progress}
    monkeypatch.setattr(runner, "WINDOW", 2)
    with pytest.warns(UserWarning, match="cluster has had none"):
        assert testbed.risk(paper, samples=SAMPLES, seed=3, **options).data.identical(alone.data)


def test_a_finished_chunk_that_is_lost_with_its_worker_is_not_awaited_for_ever(monkeypatch):
    def lost(timeout=None):
        assert timeout is not None, "this would never return"
        raise TimeoutError

    future = SimpleNamespace(done=lambda: True, result=lost, status="lost")
    client = SimpleNamespace(status="running", submit=lambda *_, pure: future, nthreads=dict)
    monkeypatch.setattr(workers, "RESTART_SECONDS", 0.01)
    with pytest.raises(ConnectionError, match="has had none"):
        workers._Cluster(client, lambda *_: None).submit(print).result()


def test_a_worker_ends_with_its_parent_where_getppid_never_changes():
    """So it is on Windows."""
    program = """
import os, sys, time
from testbed.analysis.running.workers import _serve

os.getppid = lambda: int(sys.argv[1])
_serve(os.getppid())
print(flush=True)
time.sleep(200)
"""
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        command = [sys.executable, "-c", program, str(parent.pid)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as worker:
            worker.stdout.readline()
            assert worker.poll() is None
            parent.kill()
            assert worker.wait() == 1


def local_workers():
    return [c for c in psutil.Process().children() if "LokyProcess" in " ".join(c.cmdline())]


def test_the_run_goes_on_here_if_the_scheduler_or_a_local_worker_is_lost(paper, alone, cluster):
    def kill_local_workers():
        for child in local_workers():
            child.kill()

    for options, lose in [
        ({"scheduler": cluster.scheduler_address}, cluster.close),
        ({"workers": 2}, kill_local_workers),
    ]:
        once = iter([lose])

        def progress(task, done, total, once=once):
            if done:
                next(once, lambda: None)()

        with pytest.warns(UserWarning, match="workers were lost"):
            result = testbed.risk(paper, samples=SAMPLES, seed=3, progress=progress, **options)
        assert result.data.identical(alone.data)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ValueError])
def test_a_run_stopped_with_chunks_waiting_ends_its_workers_quietly(
    paper, monkeypatch, caplog, stop
):
    # Workers that are suspended leave more chunks waiting than their queue holds.
    monkeypatch.setattr(runner, "BACKLOG", 2 * os.cpu_count() + 4)
    monkeypatch.setattr(runner, "WINDOW", math.inf)
    monkeypatch.setattr(runner, "chunk_size", lambda *_: 2)
    suspended = []

    def progress(task, done, total):
        raise stop

    def work():
        unset = dict.fromkeys(["energy", "scheduler", "executor", "checkpoint"])
        options = {"seed": 0, "terminal": "rest", "workers": 2, "progress": progress}
        with runner.running(paper, **options, **unset) as run:
            run.submit(int).result()
            suspended.extend(local_workers())
            for child in suspended:
                child.suspend()
            run.run(paper, np.zeros((4 * runner.BACKLOG, 1)), "sampling")

    try:
        with pytest.raises(stop):
            work()
        assert [child.is_running() for child in suspended] == [False]
        assert not caplog.records
    finally:
        for child in local_workers():
            child.kill()


@pytest.mark.long
def test_a_stopped_dask_run_leaves_no_traceback(cluster):
    program = f"""
import testbed

def stop(task, done, total):
    if done:
        raise KeyboardInterrupt

for _ in range(8):
    try:
        testbed.risk(
            testbed.load("paper"), samples=50_000, progress=stop,
            scheduler={cluster.scheduler_address!r},
        )
    except KeyboardInterrupt:
        print("stopped")
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.stdout.split(), run.stderr) == (["stopped"] * 8, "")


def test_workers_leave_ctrl_c_to_their_parent():
    """A terminal sends it to them too, and may do so before they have started."""
    program = """
import psutil, signal
from testbed.analysis.running.workers import processes

with processes(1) as submit:
    futures = [submit(abs, -1)]
    for _ in range(2):
        [worker] = [c for c in psutil.Process().children() if "LokyProcess" in str(c.cmdline())]
        worker.send_signal(signal.SIGINT)
        print(futures[-1].result())
        futures.append(submit(abs, -2))
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("heard")
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.stdout.split(), run.stderr) == (["1", "2", "heard"], "")


def saved_chunks(path):
    """It never waits for the writer's lock, or the run could end during that wait."""
    try:
        with closing(sqlite3.connect(f"file:{path}?mode=rw", timeout=0, uri=True)) as store:
            return store.execute("SELECT count(*) FROM chunks").fetchone()[0]
    except sqlite3.Error:
        return 0


@pytest.fixture(scope="module")
def whole(paper):
    """A run that is long enough to be interrupted."""
    return testbed.risk(paper, samples=60_000)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes(whole, tmp_path, how):
    path, samples = tmp_path / "run.checkpoint", whole.samples
    command = [sys.executable, "-m", "verification", "risk", "paper", "--json"]
    command += ["--samples", str(samples), "--checkpoint", str(path), "--workers", "2"]
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        while saved_chunks(path) < 20 and run.poll() is None:
            time.sleep(0.01)
        run.send_signal(how)
        # The workers share this pipe, so it closes only if they end too.
        assert "Traceback" not in run.communicate(timeout=120)[1]
    assert 20 <= saved_chunks(path) < 64
    resumed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (resumed["value_at_risk"], resumed["cvar"]) == (whole.value_at_risk, whole.cvar)


def test_a_finished_checkpoint_is_not_computed_again(paper, tmp_path, monkeypatch):
    options = {"budget": 1, "checkpoint": tmp_path / "c"}
    first = testbed.allocate(paper, **options)
    monkeypatch.setattr(runner, "evaluate", None)
    assert testbed.allocate(paper, **options).data.identical(first.data)


def test_a_checkpoint_of_another_run_is_refused_and_kept(paper, tmp_path):
    path = tmp_path / "c"
    testbed.risk(paper, samples=10, checkpoint=path)
    before = path.read_bytes()
    for scenario, options, words in [
        (paper, {"seed": 1}, "another seed"),
        (opened(paper, "A1"), {}, "another scenario"),
        (paper, {"energy": 2}, "energy"),
    ]:
        with pytest.raises(testbed.InputError, match=words):
            testbed.risk(scenario, samples=10, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_another_file_is_not_taken_for_a_checkpoint(paper, tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("My notes. " * 100)
    with pytest.raises(testbed.InputError, match="cannot be used as a checkpoint"):
        testbed.risk(paper, checkpoint=path)
    assert path.read_text() == "My notes. " * 100
