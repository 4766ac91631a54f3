"""Many small zero-sum matrix games, by the simplex method. Equals SciPy's `linprog` on each."""

import numpy as np

from .caching import kernel


@kernel()
def solve_matrix_games(payoffs: np.ndarray, legal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `payoffs[n, a, b]`, where the player of the `legal[n, a]` rows minimises: the values `[n]`, and the two
    players' optimal mixed strategies, `[n, a]` and `[n, b]`.

    With payoffs scaled into [1, 2], the minimiser's problem is `max Σx` subject to `payoffsᵀ x <= 1`, `x >= 0`.
    """
    count, firsts, seconds = payoffs.shape
    values, leader, follower = np.empty(count), np.zeros((count, firsts)), np.zeros((count, seconds))
    table = np.empty((seconds + 1, firsts + seconds + 1))
    for game in range(count):
        low, high = np.inf, -np.inf
        for a in range(firsts):
            if legal[game, a]:
                low, high = min(low, payoffs[game, a].min()), max(high, payoffs[game, a].max())
        span = high - low if high > low else 1.0
        table[:] = 0
        for a in range(firsts):
            if legal[game, a]:
                table[:seconds, a] = 1 + (payoffs[game, a] - low) / span
                table[seconds, a] = -1
        basis = np.arange(firsts, firsts + seconds)
        for b in range(seconds):
            table[b, firsts + b] = table[b, -1] = 1
        for _ in range(50 * (firsts + seconds)):
            # Bland's rule, which cannot cycle: the first column that helps, and on a tie the lowest basic variable.
            column = row = -1
            for at in range(firsts + seconds):
                if table[seconds, at] < -1e-11:
                    column = at
                    break
            if column < 0:
                break
            least = np.inf
            for b in range(seconds):
                if table[b, column] > 1e-9:
                    ratio = table[b, -1] / table[b, column]
                    if ratio < least - 1e-13 or (ratio <= least + 1e-13 and basis[b] < basis[row]):
                        least, row = ratio, b
            if row < 0:
                break
            table[row] /= table[row, column]
            for b in range(seconds + 1):
                factor = table[b, column]
                if b != row and factor != 0:
                    for at in range(table.shape[1]):
                        table[b, at] -= factor * table[row, at]
            basis[row] = column
        total = table[seconds, -1]
        values[game] = low + (1 / total - 1) * span if total > 0 else np.nan
        for b in range(seconds):
            follower[game, b] = max(table[seconds, firsts + b], 0) / max(total, 1e-300)
            if basis[b] < firsts:
                leader[game, basis[b]] = max(table[b, -1], 0) / max(total, 1e-300)
    return values, leader, follower
