"""`make bench`: our time beside a peer's, from one run on one thread.

Each file here that has a ``run()`` is a group. Arguments pick groups.
"""

import importlib
import math
import platform
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_info

from testbed.compiled import expect

GROUPS = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[!_]*.py")
    if "\ndef run(" in path.read_text(encoding="utf-8")
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"There is no benchmark {min(unknown)}. Choose from: {' '.join(GROUPS)}.")
    modules = [importlib.import_module(f"tests.benchmarks.{g}") for g in sys.argv[1:] or GROUPS]
    expect(math.inf)  # Time the compiled kernels.
    blas = {(pool.get("architecture"), pool["num_threads"]) for pool in threadpool_info()}
    print(
        f"{platform.machine()}, Python {platform.python_version()}, BLAS kernel and threads {blas}"
    )
    print(f"{'':58}{'ours':>10}{'peer':>10}{'ratio':>9}  target")
    for module in modules:
        start = time.perf_counter()
        module.run()
        print(f"({module.__name__.split('.')[-1]} took {time.perf_counter() - start:.0f} s)")
