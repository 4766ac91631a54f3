"""Backward induction: the one pass over a game's rounds, for listed states and for grids alike."""

from collections.abc import Callable, Iterator
from typing import TypeVar

#: One round's value function, in whatever form its caller holds it, and the play that attains it.
Values = TypeVar("Values")
Play = TypeVar("Play")


def backward_induction(
    horizon: int, after_last: Values, backup: Callable[[int, Values], tuple[Values, Play]]
) -> Iterator[tuple[Values, Play]]:
    """`V_t, π_t = backup(t, V_{t+1})`, from the last round to the first. A caller keeps only what it needs."""
    values = after_last
    for round in reversed(range(horizon)):
        values, play = backup(round, values)
        yield values, play
