import os
import signal

import pytest
from hypothesis import HealthCheck, settings

import testbed

LONG = os.environ.get("OOG_TEST_PROFILE") == "long"

# A run in the background inherits an ignored Ctrl-C, and would pass that on to its subprocesses.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=1000 if LONG else 40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not LONG:
        items[:] = [item for item in items if not item.get_closest_marker("long")]


@pytest.fixture(scope="session")
def long():
    """Whether this is the full-size run of `make test-long`."""
    return LONG


@pytest.fixture(scope="session")
def paper():
    return testbed.load("paper")


@pytest.fixture(scope="session")
def vehicle():
    return testbed.load("vehicle")
