"""A reply that looks one round ahead, with some estimate of what follows."""

import math

import torch
from torch import Tensor

from ..game import Game, other
from ..policies.backup import (
    Chance,
    Options,
    Value,
    follower_options,
    leader_options,
    only,
    payoff_table,
    reply_values,
)
from ..policies.feasibility import Projection, picked
from ..policies.inputs import Round
from ..policies.lookahead import rounds_of
from ..policies.players import Move, Player
from ..spaces import ActionSpace
from ..spaces.continuous import cube

ROWS_AT_ONCE = 1 << 17


class GuidedReply(Player):
    """Against a deterministic `opponent`, tries about `count` actions across `space` and the action of `partner`,
    and then looks more closely around the best, `closer` times.
    """

    def __init__(
        self,
        game: Game,
        opponent: Player,
        partner: Player | None,
        space: ActionSpace,
        value: Value,
        chance: Chance,
        count: int,
        closer: int = 1,
    ) -> None:
        super().__init__(game, other(opponent.role))
        self.opponent, self.partner, self.space, self.value, self.chance = opponent, partner, space, value, chance
        self.spanning, self.closer = space.spanning(count), 0 if space.choices else closer
        if self.role == "follower" and Projection.is_needed(game):
            self.projection = Projection(game, space)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.best(state, leader_action, rounds_of(round, state))[0])

    @torch.no_grad()
    def best(self, state: Tensor, leader_action: Tensor | None, round: Tensor) -> tuple[Tensor, Tensor]:
        """The best action found, and its `E[r + γ value]`."""
        most = max(1, ROWS_AT_ONCE // (len(self.spanning) * len(self.chance.weights)))
        if len(state) > most:
            firsts = [None] * len(state) if leader_action is None else leader_action.split(most)
            found = [self.best(*share) for share in zip(state.split(most), firsts, round.split(most), strict=False)]
            return torch.cat([each[0] for each in found]), torch.cat([each[1] for each in found])
        tried = self.spanning.expand(len(state), *self.spanning.shape)
        if self.partner is not None and not self.space.choices:
            tried = torch.cat([self.partner.act(state, leader_action, round)[:, None], tried], dim=1)
        action, payoff = self._best_of(state, leader_action, round, tried)
        size = self.space.outputs
        step = (
            (1 if self.space.is_bounded else 3) * self.space.units.scale / max(1, len(self.spanning) ** (1 / size) - 1)
        )
        for _ in range(self.closer):
            around = cube(size, 4 if size == 1 else 8)
            closer, gain = self._best_of(
                state, leader_action, round, self.space.project(action[:, None] + step * around)
            )
            better = gain > payoff if self.role == "follower" else gain < payoff
            action, payoff, step = (
                closer.where(better[:, None], action),
                gain.where(better, payoff),
                step / (3 + (size == 1)),
            )
        return action, payoff

    def _best_of(self, state: Tensor, first: Tensor | None, round: Tensor, tried: Tensor) -> tuple[Tensor, Tensor]:
        game = self.game
        if first is None:

            def answer(state: Tensor, first: Tensor, round: Tensor) -> Options:
                return only(self.opponent.act(state, first, round))

            options = leader_options(game, state, tried)
            table, _ = payoff_table(game, self.value, state, round, self.chance, options, answer)
            payoff = table.replies().nan_to_num(math.inf).where(table.legal, math.inf)
            best = payoff.argmin(dim=1)
        else:
            options = follower_options(game, state, first, tried, self.projection)
            payoff = reply_values(game, self.value, state, round, first, options, self.chance).nan_to_num(-math.inf)
            best = payoff.argmax(dim=1)
        return picked(options.actions, best), picked(payoff, best)
