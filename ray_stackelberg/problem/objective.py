"""What the leader minimises and the follower maximises, as a function of a game's rewards."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


class Objective(ABC):
    """Every backup, search and match takes its arithmetic from here."""

    #: The value of what follows a game's end.
    after_end: float = 0.0

    @abstractmethod
    def backup(self, reward: Tensor, next_value: Tensor) -> Tensor:
        """The return from a round on, given its reward and the return from the next round on."""

    @abstractmethod
    def extend(self, so_far: Tensor, reward: Tensor, round: int) -> Tensor:
        """The return up to and including a round, given the return before it. That starts as `after_end`."""

    @abstractmethod
    def returns(self, reward: Tensor, game: Tensor, round: Tensor, games: int) -> Tensor:
        """The return of each game, `[games]`, from the reward, the game's number and the round of each row."""

    @abstractmethod
    def unit_returns(self, horizon: int) -> Tensor:
        """The return from each round on if every reward is 1, float64 `[horizon + 1]`."""


@dataclass(frozen=True)
class DiscountedReturn(Objective):
    """`Σ_t γ^t r_t`."""

    discount: float

    def backup(self, reward: Tensor, next_value: Tensor) -> Tensor:
        """`r + γV(s')`."""
        return reward.add(next_value, alpha=self.discount)

    def extend(self, so_far: Tensor, reward: Tensor, round: int) -> Tensor:
        return so_far + self.discount**round * reward

    def returns(self, reward: Tensor, game: Tensor, round: Tensor, games: int) -> Tensor:
        discounted = self.discount ** round.to(reward.dtype) * reward
        return reward.new_zeros(games).index_add_(0, game, discounted)

    def unit_returns(self, horizon: int) -> Tensor:
        discounts = self.discount ** torch.arange(horizon, dtype=torch.float64)
        return torch.cat([discounts.cumsum(0).flip(0), torch.zeros(1)])
