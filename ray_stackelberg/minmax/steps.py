"""Step-size rules, and the average that the convergence theorems speak of."""

import math
from typing import Literal

from torch import Tensor

Decay = Literal["constant", "sqrt", "inverse", "linear"]
LINEAR_FLOOR = 0.01


def step_size(initial: float, decay: Decay, iteration: float, timescale: float = 1.0) -> float:
    """η(t), with u = t / timescale: η, η / sqrt(1 + u), η / (1 + u), or η max(1 - u, 0.01).

    `inverse` with η = 2/μ is the rule for a μ-strongly convex leader.
    """
    elapsed = iteration / timescale
    if decay == "sqrt":
        return initial / math.sqrt(1 + elapsed)
    if decay == "inverse":
        return initial / (1 + elapsed)
    if decay == "linear":
        return initial * max(1 - elapsed, LINEAR_FLOOR)
    return initial


def fold_into_average(average: Tensor, total_weight: float, point: Tensor, weight: float) -> float:
    """Update `Σ η_t x_t / Σ η_t` in place with one more point. Returns the new `Σ η_t`."""
    average.lerp_(point, weight / (total_weight + weight))
    return total_weight + weight
