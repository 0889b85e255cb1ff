"""Workers run the user's code as this process has it, or else are dropped."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import pytest
from distributed import LocalCluster

import testbed

PLANT = """
import functools
import testbed
import plant_constants

PUMP = {pump}

@functools.lru_cache(maxsize=0)
def pump():
    return PUMP

def tank(x, u, outlet):
    return pump() * plant_constants.AREA * u - outlet * x**0.5

def late_tank(x, u, outlet):
    import plant_constants

    # Of 30 plants, only the one with the widest outlet depends on the constant.
    return (plant_constants.AREA if outlet > 0.399 else 1.0) * u - outlet * x**0.5

class Lag:
    def __call__(self, outlet):
        return testbed.Process(1 - outlet, PUMP, 1, sensors=["h"])
"""


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """A user's module, which the workers cannot import."""
    (tmp_path / "plant_constants.py").write_text("AREA = 1.0\n")
    (tmp_path / "users_plant.py").write_text(PLANT.format(pump=1.0))
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("users_plant")
    del sys.modules["users_plant"], sys.modules["plant_constants"]


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as local:
        yield local.scheduler_address


@pytest.fixture
def fresh_workers():
    """Workers take this process's path when they start."""
    import loky

    loky.get_reusable_executor(1).shutdown()


def risk(code, **options):
    given = {"parameters": {"outlet": testbed.Uniform(0.2, 0.4)}, "sensors": ["h"]}
    if hasattr(code, "__name__"):
        code = testbed.Process(equations=code, guess={"h": 10}, actuators=["u"], time="continuous")
        given |= {"sample_time": 1, "operating_point": {"h": 12}}
    scenario = testbed.Scenario(code, testbed.Controller(D=-0.2), testbed.Detector(E=1), **given)
    return testbed.risk(scenario, samples=30, **options).value_at_risk


@pytest.mark.parametrize("way", ["workers", "scheduler"])
def test_constants_and_reloads_reach_the_workers(plant, tmp_path, scheduler, way):
    options, found = {way: scheduler if way == "scheduler" else 2}, set()

    def compare():
        for code in (plant.tank, plant.Lag()):
            found.add(alone := risk(code))
            assert risk(code, **options) == alone

    compare()
    plant.PUMP, plant.plant_constants.AREA = 2.0, 0.75
    compare()
    (tmp_path / "users_plant.py").write_text(PLANT.format(pump=1.25))
    importlib.reload(plant)
    compare()
    assert len(found) == 6
    assert not cloudpickle.list_registry_pickle_by_value()


@pytest.mark.usefixtures("fresh_workers")
def test_a_worker_that_computes_something_else_is_dropped(plant):
    assert risk(plant.late_tank, workers=2) == risk(plant.late_tank)
    plant.plant_constants.AREA = 2.0
    with pytest.warns(UserWarning, match="computes another result"):
        assert risk(plant.late_tank, workers=2) == risk(plant.late_tank)


def test_a_module_that_a_worker_lacks_is_named(plant, scheduler):
    with pytest.warns(UserWarning, match="lack a module .*'plant_constants'"):
        assert risk(plant.late_tank, scheduler=scheduler) == risk(plant.late_tank)


def test_threads_use_the_code_as_it_is_even_if_it_cannot_be_sent(plant):
    lag, method = plant.Lag(), plant.Lag.__call__
    with ThreadPoolExecutor(2) as pool:
        lag.pool = pool
        assert risk(lag, executor=pool) == risk(lag)
    assert plant.Lag.__call__ is method
    with pytest.warns(UserWarning, match="workers were lost .PicklingError"):
        assert risk(lag, workers=2) == risk(lag)
