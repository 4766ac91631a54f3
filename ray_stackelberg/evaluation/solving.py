"""`ray-stackelberg solve`: a game's value with no training."""

from typing import Any

from ..config.sections import DEFAULT_TOLERANCE
from ..errors import InputError
from ..problem import Problem
from ..rollouts.examples import trace_if_declared
from .exact import FiniteGame, TooLarge, exact_value, is_finite
from .grid.solution import MAX_ACTION_DIMENSIONS, MAX_DIMENSIONS, GridSolution, suits_grid

#: The value is all that is asked for, so the grid is refined until its error is this small a share of the tolerance.
ERROR_SHARE = 0.1


def game_value(problem: Problem, tolerance: float = DEFAULT_TOLERANCE) -> dict[str, Any]:
    """`value`, the mean over the starts; its `error`; and the `method`, `exact` or `grid`."""
    trace_if_declared(problem)
    name, instead = problem.name, "Train it, and `evaluate` bounds its gap."
    try:
        if is_finite(problem):
            return {"value": float(exact_value(FiniteGame(problem)).mean()), "error": 0.0, "method": "exact"}
    except TooLarge:
        if not suits_grid(problem):
            raise
    if not suits_grid(problem) or problem.simultaneous:
        raise InputError(
            f"{name} cannot be solved outright. That needs a Game with no chance but its `noise`, and either "
            f"`finite_starts`, or moves in turn with at most {MAX_DIMENSIONS} state and {MAX_ACTION_DIMENSIONS} action "
            f"dimensions. {instead}"
        )
    solution = GridSolution(problem, target=ERROR_SHARE * tolerance)
    if solution.why_no_value:
        raise InputError(f"{name} has no value on a grid. {solution.why_no_value} {instead}")
    return {"value": solution.value, "error": solution.error, "method": "grid"}
