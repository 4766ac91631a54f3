"""What playing a batch of games gives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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
    """

    game: Tensor
    round: Tensor
    state: Tensor
    reward: Tensor
    outcome: Tensor
    live: Tensor
    leader: Move
    follower: Move

    def moves(self, role: Role) -> Move:
        return self.leader if role == "leader" else self.follower

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Rollout":
        moves = (Move._make(None if part is None else function(part) for part in move) for move in self[-2:])
        return Rollout._make([*map(function, self[:-2]), *moves])

    def game_by_game(self) -> "Rollout":
        """With each game's rounds together and in order. On the CPU, rows that are not `live` are dropped."""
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
        return objective.returns(self.reward, self.game, self.round, self.outcome, games)


def joined(parts: list[Rollout]) -> Rollout:
    def join(columns: tuple[Tensor | None, ...]) -> Tensor | None:
        return None if columns[0] is None else torch.cat(columns)  # type: ignore[arg-type]

    fields = list(zip(*parts, strict=True))
    moves = (Move._make(map(join, zip(*each, strict=True))) for each in fields[-2:])
    return Rollout._make([*map(join, fields[:-2]), *moves])
