"""The game's mathematics: its transitions, its feasible sets and its objective. Nothing else calls a `Game`."""

from .members import Method
from .objective import DiscountedReturn, LargestReward, Objective, ReachAvoid
from .problem import RUNAWAY, TAIL_SHARE, Problem, Shield

__all__ = [
    "RUNAWAY",
    "TAIL_SHARE",
    "DiscountedReturn",
    "LargestReward",
    "Method",
    "Objective",
    "Problem",
    "ReachAvoid",
    "Shield",
]
