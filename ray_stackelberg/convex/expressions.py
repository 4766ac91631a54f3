"""Piecewise-linear expressions, and the rules of disciplined convex programming for them.

An expression is a vector of coefficients on the terms `[1, variables, maxima]`. Each maximum is of expressions in
the terms before it. A vector that is shorter than the terms ends in zeros.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: A sum under this share of its parts is rounding, and so is 0.
CANCELLED = 1e-12


class Maximum(NamedTuple):
    """The largest of its `pieces` `[count, terms]`. `origin` names the game's operation and line."""

    pieces: np.ndarray
    origin: str


def widened(expressions: np.ndarray, width: int) -> np.ndarray:
    wide = np.zeros((*expressions.shape[:-1], width))
    wide[..., : expressions.shape[-1]] = expressions
    return wide


def added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    width = max(first.shape[-1], second.shape[-1])
    first, second = widened(first, width), widened(second, width)
    total = first + second
    return np.where(np.abs(total) < CANCELLED * np.abs(first), 0.0, total)


class Terms:
    """The variables lie between `low` and `high`, which may be infinite."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high = low, high
        self.first_maximum = 1 + len(low)
        self.maxima: list[Maximum] = []
        self._numbers: dict[bytes, int] = {}

    @property
    def width(self) -> int:
        return self.first_maximum + len(self.maxima)

    def _numbered(self) -> list[tuple[int, np.ndarray]]:
        return [(self.first_maximum + at, each.pieces) for at, each in enumerate(self.maxima)]

    def _is_never_negative(self, expression: np.ndarray) -> bool:
        """By the variables' bounds alone."""
        if np.isinf(expression[0]) or expression[self.first_maximum :].any():
            return bool(expression[0] == np.inf)
        slopes = expression[1 : self.first_maximum]
        ends = np.where(slopes > 0, self.low, np.where(slopes < 0, self.high, 0))
        return bool(expression[0] + slopes @ ends >= -CANCELLED * abs(expression[0]))

    def maximum(self, pieces: Sequence[np.ndarray], origin: str) -> np.ndarray:
        """Two pieces with an affine difference become `one + c · relu(d)`, with d in a normal form.

        So `relu(x)`, `relu(-x)` and `abs(x)` share one term, and only the sum of their bends must be convex.
        """
        pieces = [widened(each, self.width) for each in pieces]
        if len(pieces) == 1:
            return pieces[0]
        if len(pieces) == 2:
            first, second = pieces
            difference = added(first, -second)
            if np.array_equal(first, second) or self._is_never_negative(difference):
                return first
            if self._is_never_negative(-difference):
                return second
            if not difference[self.first_maximum :].any():
                slopes = difference[1:]
                size = np.abs(slopes).max() * np.sign(slopes[slopes != 0][0])
                bend = self._term(np.stack([difference / size, 0 * difference]), origin)
                return added(second if size > 0 else first, abs(size) * bend)
        stacked = np.stack([each for each in pieces if each[0] > -np.inf])
        size = np.abs(stacked[:, 1:]).max()
        return size * self._term(stacked / size, origin) if size else stacked.max(axis=0)

    def _term(self, pieces: np.ndarray, origin: str) -> np.ndarray:
        used = 1 + int(pieces.nonzero()[1].max())
        key = str(pieces.shape[0]).encode() + (pieces[:, :used].round(11) + 0.0).tobytes()
        if key not in self._numbers:
            self._numbers[key] = self.width
            self.maxima.append(Maximum(pieces, origin))
        return np.eye(1, self.width, self._numbers[key])[0]

    def fault(self, expression: np.ndarray) -> str | None:
        """The origin of a maximum that keeps it from being proved convex; None if it is convex.

        A maximum of convex pieces is convex, and so is a sum of those with weights >= 0.
        """
        rows = np.vstack([widened(expression, self.width), self.definitions(expression[None])[0]])
        is_subtracted = (rows[:, self.first_maximum :] < 0).any(axis=0)
        return self.maxima[is_subtracted.argmax()].origin if is_subtracted.any() else None

    def used_by(self, expressions: np.ndarray) -> np.ndarray:
        """Bool `[terms]`: those that any of the expressions depends on, also through a maximum."""
        used = np.asarray(widened(expressions, self.width).any(axis=0))
        for number, pieces in reversed(self._numbered()):
            if used[number]:
                used[: pieces.shape[1]] |= pieces.any(axis=0)
        return used

    def _needed(self, expressions: np.ndarray) -> list[tuple[int, np.ndarray]]:
        used = self.used_by(expressions)
        return [(number, pieces) for number, pieces in self._numbered() if used[number]]

    def values(self, variables: np.ndarray) -> np.ndarray:
        """Of all terms, `[batch, terms]`."""
        values = np.ones((len(variables), self.width))
        values[:, 1 : self.first_maximum] = variables
        for number, pieces in self._numbered():
            values[:, number] = (values[:, : pieces.shape[1]] @ pieces.T).max(axis=1)
        return values

    def active_piece(self, expression: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The affine function that equals the expression around one point, on `[1, variables]`."""
        values, piece = self.values(variables[None])[0], widened(expression, self.width)
        for number, pieces in reversed(self._numbered()):
            piece[: pieces.shape[1]] += piece[number] * pieces[(pieces @ values[: pieces.shape[1]]).argmax()]
        return piece[: self.first_maximum]

    def slopes(self, expressions: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest slope of each along each direction, anywhere: `[directions, expressions]`."""
        low = np.zeros((len(directions), self.width))
        low[:, 1 : 1 + directions.shape[1]] = directions
        high = low.copy()

        def ranges(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rising, falling, used = rows.clip(min=0).T, rows.clip(max=0).T, slice(rows.shape[1])
            least = added(low[:, used] @ rising, high[:, used] @ falling)
            return least, added(high[:, used] @ rising, low[:, used] @ falling)

        for number, pieces in self._numbered():
            least, greatest = ranges(pieces)
            low[:, number], high[:, number] = least.min(axis=1), greatest.max(axis=1)
        return ranges(expressions)

    def definitions(self, expressions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the maxima that they need: each piece `[pieces, terms]`, and the number of its maximum."""
        needed = self._needed(expressions)
        pieces = [widened(each, self.width) for _, each in needed]
        numbers = [number for number, each in needed for _ in each]
        return np.concatenate([np.zeros((0, self.width)), *pieces]), np.array(numbers, int)
