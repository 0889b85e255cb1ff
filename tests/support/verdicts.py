"""Small loops whose verdicts can be worked out by hand."""

import math

import testbed
from testbed import Detector, Process, Scenario


def level(limit, gain=1.0, **options):
    """The level is the open sensor's error through 1 / (z − 0.6), so it reaches 1.25 × gain."""
    loop = {"A": 0.6, "B": gain, "Cp": 1, "Dp": 0, "Cr": 0, "Dr": 1, "outputs": ["level"]}
    return Scenario.from_loop(loop, limits={"level": limit}, **options)


def tank(**options):
    """x⁺ = x/2 + pump. At its pump's ends it settles at 8 + 2 × (pump − 3)."""
    process = Process(0.5, 1, 1, actuators=["pump"], sensors=["gauge"], CJ=1, outputs=["level"])
    given = {
        "operating_point": {"pump": 3, "gauge": 8, "level": 8},
        "ranges": {"pump": (0, 4)},
        "alarms": {"gauge": (4, 20)},
        "limits": {"level": (3, 9.6)},
        "units": {"level": "m"},
        "sample_time": 10,
    }
    return Scenario(process, None, **(given | options))


def code(scenario, **options):
    verdict = testbed.judge(scenario, **options)
    return verdict.safety, verdict.why.code


def beside_a_gauge(harmed, limit, **options):
    """The alarm watches a slow lag on the pump, and the harm is another response to that pump."""
    names = {"sensors": ["gauge", "harmed"], "outputs": ["harmed"], "time": "continuous"}
    process = Process(transfer=[["1/(s + 1)"], [harmed]], **names)
    options = {"ranges": {"A1": 1}, "limits": {"harmed": limit}, "sample_time": 1} | options
    return Scenario(process, None, Detector(E=[[1, 0]]), **options)


def draining(limit):
    """A tank whose outflow is the root of its level, so a full pump takes it from 1 to 4."""
    process = Process(
        equations={"h": "pump - sqrt(max(h, 0))"},
        readings={"gauge": "h"},
        guess={"h": 1},
        actuators=["pump"],
        outputs=["h"],
        time="continuous",
    )
    return Scenario(
        process,
        None,
        sample_time=1,
        operating_point={"pump": 1},
        ranges={"pump": (0, 2)},
        alarms={"gauge": (0.1, 9)},
        limits={"h": (-math.inf, limit)},
    )
