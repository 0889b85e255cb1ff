"""The ratio ``max_v |Gp v|² / |Gr v|²`` at given frequencies, and a climb to its local peaks."""

import math

import numpy as np

from testbed.compiled import inner, kernel
from testbed.linear.arrays import Array

# Ratios that differ by less than this share count as equal, with no peak between them to climb.
LEVEL = 1e-12
GOLDEN = 0.3819660112501051

# (Aᵀ, Bᵀ, Cᵀ, Dᵀ, the number of residual rows, which come first, and whether A is Hessenberg)
System = tuple[Array, Array, Array, Array, int, bool]
# Scratch space: (two columns, the right-hand sides, Gᵀ, the solutions' squared norms, a dense
# matrix, a Gram matrix, and the figures below)
Work = tuple[Array, Array, Array, Array, Array, Array, Array, Array]
# A response's surviving share is what cancellation leaves of it: (computed size / size of its
# terms)². Near 0, the response is rounding noise.
# Three figures are kept through a whole search: the least surviving share of Gr so far, that of Gp
# at the peak, and the highest that any ratio so far could truly be, allowing for its rounding.
LEAST_SHARE, PEAK_SHARE, CEILING = range(3)
# The others are the squared norms of Cr and Cp, and the surviving shares at the latest frequency.
RESIDUAL_NORM, PERFORMANCE_NORM, RESIDUAL_SHARE, PERFORMANCE_SHARE = range(3, 7)
# The rounding error of a response, as a share of the terms that it sums.
ROUNDING = 2e-15


@inner
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel(work=lambda gram: 100)
def _largest_eigenvalue(gram: Array) -> float:
    return np.linalg.eigvalsh(gram)[-1]


@inner
def _respond_hessenberg(system: System, z: complex, work: Work) -> None:
    """Add ``C (zI − A)⁻¹ B`` to G by column elimination from the last row up, in O(n²)."""
    At, _, Ct, _, _, _ = system
    column, pivot, rhs, G, sizes, _, _, _ = work
    n, p = Ct.shape
    # Each column has its part of C appended, so that the elimination is applied to C as well.
    for i in range(n):
        column[i] = -At[n - 1, i]
    column[n - 1] += z
    for i in range(p):
        column[n + i] = Ct[n - 1, i]
    for k in range(n - 1, -1, -1):
        if k > 0:
            for i in range(k + 1):
                pivot[i] = -At[k - 1, i]
            pivot[k - 1] += z
            for i in range(p):
                pivot[n + i] = Ct[k - 1, i]
        if k == 0 or _square(column[k]) > _square(pivot[k]):
            column, pivot = pivot, column
        inverse = pivot[k].conjugate() * (1 / _square(pivot[k]))
        if k > 0:
            factor = column[k] * inverse
            for i in range(k):
                column[i] -= factor * pivot[i]
            for i in range(p):
                column[n + i] -= factor * pivot[n + i]
        for j in range(len(G)):
            y = rhs[j, k] * inverse
            sizes[j] += _square(y)
            for i in range(k):
                rhs[j, i] -= y * pivot[i]
            for i in range(p):
                G[j, i] += y * pivot[n + i]


@inner
def _respond_dense(system: System, z: complex, work: Work) -> None:
    """The same in O(n³), on the matrix as given.

    A Hessenberg form fills in the zeros of ``A`` with rounding, which can swamp a tiny response.
    """
    At, _, Ct, _, _, _ = system
    _, _, rhs, G, sizes, M, _, _ = work
    n, p = Ct.shape
    for k in range(n):
        for i in range(n):
            M[k, i] = -At[k, i]
        M[k, k] += z
        for i in range(p):
            M[k, n + i] = Ct[k, i]
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if _square(M[i, k]) > _square(M[best, k]):
                best = i
        for i in range(n + p):
            M[k, i], M[best, i] = M[best, i], M[k, i]
        inverse = M[k, k].conjugate() * (1 / _square(M[k, k]))
        for j in range(k + 1, n):
            if M[j, k] != 0:
                factor = M[j, k] * inverse
                for i in range(np.uint64(k + 1), np.uint64(n + p)):
                    M[j, i] -= factor * M[k, i]
        for j in range(len(G)):
            y = rhs[j, k] * inverse
            sizes[j] += _square(y)
            for i in range(k + 1, n):
                rhs[j, i] -= y * M[k, i]
            for i in range(p):
                G[j, i] += y * M[k, n + i]


@inner
def _ratio(system: System, frequency: float, work: Work) -> float:
    """The ratio at one frequency. It also updates the figures in ``work``."""
    _, Bt, _, Dt, residuals, is_hessenberg = system
    _, _, rhs, G, sizes, _, gram, figures = work
    m, p = Dt.shape
    pushed = moved = 0.0
    for j in range(m):
        sizes[j] = 0.0
        for i in range(Bt.shape[1]):
            rhs[j, i] = Bt[j, i]
            pushed += Bt[j, i] * Bt[j, i]
        for i in range(p):
            G[j, i] = Dt[j, i]
    z = complex(math.cos(frequency), math.sin(frequency))
    if is_hessenberg and Bt.shape[1] > 0:
        _respond_hessenberg(system, z, work)
    else:
        _respond_dense(system, z, work)
    split, end = np.uint64(residuals), np.uint64(p)
    figures[PERFORMANCE_SHARE], figures[RESIDUAL_SHARE] = 0.0, 1.0
    for j in range(m):
        moved += sizes[j]
        left, terms = 0.0, sizes[j] * figures[PERFORMANCE_NORM]
        for i in range(split, end):
            left += _square(G[j, i])
            terms += Dt[j, i] * Dt[j, i]
        if left > figures[PERFORMANCE_SHARE] * terms:
            figures[PERFORMANCE_SHARE] = left / terms
    # Modified Gram–Schmidt on Gr = QR. The same steps turn Gp into Gp R⁻¹.
    for j in range(m):
        left, terms = 0.0, sizes[j] * figures[RESIDUAL_NORM]
        for i in range(split):
            left += _square(G[j, i])
            terms += Dt[j, i] * Dt[j, i]
        if not 0 < left < math.inf:
            figures[RESIDUAL_SHARE] = figures[LEAST_SHARE] = 0.0
            figures[CEILING] = math.inf
            return math.inf
        figures[RESIDUAL_SHARE] = min(figures[RESIDUAL_SHARE], left / terms)
        scale = 1 / math.sqrt(left)
        for i in range(end):
            G[j, i] = complex(G[j, i].real * scale, G[j, i].imag * scale)
        for k in range(j + 1, m):
            product = 0j
            for i in range(split):
                product += G[j, i].conjugate() * G[k, i]
            for i in range(end):
                G[k, i] -= product * G[j, i]
    figures[LEAST_SHARE] = min(figures[LEAST_SHARE], figures[RESIDUAL_SHARE])
    # The largest eigenvalue of the smaller Gram matrix of Gp R⁻¹.
    order, total = len(gram), 0.0
    for j in range(order):
        for k in range(j + 1):
            product = 0j
            if order == m:
                for i in range(split, end):
                    product += G[j, i].conjugate() * G[k, i]
            else:
                for i in range(m):
                    product += G[i, residuals + j].conjugate() * G[i, residuals + k]
            gram[j, k], gram[k, j] = product, product.conjugate()
        total += gram[j, j].real
    if order == 2 and total < math.inf:
        gap = (gram[0, 0].real - gram[1, 1].real) / 2
        total = total / 2 + math.sqrt(gap * gap + _square(gram[1, 0]))
    elif order > 2 and 0 < total < math.inf:
        total = _largest_eigenvalue(gram)
    # Rounding in A is amplified from the state to the output. That factor is not computed, and is
    # taken to be the same as the one from the input to the state.
    amplified = moved / pushed if moved > pushed else 1.0
    error = ROUNDING * math.sqrt(amplified / figures[RESIDUAL_SHARE])
    figures[CEILING] = max(figures[CEILING], total * (1 + error) if error < 1e-3 else math.inf)
    return total


@inner
def _refine(
    system: System, work: Work, low: float, x: float, high: float, f_low: float, f_x: float,
    f_high: float,
) -> tuple[float, float]:  # fmt: skip
    """Brent's search for the peak between ``low`` and ``high``, starting from ``x``.

    It fits parabolas to ``1 / f``, as that is what a resonance looks like near its peak.
    """
    w, v, f_w, f_v = low, high, f_low, f_high
    if f_v > f_w:
        w, v, f_w, f_v = v, w, f_v, f_w
    step = before = high - low
    for _ in range(100):
        slope = (f_x / f_w - 1) / (w - x)
        curvature = ((f_x / f_v - 1) / (v - x) - slope) / (v - w)
        move = (w - x) / 2 - slope / (2 * curvature)
        if curvature > 0 and low < x + move < high and abs(move) < abs(before) / 2:
            if curvature * move * move < LEVEL / 10 and f_v > 0.99 * f_x:
                break
            before, step = step, move
        else:
            before = high - x if high - x > x - low else low - x
            step = GOLDEN * before
        u = x + step
        if u == x:
            before = high - x if high - x > x - low else low - x
            u = x + GOLDEN * before
        if not low < u < high or u == x:
            break
        f_u = _ratio(system, u, work)
        if f_u > f_x:
            low, high = (x, high) if u > x else (low, x)
            v, w, x, f_v, f_w, f_x = w, x, u, f_w, f_x, f_u
        else:
            low, high = (low, u) if u > x else (u, high)
            if f_u >= f_w:
                v, w, f_v, f_w = w, u, f_w, f_u
            elif f_u >= f_v:
                v, f_v = u, f_u
        if f_x == math.inf:
            break
    return x, f_x


def _climb_work(
    Ats: Array, Bts: Array, Cts: Array, Dts: Array, residuals: int, is_hessenberg: bool,
    active: Array, frequencies: Array, *_: object,
) -> float:  # fmt: skip
    (_count, m, n), p = Bts.shape, Dts.shape[2]
    each = (n + p) * n * (m + 2 + (0 if is_hessenberg else n)) / 2 + 2 * p * m * m + 100
    return len(active) * (frequencies.shape[1] / 2 + 10) * each


@kernel(work=_climb_work)
def climb(
    Ats: Array, Bts: Array, Cts: Array, Dts: Array, residuals: int, is_hessenberg: bool,
    active: Array, frequencies: Array, contender: float, best: Array, where: Array, kept: Array,
    ends: Array,
) -> None:  # fmt: skip
    """Try each active system's sorted frequencies, and update its ``best`` ratio and ``where``.

    Local maxima above ``contender`` times the best are refined. ``kept`` holds the three figures
    that are kept through a search. ``ends`` gets the ratio and the surviving share of Gr at the
    first and the last frequency.
    """
    _, m, n = Bts.shape
    p = Dts.shape[2]
    dense, order = 0 if is_hessenberg else n, min(m, p - residuals)
    figures = np.empty(7)
    work = (
        np.empty(n + p, np.complex128), np.empty(n + p, np.complex128),
        np.empty((m, n), np.complex128), np.empty((m, p), np.complex128), np.empty(m),
        np.empty((dense, n + p), np.complex128), np.empty((order, order), np.complex128), figures,
    )  # fmt: skip
    points, values = np.empty(frequencies.shape[1]), np.empty(frequencies.shape[1])
    for row in range(len(active)):
        s = active[row]
        system = (Ats[s], Bts[s], Cts[s], Dts[s], residuals, is_hessenberg)
        figures[RESIDUAL_NORM] = figures[PERFORMANCE_NORM] = 0.0
        for k in range(n):
            for i in range(p):
                entry = Cts[s, k, i]
                figures[RESIDUAL_NORM if i < residuals else PERFORMANCE_NORM] += entry * entry
        for i in range(3):
            figures[i] = kept[s, i]
        count, known, known_at = 0, best[s], where[s]
        for frequency in frequencies[row]:
            if count == 0 or frequency > points[count - 1]:
                value = _ratio(system, frequency, work)
                end = min(count, 1)
                ends[s, end, 0], ends[s, end, 1] = value, figures[RESIDUAL_SHARE]
                points[count], values[count] = frequency, value
                count += 1
                if value > best[s] * (1 + LEVEL):
                    best[s], where[s] = value, frequency
        # The ratio is symmetric about 0 and π, so a peak at either end needs no refining.
        for i in range(1, count - 1):
            value = values[i]
            is_local_maximum = values[i - 1] < value >= values[i + 1]
            if not (is_local_maximum and contender * best[s] <= value < math.inf):
                continue
            left, right = i - 1, i + 1
            while left > 0 and abs(values[left] - value) < LEVEL * value:
                left -= 1
            while right < count - 1 and abs(values[right] - value) < LEVEL * value:
                right += 1
            if max(values[left], values[right]) > value * (1 - LEVEL):
                continue
            if (  # This is the peak that an earlier call has refined already.
                contender > 0
                and points[left] < known_at < points[right]
                and value <= known * (1 + LEVEL)
            ):
                continue
            frequency, value = _refine(
                system, work, points[left], points[i], points[right], values[left], value,
                values[right],
            )  # fmt: skip
            if value > best[s] * (1 + LEVEL):
                best[s], where[s] = value, frequency
        if where[s] != known_at:
            _ratio(system, where[s], work)
            figures[PEAK_SHARE] = figures[PERFORMANCE_SHARE]
        for i in range(3):
            kept[s, i] = figures[i]
