"""Seeded loops around nonlinear processes, with the ranges and alarms that plants have.

Each family returns its equations in the actuator ``u`` and the parameter ``k``, a guess at its
steady state, the actuator's value there, and a sample time. The last state is measured.
"""

import math

import numpy as np

import testbed


def _tanks(rng):
    names, flow = ["h1", "h2", "h3"][: rng.integers(2, 4)], rng.uniform(0.5, 2)
    outflows = [f"{rng.uniform(0.5, 1.5)} * sqrt(max({name}, 0))" for name in names]
    rates = [f"{a} - {b}" for a, b in zip(["k * u", *outflows], outflows, strict=False)]
    return dict(zip(names, rates, strict=True)), dict.fromkeys(names, flow**2), flow, 0.5


def _pendulum(rng):
    angle, friction = rng.uniform(0.1, 1.2), rng.uniform(0.3, 1.5)
    equations = {"speed": f"k * u - sin(angle) - {friction} * speed", "angle": "speed"}
    return equations, {"speed": 0, "angle": angle}, math.sin(angle), 0.3


def _stiffening_spring(rng):
    cubic, x = rng.uniform(0.1, 2), rng.uniform(-1, 1)
    equations = {"v": f"u - k * x - {cubic} * x^3 - {rng.uniform(0.4, 1)} * v", "x": "v"}
    return equations, {"v": 0, "x": x}, x + cubic * x**3, 0.2


def _furnace(rng):
    """A wall that radiates to a load, in kelvin."""
    radiated = f"{rng.uniform(1, 3)}e-9 * (wall^4 - load^4)"
    equations = {"wall": f"k * u - {radiated}", "load": f"{radiated} - 0.2 * (load - 300)"}
    return equations, {"wall": 700, "load": 600}, rng.uniform(40, 90), 0.5


def _two_reactions(rng):
    """The flow through a stirred tank dilutes a feed, which reacts in second order."""
    made = f"k * {rng.uniform(0.5, 3)} * a^2"
    equations = {"a": f"u * (2 - a) - {made}", "b": f"{made} - (u + 0.2) * b"}
    return equations, {"a": 1, "b": 1}, rng.uniform(0.5, 1.5), 0.2


def _fishery(rng):
    """In discrete time: a stock that is harvested, and a lagging survey of it."""
    growth = rng.uniform(0.3, 0.9)
    stock = f"stock + k * {growth} * stock * (1 - stock) - u * stock"
    equations = {"stock": stock, "survey": "0.5 * survey + 0.5 * tanh(stock)"}
    return equations, {"stock": 0.7, "survey": 0.6}, 0.3 * growth, None


FAMILIES = (_tanks, _pendulum, _stiffening_spring, _furnace, _two_reactions, _fishery)


def draw(index):
    """A scenario, and a limit on the attack's energy or None. The families come in turn."""
    rng = np.random.default_rng([21, index])
    family = FAMILIES[index % len(FAMILIES)]
    equations, guess, rest, sample_time = family(rng)
    states = list(equations)
    process = testbed.Process(
        equations=equations,
        readings={"y": states[-1]},
        guess=guess,
        actuators=["u"],
        outputs=states,
        time="continuous" if sample_time else "discrete",
    )
    reach = max(abs(rest), 0.5)
    options = {"operating_point": {"u": rest}, "sample_time": sample_time}
    options |= [{"actuators": ["u"]}, {"sensors": ["y"]}, {"actuators": ["u"], "sensors": ["y"]}][
        rng.choice(3, p=[0.55, 0.3, 0.15])
    ]
    if rng.random() < 0.25:
        options["parameters"] = {"k": testbed.Uniform(0.95, 1.05)}
    else:
        options["definitions"] = {"k": 1}
    if rng.random() < 0.6:
        options["ranges"] = {"u": (rest - reach * rng.uniform(0.3, 1), rest + reach)}
    size = 0.1 * max(abs(guess[states[-1]]), 0.5) ** 0.5
    detector = testbed.Kalman(threshold=size**2 * 10 ** rng.uniform(-1.5, 0.5))
    alarm = rng.choice(["total", "window", "both", "ends"], p=[0.4, 0.2, 0.2, 0.2])
    if alarm in ("both", "ends"):
        options["alarms"] = {"y": size * rng.uniform(0.5, 2)}
    # With no controller, an attack on the sensor alone would do nothing.
    is_controlled = rng.random() < 0.7 or "actuators" not in options
    scenario = testbed.Scenario(
        process,
        testbed.LQG() if is_controlled else None,
        None if alarm == "ends" else detector,
        name=f"{family.__name__[1:]} {index}",
        **options,
    )
    scenario = scenario.with_alarm(window=20) if alarm == "window" else scenario
    return scenario, reach**2 if rng.random() < 0.2 else None
