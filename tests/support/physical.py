"""Seeded families of the plants that people bring, and their ratio in 80-digit arithmetic.

Every generator takes a seed and returns a stable scenario with one actuator and one sensor.
"""

import mpmath
import numpy as np
import scipy.signal

import testbed


def _node(count, index):
    return np.eye(count)[[index]]


def _sampled(name, seed, sample_time, A, B, C, CJ, controller=None):
    process = testbed.Process(A, B, C, CJ=CJ, time="continuous")
    return testbed.Scenario(
        process, controller, testbed.Kalman(), sample_time=sample_time, name=f"{name} {seed}"
    )


def _rod(rng, nodes):
    links = rng.uniform(0.5, 2, nodes - 1)
    A = np.diag(links, 1) + np.diag(links, -1)
    return A - np.diag(A.sum(axis=1) + rng.uniform(0.05, 0.5))


def chain(seed):
    """A rod that is heated at one end and measured at the other. A node on the way is harmed."""
    rng = np.random.default_rng([1, seed])
    n = int(rng.integers(3, 11))
    A, harmed = _rod(rng, n), _node(n, rng.integers(n - 3, n))
    return _sampled(
        "chain", seed, rng.choice([0.1, 0.2, 0.5]), A, _node(n, 0).T, _node(n, -1), harmed
    )


def discrete_chain(seed):
    """Tanks in a row, in discrete time. The last is measured and harmed, so both gains agree."""
    rng = np.random.default_rng([2, seed])
    n = int(rng.integers(4, 25))
    kept = rng.uniform(0.1, 0.8, n if seed % 2 else 1) * np.ones(n)
    A = np.diag(kept) + np.diag(1 - kept[1:], -1)
    if seed % 3 != 1:  # The flow is slow, and goes both ways.
        A = np.eye(n) + rng.uniform(0.03, 0.2) * _rod(rng, n)
    process = testbed.Process(A, _node(n, 0).T, _node(n, -1), CJ=_node(n, -1))
    return testbed.Scenario(process, None, testbed.Kalman(), name=f"discrete chain {seed}")


def lags(seed, detector=None):
    """Lags in series under a cautious PI controller. The last or the one before it is harmed."""
    rng = np.random.default_rng([3, seed])
    n = int(rng.integers(2, 9))
    rates = rng.uniform(0.5, 2, n) if seed % 2 else np.ones(n)
    A, step = np.diag(rates[1:], -1) - np.diag(rates), rng.choice([0.02, 0.05, 0.1, 0.3])
    integral = rng.uniform(0.1, 0.4) / (1 / rates).sum()
    law = testbed.Controller(A=1, B=step, C=-integral, D=-rng.uniform(0.1, 0.4))
    harmed = _node(n, rng.choice([-1, -2, -2]))
    B = rates[0] * _node(n, 0).T
    scenario = _sampled("lags", seed, step, A, B, _node(n, -1), harmed, law)
    return scenario if detector is None else scenario.with_detector(detector)


def platoon_of(cars, sample_time, stiffness=1.0, damping=2.0, name="platoon"):
    """Each car follows the one ahead. The first gap is harmed, and the last one is measured.

    Both gaps respond to a push on the leader with a double zero at ``s = 0``. Sampling keeps one
    at ``z = 1``, and moves the other a little, by another amount for each gap.
    """
    own = np.array([[0, 1], [-stiffness, -damping]])
    A = np.kron(np.eye(cars), own) + np.kron(np.eye(cars, k=-1), [[0, 0], [stiffness, damping]])
    gaps = np.kron(np.eye(cars - 1, cars, 1) - np.eye(cars - 1, cars), [1, 0])
    process = testbed.Process(A, _node(2 * cars, 1).T, gaps[-1:], CJ=gaps[:1], time="continuous")
    return testbed.Scenario(process, None, testbed.Kalman(), sample_time=sample_time, name=name)


def platoon(seed):
    rng = np.random.default_rng([4, seed])
    cars, step = int(rng.integers(3, 6)), rng.choice([0.02, 0.05, 0.1, 0.2, 0.5])
    return platoon_of(cars, step, rng.uniform(0.5, 2), rng.uniform(1.5, 3), f"platoon {seed}")


def masses(seed):
    """Masses on springs, pushed at one end. Speeds are measured and harmed, so both lack a mean."""
    rng = np.random.default_rng([7, seed])
    n = int(rng.integers(2, 6))
    stiffness = -_rod(rng, n)
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -rng.uniform(0.2, 1) * np.eye(n)]])
    step, harmed = rng.choice([0.01, 0.03, 0.1]), _node(2 * n, n + rng.integers(n))
    return _sampled("masses", seed, step, A, _node(2 * n, n).T, _node(2 * n, -1), harmed)


def companion(seed):
    """A low-pass filter in companion form, at any time scale. Its output's slope is harmed."""
    rng = np.random.default_rng([5, seed])
    order, corner = int(rng.integers(2, 9)), 10 ** rng.uniform(-2, 3)
    design = scipy.signal.butter if seed % 2 else scipy.signal.bessel
    bottom = design(order, corner, analog=True)[1]
    A = np.vstack([-bottom[1:], np.eye(order - 1, order)])
    B, C = _node(order, 0).T, bottom[-1] * _node(order, -1)
    harmed = C + bottom[-1] / corner * _node(order, -2)
    process = testbed.Process(A, B, C, CJ=harmed, time="continuous")
    step = rng.uniform(0.1, 0.6) / corner
    return testbed.Scenario(
        process, None, testbed.Detector(E=1), sample_time=step, name=f"companion {seed}"
    )


def fine(seed):
    """A short rod, sampled hundreds of times in its quickest time constant."""
    rng = np.random.default_rng([6, seed])
    n = int(rng.integers(2, 6))
    A, harmed = _rod(rng, n), _node(n, rng.integers(n - 2, n))
    return _sampled("fine", seed, 10 ** rng.uniform(-3, -2), A, _node(n, 0).T, _node(n, -1), harmed)


FAMILIES = {make.__name__: make for make in (chain, discrete_chain, lags, platoon, companion, fine)}


def draw(index):
    """The families in turn."""
    makers = list(FAMILIES.values())
    return makers[index % len(makers)](index // len(makers))


def exact_ratio(scenario):
    """``|Gp|² / |Gr|²`` as a function of frequency, for an attack on the one actuator.

    The process is sampled and the loop is closed here, in 80 digits and with no code of the
    product. The ends of the range are approached to 1e-18, which gives the limit at a shared zero.
    """
    blocks = scenario.realise(scenario.point()[None])
    plant = scenario.process
    with mpmath.workdps(80):
        b = {key: mpmath.matrix(M[0].tolist()) for key, M in blocks._asdict().items() if M.size}
        if plant.time == "continuous":
            n = len(plant.A)
            joint = np.block([[plant.A, plant.B], [np.zeros((1, n + 1))]])
            held = mpmath.expm(mpmath.matrix(joint.tolist()) * float(scenario.sample_time))
            b["A"], b["B"] = held[:n, :n], held[:n, n]

    def ratio(frequency):
        with mpmath.workdps(80):
            near = mpmath.mpf("1e-18")
            z = mpmath.expj(mpmath.pi - near if frequency >= np.pi else max(near, frequency))

            def state(A, drive):
                return mpmath.lu_solve(z * mpmath.eye(A.rows) - A, drive)

            # The applied input is 1. The attack is whatever makes it so, and cancels in the ratio.
            x = state(b["A"], b["B"])
            y = b["C"] * x + b["D"]
            u = b["Dc"] * y
            if "Ac" in b:
                u += b["Cc"] * state(b["Ac"], b["Bc"] * y)
            residual = b["De"] * u + b["Ee"] * y
            if "Ae" in b:
                residual += b["Ce"] * state(b["Ae"], b["Be"] * u + b["Ke"] * y)
            return float((mpmath.norm(b["CJ"] * x + b["DJ"]) / mpmath.norm(residual)) ** 2)

    return ratio
