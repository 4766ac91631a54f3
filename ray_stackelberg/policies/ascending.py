"""A follower that improves on its policy by ascent on the critic."""

import torch
from torch import Tensor

from ..backup.ascent import ReplySearch, Situation
from ..backup.quadrature import Quadrature
from ..rows import Round
from .batching import SearchInBatches
from .players import Move, NetworkPlayer, Player

#: Values of Q at once, which bounds the memory of a large batch.
VALUES_AT_ONCE = 1 << 16


class AscendingFollower(Player):
    depth = 1
    why_not_exported = "Its search follows gradients."

    def __init__(self, policy: NetworkPlayer, search: ReplySearch, quadrature: Quadrature) -> None:
        super().__init__(policy.problem, "follower")
        self.policy = policy
        self.space = policy.space
        self.search = search
        self.quadrature = quadrature
        self.projection = search.feasible if search.feasible.is_constrained else None
        self.leaves = search.cost * len(quadrature.weights)
        self.reply = SearchInBatches(self.problem, self._reply, VALUES_AT_ONCE // self.leaves)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        action = self.reply(state, round, leader_action)
        if torch.is_grad_enabled():  # The policy's slope stands for the search's.
            own = self.policy.act(state, leader_action, round)
            action = action + (own - own.detach())
        return Move(action)

    def _reply(self, state: Tensor, round: Tensor, leader_action: Tensor) -> Tensor:
        own = self.policy.output(state, leader_action, round)
        start = self.search.feasible.project_point(state, round, leader_action, own).action
        return self.search.best(Situation(state, round, leader_action, self.quadrature.to(state)), start).action
