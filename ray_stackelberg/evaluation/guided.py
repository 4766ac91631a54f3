"""A reply that looks one round ahead, with some estimate of what follows."""

import math

import torch
from torch import Tensor

from ..backup.options import Options, follower_options, leader_options, only
from ..backup.q import Value, q_table, reply_values
from ..backup.quadrature import Quadrature
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import other
from ..policies.players import Move, Player
from ..problem import Problem
from ..rows import Round, picked, rounds_of
from ..spaces import ActionSpace
from ..spaces.continuous import cube

ROWS_AT_ONCE = 1 << 17


class GuidedReply(Player):
    """Against a deterministic `opponent`, tries about `count` actions across `space` and the action of `partner`,
    and then looks more closely around the best, `closer` times.
    """

    def __init__(
        self,
        problem: Problem,
        opponent: Player,
        partner: Player | None,
        space: ActionSpace,
        value: Value,
        quadrature: Quadrature,
        count: int,
        closer: int = 1,
    ) -> None:
        super().__init__(problem, other(opponent.role))
        self.opponent, self.partner, self.space, self.value, self.quadrature = (
            opponent,
            partner,
            space,
            value,
            quadrature,
        )
        self.spanning, self.closer = space.spanning(count), closer if space.dimensions else 0
        if self.role == "follower" and problem.needs_projection:
            self.projection = FeasibleSet(problem, space)
        if self.role == "leader":
            self.leader_projection = LeaderProjection.of(problem, space)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.best(state, leader_action, rounds_of(round, state))[0])

    @torch.no_grad()
    def best(self, state: Tensor, leader_action: Tensor | None, round: Tensor) -> tuple[Tensor, Tensor]:
        """The best action found, and its `E[r + γ value]`."""
        most = max(1, ROWS_AT_ONCE // (len(self.spanning) * len(self.quadrature.weights)))
        if len(state) > most:
            firsts = [None] * len(state) if leader_action is None else leader_action.split(most)
            found = [self.best(*share) for share in zip(state.split(most), firsts, round.split(most), strict=False)]
            return torch.cat([each[0] for each in found]), torch.cat([each[1] for each in found])
        candidates = self.spanning.expand(len(state), *self.spanning.shape)
        if self.partner is not None and self.space.dimensions:
            candidates = torch.cat([self.partner.act(state, leader_action, round)[:, None], candidates], dim=1)
        action, q = self._best_of(state, leader_action, round, candidates)
        size = self.space.outputs
        step = (
            (1 if self.space.is_bounded else 3) * self.space.units.scale / max(1, len(self.spanning) ** (1 / size) - 1)
        )
        for _ in range(self.closer):
            around = cube(size, 4 if size == 1 else 8)
            closer, gain = self._best_of(
                state, leader_action, round, self.space.project(action[:, None] + step * around)
            )
            better = gain > q if self.role == "follower" else gain < q
            action, q, step = (
                closer.where(better[:, None], action),
                gain.where(better, q),
                step / (3 + (size == 1)),
            )
        return action, q

    def _best_of(self, state: Tensor, first: Tensor | None, round: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        problem = self.problem
        if first is None:

            def answer(state: Tensor, first: Tensor, round: Tensor) -> Options:
                return only(self.opponent.act(state, first, round))

            options = leader_options(problem, state, round, candidates, self.leader_projection)
            table, _ = q_table(problem, self.value, state, round, self.quadrature, options, answer)
            q = table.replies().nan_to_num(math.inf).where(table.legal, math.inf)
            best = q.argmin(dim=1)
        else:
            options = follower_options(problem, state, round, first, candidates, self.projection)
            q = reply_values(problem, self.value, state, round, first, options, self.quadrature).nan_to_num(-math.inf)
            best = q.argmax(dim=1)
        return picked(options.actions, best), picked(q, best)
