"""What playing a batch of games gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engine import is_tracing
from ..game import Role
from ..policies.players import Move
from ..problem import Objective


class Rollout(NamedTuple):
    """A row for each round of each game.

    | field | shape | |
    | --- | --- | --- |
    | `game`, `round` | int64 `[rows]` | which game of the batch, and which of its rounds from 0 |
    | `state` | `[rows, size]` | before the round |
    | `reward` | `[rows]` | the follower's |
    | `outcome` | int64 `[rows]` | 0 unless the round ended the game |
    | `live` | `[rows]` | 1, or with static shapes 0 for a row of a game that had ended |
    | `leader`, `follower` | `Move` | each field has a row for each row here |
    | `shortfall` | `[rows]` | minus the target margin after the round, in the game of a target |
    """

    game: Tensor
    round: Tensor
    state: Tensor
    reward: Tensor
    outcome: Tensor
    live: Tensor
    leader: Move
    follower: Move
    shortfall: Tensor | None = None

    def moves(self, role: Role) -> Move:
        return self.leader if role == "leader" else self.follower

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Rollout":
        return _by_column(function, self)

    def worse_margins(self) -> Tensor:
        """In the game of the margins: minus the smaller of the two after each round."""
        return self.reward if self.shortfall is None else self.reward.maximum(self.shortfall)

    def game_by_game(self, games: int) -> "Rollout":
        """With each game's rounds together and in order. In plain torch on the CPU, only `live` rows are kept."""
        if is_tracing():  # Every game has a row in every round.
            return self.mapped(lambda column: column.unflatten(0, (-1, games)).transpose(0, 1).flatten(0, 1))
        order = self.game.argsort(stable=True)
        order = order[self.live[order] > 0] if order.is_cpu else order
        return self.mapped(lambda column: column.index_select(0, order))

    def discounts(self, discount: float) -> Tensor:
        """γ^t for each row, and 0 for rows of finished games."""
        return self.live * discount ** self.round.to(self.live.dtype)

    def sum_by_game(self, values: Tensor, games: int) -> Tensor:
        return values.new_zeros(games).index_add_(0, self.game, values)

    def returns(self, objective: Objective, games: int) -> Tensor:
        """Of each game, `[games]`."""
        return objective.returns(self.reward, self, games)


def joined(parts: list[Rollout]) -> Rollout:
    return _by_column(lambda *columns: torch.cat(columns), *parts)


def _by_column(function: Callable[..., Tensor], *parts: Any) -> Any:
    if isinstance(parts[0], tuple):
        return type(parts[0])(*(_by_column(function, *fields) for fields in zip(*parts, strict=True)))
    return None if parts[0] is None else function(*parts)
