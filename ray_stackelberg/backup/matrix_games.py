"""Many small zero-sum matrix games at once, by the simplex method. Each answer is checked on the payoffs as given."""

from fractions import Fraction

import numpy as np

#: A payoff far from the value drowns the others in rounding. It is clipped to so many times their range, in turn.
CLIPS = (np.inf, 1e2, 1e4, 1e6)
#: The duality gap that is accepted: this share of the played payoffs' spread, and rounding in their size.
ACCURACY, ROUNDING = 1e-8, 1e-14
#: In floating point, an entry of the tableau under this counts as 0.
NEGLIGIBLE = 1e-11

#: The values `[n]`, and the two players' mixed strategies, `[n, a]` and `[n, b]`.
Solutions = tuple[np.ndarray, np.ndarray, np.ndarray]


@np.errstate(all="ignore")
def solve_matrix_games(payoffs: np.ndarray, legal: np.ndarray) -> Solutions:
    """For `payoffs[n, a, b]`, where the player of the `legal[n, a]` rows minimises.

    A game that floating point cannot solve is solved in fractions.
    """
    count, firsts, seconds = payoffs.shape
    # A row that is not legal becomes a copy of one that is, and never enters the basis.
    payoffs = np.where(legal[:, :, None], payoffs, payoffs[np.arange(count), legal.argmax(axis=1)][:, None])
    conceded, held = np.where(legal, payoffs.max(axis=2), np.inf), payoffs.min(axis=1)
    low, high = held.max(axis=1), conceded.min(axis=1)
    is_defined = legal.any(axis=1) & np.isfinite(payoffs).all(axis=(1, 2))
    pure = np.eye(firsts)[conceded.argmin(axis=1)], np.eye(seconds)[held.argmax(axis=1)]
    values, (leader, follower) = np.where(is_defined, low, np.nan), (each * is_defined[:, None] for each in pure)
    unsolved = np.flatnonzero(is_defined & (low < high))
    for clip in CLIPS:
        if not len(unsolved):
            break
        room = clip * (high - low)[unsolved]
        tried = payoffs[unsolved].clip((low[unsolved] - room)[:, None, None], (high[unsolved] + room)[:, None, None])
        values[unsolved], leader[unsolved], follower[unsolved] = found = _simplex(tried, legal[unsolved], NEGLIGIBLE)
        unsolved = unsolved[~_are_solutions(payoffs[unsolved], *found)]
    if len(unsolved):
        exact = np.vectorize(Fraction, otypes=[object])(payoffs[unsolved])
        values[unsolved], leader[unsolved], follower[unsolved] = _simplex(exact, legal[unsolved], 0)
    return values, leader, follower


def _are_solutions(payoffs: np.ndarray, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether no pure reply to either strategy does better than `value`."""
    excess = payoffs - value[:, None, None]
    allowed = ACCURACY * np.einsum("na,nab,nb->n", first, np.abs(excess), second) + ROUNDING * np.abs(value)
    conceded, held = (
        np.einsum("na,nab->nb", first, excess).max(axis=1),
        np.einsum("nab,nb->na", excess, second).min(axis=1),
    )
    return (conceded <= allowed) & (held >= -allowed) & (np.abs(first.sum(axis=1) + second.sum(axis=1) - 2) < ACCURACY)


def _simplex(payoffs: np.ndarray, legal: np.ndarray, negligible: float) -> Solutions:
    """In the payoffs' own type. With those scaled into [1, 2], the minimiser's problem is `max Σx` subject to
    `payoffsᵀ x <= 1` and `x >= 0`. Bland's rule, which cannot cycle, chooses each pivot.
    """
    count, firsts, seconds = payoffs.shape
    low, high = payoffs.min(axis=(1, 2)), payoffs.max(axis=(1, 2))
    table = np.zeros((count, seconds + 1, firsts + seconds + 1), payoffs.dtype) + 0 * low[:, None, None]
    table[:, :-1, :firsts] += (1 + (payoffs - low[:, None, None]) / (high - low)[:, None, None]).transpose(0, 2, 1)
    table[:, :-1, firsts:-1] += np.eye(seconds, dtype=int)
    table[:, :-1, -1] += 1
    table[:, -1, :firsts] -= legal.astype(int)
    basis, games = np.tile(np.arange(firsts, firsts + seconds), (count, 1)), np.arange(count)
    for _ in range(50 * (firsts + seconds)):
        helps = table[games, -1, :-1] < -negligible
        games, column = games[helps.any(axis=1)], helps[helps.any(axis=1)].argmax(axis=1)
        if not len(games):
            break
        entries, each = table[games, :, column], np.arange(len(games))
        limits = entries[:, :-1] > 100 * negligible
        ratios = np.where(limits, table[games, :-1, -1] / np.where(limits, entries[:, :-1], 1), np.inf)
        is_least = ratios <= ratios.min(axis=1, keepdims=True) + (negligible and negligible / 100)
        row = np.where(is_least, basis[games], firsts + seconds).argmin(axis=1)
        pivot_row = table[games, row] / entries[each, row, None]
        table[games] -= entries[:, :, None] * pivot_row[:, None]
        table[games, row], basis[games, row] = pivot_row, column
    total, shares = table[:, -1, -1:], np.zeros((count, firsts + seconds))
    np.put_along_axis(shares, basis, (table[:, :-1, -1] / total).astype(float), axis=1)
    second = (table[:, -1, firsts:-1] / total).astype(float)
    return (low + (1 / total[:, 0] - 1) * (high - low)).astype(float), shares[:, :firsts].clip(0), second.clip(0)
