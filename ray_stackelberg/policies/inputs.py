"""From an observation and the round to a network's input."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from ..rows import Round, rounds_of
from ..spaces import Units
from ..spaces.base import beside

CLOCK_FEATURES, CALENDAR_FEATURES = 3, 32
#: Two of the clock's fade by these factors with each round further from the end: over about six rounds, and over one.
SLOW_FADING, FAST_FADING = 0.85, 0.4


class InputTransform(ABC):
    """`[batch, size] -> [batch, any]`. Statistics are views of a saved vector, so checkpoints and exports hold them."""

    @abstractmethod
    def __call__(self, values: Tensor, round: Round) -> Tensor: ...


class Standardise(InputTransform):
    def __init__(self, units: Units) -> None:
        self.units = units

    def __call__(self, values: Tensor, round: Round) -> Tensor:
        return (values - self.units.centre) / self.units.scale


class Whiten(InputTransform):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def __call__(self, values: Tensor, round: Round) -> Tensor:
        return values @ self.matrix


@cache
@torch.inference_mode(False)
def _clock_table(horizon: int) -> Tensor:
    """Shared, so that an accelerator gets one copy."""
    left = torch.arange(horizon, 0, -1.0)
    return torch.stack([2 * left / horizon - 1, 2 * SLOW_FADING ** (left - 1), 2 * FAST_FADING ** (left - 1)], dim=1)


class Clock(InputTransform):
    """Appends the share of the rounds that is left, and two numbers that grow as the last round nears.

    With `gains`, also each input times each of those, so that an affine policy can differ from round to round.
    """

    def __init__(self, horizon: int, gains: bool = False) -> None:
        self.table, self.gains = _clock_table(horizon), gains

    def __call__(self, values: Tensor, round: Round) -> Tensor:
        table, last = beside(self.table, values), self.table.shape[0] - 1
        if isinstance(round, Tensor):
            clock = table.index_select(0, round.clamp(0, last))
        else:
            clock = table[min(round, last)].expand(values.shape[0], -1)
        products = [values * (clock[:, at, None] / 2) for at in range(1, CLOCK_FEATURES)] if self.gains else []
        return torch.cat([values, *products, clock], dim=1)


class Calendar(InputTransform):
    """Appends a number for each round, which is 1 in that round and 0 in the others. In a long game, each number
    rises and falls over several rounds. The clock alone is too smooth for a table of prices.
    """

    def __init__(self, horizon: int) -> None:
        self.table = _calendar_table(horizon)

    def __call__(self, values: Tensor, round: Round) -> Tensor:
        rounds = rounds_of(round, values).clamp(0, len(self.table) - 1)
        return torch.cat([values, beside(self.table, values).index_select(0, rounds)], dim=1)


@cache
@torch.inference_mode(False)
def _calendar_table(horizon: int) -> Tensor:
    count = min(horizon, CALENDAR_FEATURES)
    return (1 - (torch.linspace(0, count - 1, horizon)[:, None] - torch.arange(count)).abs()).clamp(min=0)


class Chain(InputTransform):
    def __init__(self, transforms: Sequence[InputTransform] = ()) -> None:
        self.transforms = transforms

    def __call__(self, values: Tensor, round: Round) -> Tensor:
        for transform in self.transforms:
            values = transform(values, round)
        return values
