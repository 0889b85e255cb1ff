"""The sum ``Σ_k ‖h[k]‖`` of a two-sided filter whose slowest modes outlast any practical period.

On a period of ``N`` steps, a mode ``c z^k`` wraps round to ``c z^k / (1 − z^N)``. Far from step 0
nothing else is left, so the modes can be identified there, and then unwrapped.
"""

import numpy as np

from testbed.linear.arrays import Array

# More modes than this in the far half mean that the period is simply too short.
MOST_MODES = 8
# A mode this much weaker than the filter's largest tap is rounding.
FAINT = 1e-13
# A tail is summed from this many stretches of so many steps, spread over its whole length.
STRETCHES, STRETCH = 2000, 64
# It ends where its slowest mode has decayed by exp(−this).
DECAYS = 20
UNKNOWN = np.nan, np.inf


def _modes(h: Array) -> Array:
    """The ``z`` of the modes in the far half, from how one step changes scattered samples of it."""
    quarter, rng = len(h) // 4, np.random.default_rng(0)
    steps = quarter + rng.integers(quarter, size=(48, 1)) + rng.integers(quarter, size=48)
    now, after = (h[at].reshape(len(at), -1) for at in (steps, steps + 1))
    left, values, right = np.linalg.svd(now, full_matrices=False)
    count = int((values > max(1e-9 * values[0], 48 * FAINT * np.abs(h).max())).sum())
    return np.linalg.eigvals(left[:, :count].T @ after @ right[:count].T / values[:count, None])


def _tail(logs: Array, amplitudes: Array, start: int) -> tuple[float, float]:
    """``Σ ‖Σ_j c_j exp(k logs_j)‖`` over ``k >= start``, and the error of sampling it."""
    if not len(logs):
        return 0.0, 0.0
    length = DECAYS / -logs.real.max() / STRETCH + 1
    edges = np.unique(np.geomspace(1, 1 + length, STRETCHES).astype(np.int64)) - 1
    widths, rng = np.diff(edges), np.random.default_rng(0)
    # Each stretch is paired with its mirror image, which cancels the error due to the decay.
    offsets = rng.integers(widths, size=(2, len(widths)))
    firsts = start + STRETCH * np.stack([edges[:-1] + offsets, edges[1:] - 1 - offsets])
    taps = np.exp((firsts[..., None] + np.arange(STRETCH))[..., None] * logs) @ amplitudes
    parts = np.linalg.norm(taps.real, axis=-1).sum(axis=-1).mean(axis=0) * widths
    return float(parts.sum() / 2), float(1.5 * np.linalg.norm(parts[0] - parts[1]))


def sum_with_tails(h: Array) -> tuple[float, float]:
    """The sum and its relative error, from one period of ``h``, shaped (time, row)."""
    period, half = len(h), len(h) // 2
    logs = np.log(_modes(h).astype(complex))
    if len(logs) > MOST_MODES or not (np.abs(logs.real) > 1e-12).all():
        return UNKNOWN
    # A mode inside the circle runs forward from step 0, and one outside it backward.
    is_causal, steps = logs.real < 0, np.arange(period)
    wrapped = np.exp((steps[:, None] - period * ~is_causal) * logs)
    far = slice(period // 4, -period // 4)
    norms = np.linalg.norm(wrapped[far], axis=0)
    if not (norms > 1e-100).all():
        return UNKNOWN
    fitted = np.linalg.lstsq(wrapped[far] / norms, h[far].astype(complex))[0] / norms[:, None]
    fast = h - (wrapped @ fitted).real
    logs = np.where(is_causal, logs, -logs)
    amplitudes = fitted * -np.expm1(period * logs)[:, None]
    own_side = (steps[:, None] < half) == is_causal
    total = np.linalg.norm(fast + (wrapped * own_side @ amplitudes).real, axis=1).sum()
    error = 2 * np.linalg.norm(fast[far], axis=1).sum()
    for side, start in ((is_causal, half), (~is_causal, half + 1)):
        tail, doubt = _tail(logs[side], amplitudes[side], start)
        total, error = total + tail, error + doubt
    return float(total), float(error / total) if total else 0.0
