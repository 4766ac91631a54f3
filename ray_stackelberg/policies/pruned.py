"""A deep search that follows every move of the opponent, but only the searcher's own best.

Where the critic misjudges a narrow way through, only depth finds it, and a full search of d rounds costs
`(own · opponent's)^d`. Here each choice of the searcher's starts from the move that the critic prefers. The others
are searched only if that one turns out worse than the next seemed, so the cost is near `opponent's^d`. Whatever is
played has been checked to the full depth against every reply.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.options import follower_options, leader_options, only
from ..backup.q import LearnedValue, q_table, reply_values
from ..engine import masked_apply
from ..rows import repeated
from .lookahead import LookaheadPlayer, Searched

#: A searched move stands unless another seemed better by this share of the critic's scale.
TOLERANCE = 0.02


class _Best(NamedTuple):
    gain: Tensor
    choice: Tensor


class PrunedPlayer(LookaheadPlayer):
    """For listed actions. Gains are the searcher's, so that more is better."""

    why_not_exported = "A pruned search has no fixed shape."
    is_traceable = False

    def _backup(self, depth: int, state: Tensor, round: Tensor) -> Tensor:
        """The one-round backup, moved by as much as the search moves its minimax value."""
        if depth == 1:
            return super()._backup(depth, state, round)
        table, _ = q_table(self.problem, self.critic, state, round, self.quadrature.to(state))
        if self.role == "leader":
            shallow_gains = (-table.replies()).where(table.legal, -math.inf)
            searched = -self._best(shallow_gains, partial(self._after_move, depth), state, round).gain
        else:
            count = table.legal.shape[1]
            moves = leader_options(self.problem, state, round).actions.flatten(0, 1)
            shallow_gains = table.q.where(table.allowed & table.legal[:, :, None], -math.inf).flatten(0, 1)
            rows = repeated(state, count), repeated(round, count), moves
            replies = self._best(shallow_gains, partial(self._after_reply, depth), *rows).gain
            searched = replies.view(-1, count).where(table.legal, math.inf).amin(dim=1)
        return table.value(self.tremble) + searched - table.value()

    def _search(self, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Tensor:
        """The first guess comes from a full search of two rounds."""
        problem, quadrature = self.problem, self.quadrature.to(state)
        future = Searched(self, 1)
        if leader_action is None:
            table, _ = q_table(problem, future, state, round, quadrature)
            shallow_gains = (-table.replies()).where(table.legal, -math.inf)
            return self.space.at(self._best(shallow_gains, partial(self._after_move, self.depth), state, round).choice)
        replies = follower_options(problem, state, round, leader_action)
        shallow_gains = reply_values(problem, future, state, round, leader_action, replies, quadrature)
        return self.space.at(
            self._best(shallow_gains, partial(self._after_reply, self.depth), state, round, leader_action).choice
        )

    def _after_move(self, depth: int, choice: Tensor, state: Tensor, round: Tensor) -> Tensor:
        future, move = Searched(self, depth - 1), only(self.space.at(choice))
        return -q_table(self.problem, future, state, round, self.quadrature.to(state), move)[0].replies()[:, 0]

    def _after_reply(self, depth: int, choice: Tensor, state: Tensor, round: Tensor, leader_action: Tensor) -> Tensor:
        future, reply = Searched(self, depth - 1), only(self.space.at(choice))
        return reply_values(self.problem, future, state, round, leader_action, reply, self.quadrature.to(state))[:, 0]

    def _best(self, shallow_gains: Tensor, deeper: Callable[..., Tensor], *rows: Tensor) -> _Best:
        """The best action by a deep search, given the `shallow_gains` `[n, count]`, -inf where they are not allowed.

        `deeper(choice, *rows)` searches one action for each row, and gives its gain.
        """
        count, first = shallow_gains.shape[1], shallow_gains.argmax(dim=1)
        gain = deeper(first, *rows)
        every = torch.arange(count, device=first.device).expand_as(shallow_gains)
        is_first = every == first[:, None]
        scale = self.critic.scale if isinstance(self.critic, LearnedValue) else 0
        doubted = ~is_first & (shallow_gains > gain[:, None] + TOLERANCE * scale)
        gains = gain[:, None].where(is_first, -math.inf).flatten()
        gains = masked_apply(doubted.flatten(), gains, deeper, every.flatten(), *rows).view(-1, count)
        return _Best(gains.amax(dim=1), gains.argmax(dim=1))
