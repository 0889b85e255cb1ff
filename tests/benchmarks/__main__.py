"""`make bench`: our time beside a peer's, from one run on one thread. Arguments pick groups."""

import importlib
import platform
import sys

from threadpoolctl import threadpool_info

GROUPS = ("gain", "risk", "allocation", "simulation")

if __name__ == "__main__":
    modules = [importlib.import_module(f"tests.benchmarks.{g}") for g in sys.argv[1:] or GROUPS]
    blas = {(pool.get("architecture"), pool["num_threads"]) for pool in threadpool_info()}
    print(
        f"{platform.machine()}, Python {platform.python_version()}, BLAS kernel and threads {blas}"
    )
    print(f"{'':58}{'ours':>10}{'peer':>10}{'ratio':>9}  target")
    for module in modules:
        module.run()
