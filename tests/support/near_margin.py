"""PI loops tuned just past the gain margin of their worst plant, which separate code finds."""

import numpy as np
from scipy.optimize import brentq

import testbed

STEP = 0.1


def _two_resonances(rng):
    w, z = rng.uniform(2, 7), rng.uniform(0.02, 0.06)
    nominal = {"k": 1, "t": 5, "w": w, "v": w * rng.uniform(1.1, 1.45), "z": z, "y": z, "e": 0.12}
    return nominal, "k*w^2*v^2/((t*s+1)*(e*s+1)*(s^2+2*z*w*s+w^2)*(s^2+2*y*v*s+v^2))"


def _three_resonances(rng):
    nominal, transfer = _two_resonances(rng)
    third = {"u": nominal["v"] * rng.uniform(1.1, 1.4), "x": nominal["z"]}
    return nominal | third, transfer + "*u^2/(s^2+2*x*u*s+u^2)"


def _resonance_and_dead_time(rng):
    nominal = {"k": 1, "t": 5, "w": rng.uniform(2, 7), "z": rng.uniform(0.02, 0.1)}
    return nominal | {"d": rng.uniform(0.3, 1)}, "k*exp(-d*s)*w^2/((t*s+1)*(s^2+2*z*w*s+w^2))"


def _many_lags(rng):
    lags = {f"t{index}": rng.uniform(0.3, 4) for index in range(rng.integers(6, 9))}
    return {"k": 1} | lags, "k/(" + "*".join(f"({lag}*s+1)" for lag in lags) + ")"


FAMILIES = {
    "two resonances": _two_resonances,
    "three resonances": _three_resonances,
    "a resonance and a dead time": _resonance_and_dead_time,
    "many lags": _many_lags,
}


def _least_margin(transfer, laws, reset, rng):
    """The plant whose Nyquist curve crosses the negative axis furthest out, by cross-entropy."""
    low, high = np.array([law.ends for law in laws.values()]).T
    s = 1j * np.geomspace(0.03, 20, 1200)[:, None]
    mean, spread = (low + high) / 2, (high - low) / 2
    for _ in range(14):
        plants = np.clip(rng.normal(mean, spread, (120, len(laws))), low, high)
        names = dict(zip(laws, plants.T, strict=True), s=s, exp=np.exp)
        loop = eval(transfer.replace("^", "**"), names) * (1 + 1 / (reset * s))
        loop = loop * np.exp(-s * STEP / 2)
        crossed = np.where(loop.imag[1:] * loop.imag[:-1] < 0, -loop.real[1:], 0).max(axis=0)
        best = plants[np.argsort(-crossed)[:15]]
        mean, spread = best[:5].mean(axis=0), 1.3 * best.std(axis=0)
    return dict(zip(laws, best[0], strict=True)), 1 / crossed.max()


def near_margin(family, seed):
    """A scenario with 1% to 10% more gain than one of its plants can stand."""
    rng = np.random.default_rng(seed)
    nominal, transfer = FAMILIES[family](rng)
    spreads = {key: 0.2 if key in "ktwvu" else rng.uniform(0.2, 0.5) for key in nominal}
    laws = {
        key: testbed.Uniform(value * (1 - spreads[key]), value * (1 + spreads[key]))
        for key, value in nominal.items()
    }
    reset = rng.uniform(6, 20)
    plant, estimate = _least_margin(transfer, laws, reset, rng)

    def tuned(gain):
        process = testbed.Process(transfer=[[transfer]], time="continuous")
        law = testbed.Controller(transfer=[[f"-{gain}*(1+1/({reset}*s))"]], time="continuous")
        return testbed.Scenario(process, law, testbed.Kalman(), parameters=laws, sample_time=STEP)

    def growth(gain):
        return np.abs(np.linalg.eigvals(testbed.closed_loop(tuned(gain), at=plant).A)).max() - 1

    return tuned(brentq(growth, estimate / 4, 4 * estimate, rtol=1e-3) * rng.uniform(1.01, 1.1))
