"""What the leader minimises and the follower maximises, as a function of a game's rewards."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..rows import Round


class Rows(Protocol):
    """Of a `Rollout`."""

    @property
    def game(self) -> Tensor: ...
    @property
    def round(self) -> Tensor: ...
    @property
    def outcome(self) -> Tensor: ...
    @property
    def shortfall(self) -> Tensor | None: ...


class Objective(ABC):
    """Every backup, search and match takes its arithmetic from here."""

    #: The value of what follows a game's end.
    after_end: float = 0.0
    #: Whether a return is a weighted sum of rewards. Control variates and policy gradients need that.
    is_sum: bool = True

    @abstractmethod
    def backup(self, reward: Tensor, next_value: Tensor) -> Tensor:
        """The return from a round on, given its reward and the return from the next round on."""

    def shortfall(self, state: Tensor, round: Round) -> Tensor | None:
        """Where the leader may stop at a state: what that is worth, `[batch]`. None where it may not."""
        return None

    def onward(self, value: Tensor, shortfall: Tensor | None) -> Tensor:
        """The `next_value` of a backup, given the `value` of playing on from its next state, and that of stopping."""
        return value

    def begin(self, count: int) -> Tensor:
        """What `extend` keeps of each game, before its first round."""
        return torch.full((count,), self.after_end)

    @abstractmethod
    def extend(self, so_far: Tensor, reward: Tensor, round: int, next_state: Tensor) -> Tensor:
        """The same after a round."""

    def total(self, so_far: Tensor, round: int, later: Tensor | None = None) -> Tensor:
        """The return of games that end before a round; or with `later`, that go on from it at that value."""
        return so_far if later is None else self.extend(so_far, later, round, later)

    @abstractmethod
    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        """The most that each row's reward counts in its game's return, in float64."""

    @abstractmethod
    def returns(self, reward: Tensor, rows: Rows, games: int) -> Tensor:
        """The return of each game, `[games]`, from a `reward` for each of the rows."""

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

    def extend(self, so_far: Tensor, reward: Tensor, round: int, next_state: Tensor) -> Tensor:
        return so_far + self.discount**round * reward

    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        return self.discount ** round.double()

    def returns(self, reward: Tensor, rows: Rows, games: int) -> Tensor:
        discounted = self.discount ** rows.round.to(reward.dtype) * reward
        return reward.new_zeros(games).index_add_(0, rows.game, discounted)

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

    def returns(self, reward: Tensor, rows: Rows, games: int) -> Tensor:
        weighted = self.weights(rows.game, rows.round, rows.outcome) * reward
        return weighted.new_zeros(games).index_add_(0, rows.game, weighted).to(reward.dtype)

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

    def extend(self, so_far: Tensor, reward: Tensor, round: int, next_state: Tensor) -> Tensor:
        return torch.maximum(so_far, reward)

    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        return torch.ones_like(round, dtype=torch.float64)

    def returns(self, reward: Tensor, rows: Rows, games: int) -> Tensor:
        return reward.new_full((games,), self.after_end).scatter_reduce(0, rows.game, reward, "amax")

    def unit_returns(self, horizon: int) -> Tensor:
        return torch.ones(horizon + 1, dtype=torch.float64)


@dataclass(frozen=True)
class ReachAvoid(Objective):
    """`min_τ max(-g(s_τ), max_{t <= τ} r_t)`, with g the `target` margin and r minus the safety margin.

    It is at most 0 just where the leader reaches the target in safety (Fisac et al., HSCC 2015). Every negative term
    counts `win_discount` times as much for each round until then. That changes no sign, and makes the leader prompt.
    """

    target: Callable[[Tensor, Round], Tensor]
    win_discount: float = 1.0

    after_end = 1e30
    is_sum = False

    def _late(self, value: Tensor, rounds: Round) -> Tensor:
        return value.maximum(self.win_discount**rounds * value.clamp(max=0))

    def shortfall(self, state: Tensor, round: Round) -> Tensor:
        return -self.target(state, round)

    def onward(self, value: Tensor, shortfall: Tensor | None) -> Tensor:
        assert shortfall is not None
        return self._late(value, 1).minimum(shortfall)

    def backup(self, reward: Tensor, next_value: Tensor) -> Tensor:
        return torch.maximum(reward, next_value)

    def begin(self, count: int) -> Tensor:
        """The largest reward so far, and the return of the best round to stop in."""
        return torch.tensor([-self.after_end, self.after_end]).repeat(count, 1)

    def extend(self, so_far: Tensor, reward: Tensor, round: int, next_state: Tensor) -> Tensor:
        largest = so_far[:, 0].maximum(self._late(reward, round))
        stopping = largest.maximum(self._late(self.shortfall(next_state, round + 1), round))
        return torch.stack([largest, so_far[:, 1].minimum(stopping)], dim=1)

    def total(self, so_far: Tensor, round: int, later: Tensor | None = None) -> Tensor:
        return so_far[:, 1] if later is None else so_far[:, 1].minimum(so_far[:, 0].maximum(self._late(later, round)))

    def weights(self, game: Tensor, round: Tensor, outcome: Tensor) -> Tensor:
        return torch.ones_like(round, dtype=torch.float64)

    def returns(self, reward: Tensor, rows: Rows, games: int) -> Tensor:
        assert rows.shortfall is not None
        blank = reward.new_full((games, int(rows.round.max()) + 1), self.after_end)
        rewards, shortfalls = (
            blank.index_put((rows.game, rows.round), self._late(each.nan_to_num(self.after_end), rows.round).to(blank))
            for each in (reward, rows.shortfall)
        )
        return rewards.cummax(dim=1).values.maximum(shortfalls).amin(dim=1)

    def unit_returns(self, horizon: int) -> Tensor:
        return torch.ones(horizon + 1, dtype=torch.float64)
