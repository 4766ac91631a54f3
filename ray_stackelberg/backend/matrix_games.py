"""Many small zero-sum matrix games, by the simplex method. Each answer is checked on the payoffs as given."""

from fractions import Fraction

import numpy as np

from .caching import kernel

#: A payoff far from the value drowns the others in rounding. It is clipped to so many times their range, in turn.
CLIPS = (1e2, 1e4, 1e6)
#: The duality gap that is accepted: this share of the played payoffs' spread, and rounding in their size.
ACCURACY, ROUNDING = 1e-8, 1e-14


def solve_matrix_games(payoffs: np.ndarray, legal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `payoffs[n, a, b]`, where the player of the `legal[n, a]` rows minimises: the values `[n]`, and the two
    players' optimal mixed strategies, `[n, a]` and `[n, b]`.

    A game that floating point cannot solve is solved in fractions.
    """
    values, leader, follower, unsolved = _solve_in_floats(payoffs, legal)
    for game in np.flatnonzero(unsolved):
        exact = np.vectorize(Fraction, otypes=[object])(payoffs[game, legal[game]])
        table = np.full((exact.shape[1] + 1, sum(exact.shape) + 1), Fraction(0), object)
        values[game], leader[game, legal[game]], follower[game] = _simplex.py_func(exact, table, 0)  # type: ignore[attr-defined]
    return values, leader, follower


@kernel()
def _solve_in_floats(payoffs: np.ndarray, legal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count, firsts, seconds = payoffs.shape
    values, leader, follower = np.full(count, np.nan), np.zeros((count, firsts)), np.zeros((count, seconds))
    unsolved = np.zeros(count, np.bool_)
    for game in range(count):
        rows = np.flatnonzero(legal[game])
        payoff = payoffs[game][rows]
        if not len(rows) or not np.isfinite(payoff).all():
            continue
        low, high, row, column = _pure_guarantees(payoff)
        for attempt in range(len(CLIPS) + 1):
            room = CLIPS[attempt - 1] * (high - low) if attempt else np.inf
            tried = np.minimum(np.maximum(payoff, low - room), high + room)
            value, first, second = _simplex(tried, np.zeros((seconds + 1, len(rows) + seconds + 1)), 1e-11)
            if room == 0:  # A saddle point in pure strategies.
                value, first[:], second[:] = low, 0, 0
                first[row] = second[column] = 1
            values[game], follower[game] = value, second
            for at in range(len(rows)):
                leader[game, rows[at]] = first[at]
            unsolved[game] = not _is_solution(payoff, value, first, second)
            if not unsolved[game]:
                break
    return values, leader, follower, unsolved


@kernel()
def _pure_guarantees(payoff: np.ndarray) -> tuple[float, float, int, int]:
    """`max_b min_a` and `min_a max_b`, between which the value lies; and the row and column that attain them."""
    low, high, row, column = -np.inf, np.inf, 0, 0
    for a in range(payoff.shape[0]):
        if payoff[a].max() < high:
            high, row = payoff[a].max(), a
    for b in range(payoff.shape[1]):
        if payoff[:, b].min() > low:
            low, column = payoff[:, b].min(), b
    return low, high, row, column


@kernel()
def _is_solution(payoff: np.ndarray, value: float, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether no pure reply to either strategy does better than `value`."""
    conceded, held, spread = np.zeros(len(second)), np.zeros(len(first)), 0.0
    for a in range(len(first)):
        for b in range(len(second)):
            conceded[b] += first[a] * (payoff[a, b] - value)
            held[a] += second[b] * (payoff[a, b] - value)
            spread += first[a] * second[b] * abs(payoff[a, b] - value)
    allowed = ACCURACY * spread + ROUNDING * abs(value)
    return conceded.max() <= allowed and held.min() >= -allowed and abs(first.sum() + second.sum() - 2) < ACCURACY


@kernel(error_model="numpy")
def _simplex(payoff: np.ndarray, table: np.ndarray, tiny: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The value and both strategies. `table` is all zeros, of the type to compute in, and `tiny` counts as 0.

    With payoffs scaled into [1, 2], the minimiser's problem is `max Σx` subject to `payoffᵀ x <= 1`, `x >= 0`.
    """
    firsts, seconds = payoff.shape
    low, high, one = payoff.min(), payoff.max(), table[0, 0] + 1
    span = high - low if high > low else one
    basis = np.arange(firsts, firsts + seconds)
    for b in range(seconds):
        table[b, firsts + b] = table[b, -1] = one
        for a in range(firsts):
            table[b, a], table[seconds, a] = one + (payoff[a, b] - low) / span, -one
    for _ in range(50 * (firsts + seconds)):
        # Bland's rule, which cannot cycle: the first column that helps, and on a tie the lowest basic variable.
        column = row = -1
        for at in range(firsts + seconds):
            if table[seconds, at] < -tiny:
                column = at
                break
        if column < 0:
            break
        least = one
        for b in range(seconds):
            if table[b, column] > 100 * tiny:
                ratio = table[b, -1] / table[b, column]
                tie = abs(ratio - least) * 100 <= tiny
                if row < 0 or (basis[b] < basis[row] if tie else ratio < least):
                    least, row = ratio, b
        if row < 0:
            break
        pivot = table[row, column]
        for at in range(table.shape[1]):
            table[row, at] /= pivot
        for b in range(seconds + 1):
            factor = table[b, column]
            if b != row and factor != 0:
                for at in range(table.shape[1]):
                    table[b, at] -= factor * table[row, at]
        basis[row] = column
    total, first, second = table[seconds, -1], np.zeros(firsts), np.zeros(seconds)
    for b in range(seconds):
        second[b] = max(table[seconds, firsts + b] / total, 0)
        if basis[b] < firsts:
            first[basis[b]] = max(table[b, -1] / total, 0)
    return float(low + (1 / total - 1) * span), first, second
