"""What the leader minimises and the follower maximises, as a function of a game's rewards."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


class Objective(ABC):
    """Every backup, search and match takes its arithmetic from here."""

    #: The value of what follows a game's end.
    after_end: float = 0.0
    #: Whether a return is a weighted sum of rewards. Control variates and policy gradients need that.
    is_sum: bool = True

    @abstractmethod
    def backup(self, reward: Tensor, next_value: Tensor) -> Tensor:
        """The return from a round on, given its reward and the return from the next round on."""

    @abstractmethod
    def extend(self, so_far: Tensor, reward: Tensor, round: int) -> Tensor:
        """The return up to and including a round, given the return before it. That starts as `after_end`."""

    @abstractmethod
    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        """The most that each row's reward counts in its game's return, in float64."""

    @abstractmethod
    def returns(self, reward: Tensor, game: Tensor, round: Tensor, outcome: Tensor, games: int) -> Tensor:
        """The return of each game, `[games]`, from each row's reward, its game's number, its round and its outcome."""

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

    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        return self.discount ** round.double()

    def returns(self, reward: Tensor, game: Tensor, round: Tensor, outcome: Tensor, games: int) -> Tensor:
        discounted = self.discount ** round.to(reward.dtype) * reward
        return reward.new_zeros(games).index_add_(0, game, discounted)

    def unit_returns(self, horizon: int) -> Tensor:
        discounts = self.discount ** torch.arange(horizon, dtype=torch.float64)
        return torch.cat([discounts.cumsum(0).flip(0), torch.zeros(1)])


@dataclass(frozen=True)
class EndlessReturn(DiscountedReturn):
    """`Σ_t γ^t r_t` over all rounds to come. `rounds` is `Σ_t γ^t`, or for γ = 1 a bound on a game's length.

    Play stops after some T rounds. A game that is still going is then taken to go on at the mean reward of its second
    half, which is right once play is stationary. `evaluation/endless_play.py` plays until it is.
    """

    rounds: float

    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        weights, played = super().weights(game, round, outcome), int(round.max()) + 1
        if self.discount == 1:
            return weights
        has_ended = torch.zeros(int(game.max()) + 1, dtype=torch.bool).index_fill_(0, game[outcome != 0], True)
        stands_for_tail = (round >= played // 2) & ~has_ended[game]
        return weights + stands_for_tail * (self.discount**played * self.rounds / (played - played // 2))

    def returns(self, reward: Tensor, game: Tensor, round: Tensor, outcome: Tensor, games: int) -> Tensor:
        weighted = self.weights(game, round, outcome) * reward
        return weighted.new_zeros(games).index_add_(0, game, weighted).to(reward.dtype)

    def unit_returns(self, horizon: int) -> Tensor:
        return torch.full((horizon + 1,), self.rounds, dtype=torch.float64)


@dataclass(frozen=True)
class LargestReward(Objective):
    """`max_t r_t`. With minus the safety margin as the reward, the leader maximises the least margin.

    In a backup, a positive reward that lies ahead counts `loss_discount` times as much for each round until then.
    """

    loss_discount: float = 1.0

    after_end = -1e30
    is_sum = False

    def backup(self, reward: Tensor, next_value: Tensor) -> Tensor:
        if self.loss_discount < 1:
            next_value = next_value.minimum(self.loss_discount * next_value)
        return torch.maximum(reward, next_value)

    def extend(self, so_far: Tensor, reward: Tensor, round: int) -> Tensor:
        return torch.maximum(so_far, reward)

    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        return torch.ones_like(round, dtype=torch.float64)

    def returns(self, reward: Tensor, game: Tensor, round: Tensor, outcome: Tensor, games: int) -> Tensor:
        return reward.new_full((games,), self.after_end).scatter_reduce(0, game, reward, "amax")

    def unit_returns(self, horizon: int) -> Tensor:
        return torch.ones(horizon + 1, dtype=torch.float64)
