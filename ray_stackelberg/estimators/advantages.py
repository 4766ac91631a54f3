"""Generalised advantage estimation (Schulman et al., 2016), on rows that lie game by game."""

import torch
from torch import Tensor

from .base import Total

#: Equal advantages are not blown up to a variance of 1.
SMALLEST_VARIANCE = 1e-12


def goes_on(round: Tensor, live: Tensor) -> Tensor:
    """1 where row i + 1 is the next round of the same game."""
    return (round.roll(-1) > 0) * live.roll(-1)


def advantages(
    reward: Tensor, value: Tensor, goes_on: Tensor, discount: float, gae_lambda: float, longest: int | None = None
) -> Tensor:
    """`A_t = Σ_k (γλ)^k δ_{t+k}` with `δ_t = r_t + γV_{t+1} - V_t`; λ = 1 gives `return - V`. All are `[rows]`.

    Each step doubles the rounds that are summed, up to those of the `longest` game, so there is no loop over rounds.
    """
    total = reward + discount * goes_on * value.roll(-1) - value
    carry = goes_on * (discount * gae_lambda)
    for power in range(((longest or len(total)) - 1).bit_length()):
        total = total.addcmul(carry, total.roll(-(2**power)))
        carry = carry * carry.roll(-(2**power))
    return total


def standardise(values: Tensor, weights: Tensor, total: Total) -> Tensor:
    """Zero mean and unit variance over the rows of weight 1, on all learners together.

    The sums are in float64: in float32, a mean that is large against the deviation would cancel the variance.
    """
    wide, weights = values.double(), weights.double()
    weighted = wide * weights
    sums = total(torch.stack([weights.sum(), weighted.sum(), weighted.dot(wide)]))
    mean, square = sums[1:] / sums[0].clamp(min=1)
    return ((wide - mean) * (square - mean * mean).clamp(min=SMALLEST_VARIANCE).rsqrt()).to(values.dtype)
