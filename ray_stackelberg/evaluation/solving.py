"""`ray-stackelberg solve`: a game's value with no training."""

from typing import Any

from ..errors import InputError
from ..game import Game
from ..rollouts.examples import trace_if_declared
from .exact import FiniteGame, TooLarge, exact_value, is_finite
from .grid import MAX_DIMENSIONS, GridSolution, suits_grid


def game_value(game: Game) -> dict[str, Any]:
    """`value`, the mean over the starts; its `error`; and the `method`, `exact` or `grid`."""
    trace_if_declared(game)
    try:
        if is_finite(game):
            return {"value": float(exact_value(FiniteGame(game)).mean()), "error": 0.0, "method": "exact"}
    except TooLarge:
        if not suits_grid(game):
            raise
    if not suits_grid(game) or game.simultaneous:
        raise InputError(
            f"{type(game).__name__} cannot be solved outright. That needs a Game with no chance but its `noise`, and "
            f"either `finite_starts`, or moves in turn with at most {MAX_DIMENSIONS} state and 6 action dimensions. "
            "Train it, and `evaluate` bounds its gap."
        )
    solution = GridSolution(game)
    return {"value": solution.value, "error": solution.error, "method": "grid"}
