"""Scenarios and loops that several tests and benchmarks use."""

import numpy as np
from scipy.linalg import block_diag

import testbed
from verification.regression import systems

#: The paper's example by open channels: its nominal gain and its true VaR at β = 0.1, from an
#: independent frequency sweep over 2,000 values of δ.
PAPER = {
    "A1 A2": (208.864398, 209.01),
    "A1": (57.8739976, 58.07),
    "A2": (153.021184, 205.18),
    "S1 S2 S3": (234.086241, 241.00),
    "S1 S2": (168.480114, 221.77),
    "S1 S3": (26.7860824, 133.04),
    "S2 S3": (127.468027, 163.02),
    "S1": (1.35706165, 4.52),
    "S2": (115.605335, 157.28),
    "S3": (25.0726281, 128.14),
}


def opened(scenario, channels):
    names = channels.split()
    return scenario.with_channels(*([n for n in names if n[0] == kind] for kind in "AS"))


def matrices(model, **at):
    return testbed.closed_loop(model, at=at).matrices


def fir(performance, residual, **options):
    """A scalar loop from the taps of its two outputs."""
    both = systems.fork(systems.taps(*performance), systems.taps(*residual))
    return testbed.ClosedLoop(*systems.as_loop(both, 1).matrices, **options)


def generic(seed, states, channels=2, performance=2, residuals=3, radius=0.8):
    rng = np.random.default_rng(seed)
    both = systems.random_stable(rng, states, channels, performance + residuals, radius)
    return systems.as_loop(both, performance)


def norm_problem(loop):
    """The same loop with ``y_r = a``."""
    A, B, Cp, Dp, _, _ = loop.matrices
    return testbed.ClosedLoop(A, B, Cp, Dp, 0 * B.T, np.eye(B.shape[1]))


def moving_zero(values):
    """``Gr / Gp = 1 − r/z``, so the gain is ``(1 − |r|)⁻²``. It is unstable from ``r = 5``."""
    loop = {"A": "r / 5", "B": 1, "Cp": "r / 5", "Dp": 1, "Cr": "r / 5 - r", "Dr": 1}
    return testbed.Scenario.from_loop(loop, parameters={"r": values})


def awkward(seed, extra_states=0):
    """A lightly damped or nearly cancelling loop, and its zeros near the circle."""
    rng = np.random.default_rng(seed)
    m, marks = rng.integers(1, 4), []
    rows, residuals = rng.integers(1, 4), m + rng.integers(0, 3)
    both = systems.random_stable(
        rng, rng.integers(1, 9) + extra_states, m, rows + residuals, rng.uniform(0.2, 0.99)
    )
    if seed % 3 == 1:  # Resonances of every width, some of them barely excited.
        angles = 10 ** rng.uniform(-2.5, 0.49, rng.integers(1, 5))
        widths = 10 ** rng.uniform(-6, -1, len(angles))
        modes = block_diag(
            *((1 - w) * systems.rotation(a) for a, w in zip(angles, widths, strict=True))
        )
        strength = np.repeat(widths ** rng.uniform(0, 1.1, len(angles)), 2)[:, None]
        B, C = rng.standard_normal((len(modes), m)), rng.standard_normal((len(both.C), len(modes)))
        both = systems.System(
            block_diag(both.A, modes),
            np.vstack([both.B, strength * B]),
            np.hstack([both.C, C]),
            both.D,
        )
    if seed % 3 == 2:  # A zero and a pole almost on top of each other, on the residual.
        angle, width = rng.uniform(0.05, 3.1), 10 ** rng.uniform(-5, -2)
        pole = (1 - width) * systems.rotation(angle)
        marks = [
            (1 - width * 10 ** rng.uniform(-1.5, 0.3)) * np.exp(1j * (angle + width * rng.normal()))
        ]
        zero = abs(marks[0]) * systems.rotation(np.angle(marks[0]))
        pair = systems.System(pole, np.eye(2), pole - zero, np.eye(2))
        rest = [systems.constant(np.eye(k)) for k in (rows, max(0, residuals - 2))]
        if residuals >= 2:
            both = both.then(systems.diagonal(rest[0], pair, rest[1]))
    loop = systems.as_loop(both, rows)
    return systems.in_coordinates(loop, systems.orthogonal(rng, len(loop.A))), marks


def in_other_units(loop, seed):
    """States and channels scaled by up to 1e±6."""
    rng = np.random.default_rng(seed)
    states, channels = (np.diag(10 ** rng.uniform(-6, 6, k)) for k in loop.B.shape)
    return systems.through(systems.in_coordinates(loop, states), channels)


def network(nodes, seed=0, *, watched=None, costs=None, sensors=False):
    """Leaky nodes on a ring with shortcuts, whose links are uncertain, and an actuator at each."""
    rng = np.random.default_rng(seed)
    links = np.zeros((nodes, nodes))
    links[np.arange(nodes), np.arange(1, nodes + 1) % nodes] = rng.uniform(0.03, 0.1, nodes)
    links[tuple(rng.integers(nodes, size=(2, nodes // 2)))] = rng.uniform(0.03, 0.1, nodes // 2)
    np.fill_diagonal(links, 0)
    flow = links + links.T - np.diag((links + links.T).sum(axis=1))
    A, identity = np.diag(rng.uniform(0.6, 0.95, nodes)) + flow, np.eye(nodes)
    C = identity[:watched]
    K = C.T * rng.uniform(0.2, 0.6, len(C))
    process = testbed.Process(
        {"nominal": A, "terms": {"delta": flow}},
        identity,
        C,
        CJ=np.diag(rng.uniform(0.3, 1.5, nodes)),
    )
    return testbed.Scenario(
        process,
        testbed.Controller(D=-C.T * rng.uniform(0.05, 0.3, len(C))),
        testbed.Detector(A=A - K @ C, B=identity, K=K, C=-C, E=np.eye(len(C))),
        parameters={"delta": testbed.Uniform(-0.5, 0.5)},
        actuators=process.actuators,
        sensors=process.sensors if sensors else (),
        costs=costs,
        name=f"network of {nodes}",
    )
