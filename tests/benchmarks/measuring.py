"""Clocks, memory, and one line of the report."""

import statistics
import subprocess
import sys
import time


def seconds(work, repeats=5):
    """The median time. With several repeats, a first call warms the caches and is not counted."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[-repeats:])


def in_a_process(code):
    """The seconds and the peak megabytes of a fresh interpreter that runs the code."""
    peak = "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{peak}"], capture_output=True, check=True
    )
    return time.perf_counter() - start, int(done.stdout.split()[-1]) / 1024


def _time(value):
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if value >= s)
    return f"{value / size:.3g} {unit}" if value < 1000 else f"{value:.0f} s"


def beside(label, ours, peer, target=None):
    verdict = "" if target is None else f"{target}×: {'met' if peer / ours >= target else 'MISSED'}"
    print(f"{label:58}{_time(ours):>10}{_time(peer):>10}{peer / ours:8.2f}×  {verdict}", flush=True)


def at_most(label, value, unit, limit):
    verdict = f"{limit:g} {unit}: {'met' if value <= limit else 'MISSED'}"
    print(f"{label:58}{f'{value:.3g} {unit}':>10}{'':19}  {verdict}", flush=True)
