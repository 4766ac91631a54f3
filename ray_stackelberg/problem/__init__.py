"""The game's mathematics: its transitions, its feasible sets and its objective. Nothing else calls a `Game`."""

from .objective import DiscountedReturn, Objective
from .problem import PER_ROUND_METHODS, Method, Problem

__all__ = ["PER_ROUND_METHODS", "DiscountedReturn", "Method", "Objective", "Problem"]
