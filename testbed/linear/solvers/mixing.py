"""The best mixture of sinusoids at known frequencies, under several limits that are each 1.

Both programs are tiny and come by the thousand, so they are solved here for a whole stack at once.
Neither has to be exact: any weights give a bound above, and any mixture gives one below.
"""

import numpy as np

from testbed.linear.arrays import Array

# A sinusoid enters a mixture if its harm is this much above the price of what it spends.
PROFIT = 1e-11
# A smaller pivot than this share of the largest is rounding.
PIVOT = 1e-10
# The interior-point method stops at this relative gap, a tenth of the solver's own.
GAP = 1e-9
# It takes 10 to 20 steps, and more only when it is chasing rounding.
MAX_STEPS = 40


def best_mixture(harm: Array, spending: Array, basis: Array) -> tuple[Array, Array, Array]:
    """Maximise ``harm · x`` under ``xᵀ spending ≤ 1`` and ``x ≥ 0``, by the simplex method.

    ``spending`` is shaped (problem, sinusoid, limit). Its first rows are the identity, and stand
    for what is left of each limit. ``basis`` lists the rows of a feasible mixture, one for each
    limit. Returns the best basis, its amounts ``x``, and the price of each limit.
    """
    count, _, limits = spending.shape
    basis, amounts, prices = basis.copy(), np.zeros((count, limits)), np.zeros((count, limits))
    active = np.arange(count)
    # Limits that differ in their last digits never tie, so symmetric problems cannot cycle.
    room = 1 + 1e-12 * np.sqrt(np.arange(limits))
    for remaining in reversed(range(20 + 10 * limits)):
        chosen = active[:, None], basis[active]
        rows = spending[chosen]
        price = np.linalg.solve(rows, harm[chosen][..., None])
        cost = (spending[active] @ price)[..., 0]
        profit = harm[active] - cost - PROFIT * np.maximum(harm[active], price.max(axis=1) / 10)
        profit[np.arange(len(active))[:, None], chosen[1]] = 0.0
        entering = profit.argmax(axis=1)
        sides = np.empty((len(active), limits, 2))
        sides[..., 0], sides[..., 1] = room, spending[active, entering]
        held, used = np.linalg.solve(rows.mT, sides).transpose(2, 0, 1)
        amounts[active] = held = np.maximum(held, 0)
        prices[active] = np.maximum(price[..., 0], 0)
        usable = used > PIVOT * np.abs(used).max(axis=1, keepdims=True)
        leaving = np.where(usable, held / used, np.inf).argmin(axis=1)
        going = (profit.max(axis=1) > 0) & usable.any(axis=1) & (remaining > 0)
        active = active[going]
        if not active.size:
            break
        basis[active, leaving[going]] = entering[going]
    return basis, amounts, prices


def best_spectra(Gp: Array, Gy: Array, member: Array) -> tuple[Array, Array]:
    """The same over every direction at each frequency: a semidefinite program.

    The responses are shaped (problem, frequency, row, channel), and ``Gy`` has orthonormal columns.
    ``member[row, limit]`` is 1 where that row of ``Gy`` counts toward that limit. Returns the
    attack's spectrum ``X ⪰ 0`` at each frequency, and the least prices ``μ ≥ 0`` for which every
    ``Z = Gy* diag(member μ) Gy − Gp* Gp`` is positive semidefinite.
    """
    count, m = len(Gy), Gy.shape[3]
    H = Gp.conj().mT @ Gp
    size = np.linalg.eigvalsh(H).max(axis=(1, 2))
    H = H / size[:, None, None, None]
    # The method starts strictly inside both the attacker's and the defender's constraints.
    prices = np.full((count, member.shape[1]), 2.0)
    X = np.zeros_like(H) + np.eye(m)
    X /= 2 * _spent(Gy, X, member).max(axis=1)[:, None, None, None]
    left = 1 - _spent(Gy, X, member)
    active = np.arange(count)
    for _ in range(MAX_STEPS):
        state = X[active], left[active], prices[active]
        *moved, gap = _step(H[active], Gy[active], member, *state)
        sound = np.isfinite(gap)
        active = active[sound]
        X[active], left[active], prices[active] = (part[sound] for part in moved)
        active = active[gap[sound] > GAP * prices[active].sum(axis=1)]
        if not active.size:
            break
    return X, prices * size[:, None]


def _spent(Gy: Array, X: Array, member: Array) -> Array:
    return ((Gy @ X) * Gy.conj()).real.sum(axis=(1, 3)) @ member


def _priced(Gy: Array, prices: Array, member: Array) -> Array:
    return Gy.conj().mT @ ((prices @ member.T)[:, None, :, None] * Gy)


def _inverse_root(M: Array) -> Array:
    """``W`` with ``W* M W = I``. It is NaN where rounding has left ``M`` indefinite."""
    values, vectors = np.linalg.eigh(M)
    return vectors / np.sqrt(values)[..., None, :]


def _stride(root: Array, change: Array, vector: Array, move: Array) -> Array:
    """How far a positive matrix and a positive vector can both move and stay so."""
    relative = np.nan_to_num(root.conj().mT @ change @ root, posinf=0.0, neginf=0.0)
    fall = np.minimum(np.linalg.eigvalsh(relative).min(axis=(1, 2)), (move / vector).min(axis=1))
    return 1 / np.maximum(-fall, 1e-3)


def _coupling(Gy: Array, member: Array, X: Array, inverse: Array) -> Array:
    """``tr(M_i X M_j Z⁻¹)`` summed over frequency, with ``M_i`` the Gram matrix of limit i."""
    (rows, limits), m = member.shape, Gy.shape[3]
    if rows**2 <= limits * m * (m + limits):
        pairs = ((Gy @ X @ Gy.conj().mT) * (Gy @ inverse @ Gy.conj().mT).conj()).real.sum(axis=1)
        return member.T @ pairs @ member
    # With many rows to a limit, the pairs of rows would take far more time and memory.
    grams = np.stack([(G := Gy[:, :, own > 0]).conj().mT @ G for own in member.T], axis=1)
    left, right = (
        M.reshape(len(Gy), limits, -1)
        for M in (grams @ X[:, None], (grams @ inverse[:, None]).conj().mT)
    )
    return (left @ right.conj().mT).real


def _step(
    H: Array, Gy: Array, member: Array, X: Array, left: Array, prices: Array
) -> tuple[Array, Array, Array, Array]:
    """One predictor–corrector step along the HKM direction, and the gap after it."""
    Z = _priced(Gy, prices, member) - H
    root_X, root_Z = _inverse_root(X), _inverse_root(Z)
    inverse = root_Z @ root_Z.conj().mT
    schur = _coupling(Gy, member, X, inverse)
    identity = np.eye(member.shape[1])
    # Limits that repeat each other would make this singular.
    schur = schur * (1 + 1e-15 * identity) + (left / prices)[..., None] * identity

    def advance(aim: Array, aim_left: Array, share: float) -> tuple[tuple[Array, ...], ...]:
        wanted = _spent(Gy, aim, member) + aim_left - 1
        d_prices = np.linalg.solve(schur, wanted[..., None])[..., 0]
        dZ = _priced(Gy, d_prices, member)
        dX = aim - X - X @ dZ @ inverse
        dX, d_left = (dX + dX.conj().mT) / 2, aim_left - left - left * d_prices / prices
        primal = np.minimum(1, share * _stride(root_X, dX, left, d_left))[:, None]
        dual = np.minimum(1, share * _stride(root_Z, dZ, prices, d_prices))[:, None]
        return (dX, dZ, d_left, d_prices), (
            X + primal[..., None, None] * dX,
            Z + dual[..., None, None] * dZ,
            left + primal * d_left,
            prices + dual * d_prices,
        )

    def gap(X: Array, Z: Array, left: Array, prices: Array) -> Array:
        return (X * Z.conj()).real.sum(axis=(1, 2, 3)) + (left * prices).sum(axis=1)

    before = gap(X, Z, left, prices)
    (dX, dZ, d_left, d_prices), trial = advance(0 * X, 0 * left, 1.0)
    centre = before * (gap(*trial) / before) ** 2 / (X.shape[1] * X.shape[2] + left.shape[1])
    _, after = advance(
        (centre[:, None, None, None] * np.eye(X.shape[2]) - dX @ dZ) @ inverse,
        (centre[:, None] - d_left * d_prices) / prices,
        0.97,
    )
    return after[0], after[2], after[3], gap(*after)
