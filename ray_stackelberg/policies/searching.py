"""A player that takes the best of some candidate actions by one backup, whatever proposes them."""

from collections.abc import Callable, Mapping

from torch import Tensor

from ..backup.options import Options, follower_options, leader_options
from ..backup.q import Replier, Value, q_table, reply_values
from ..backup.quadrature import Quadrature
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import Role
from ..problem import Problem
from ..rows import Round, picked
from ..spaces import ActionSpace
from .batching import SearchInBatches
from .players import Move, Player

#: Real-valued candidates `[n, count, size]` for `(state, leader_action or None, round)`.
Proposer = Callable[[Tensor, Tensor | None, Tensor], Tensor]
#: Transitions at once, which bounds the memory of a large batch.
TRANSITIONS_AT_ONCE = 1 << 17


def replier_of(problem: Problem, space: ActionSpace, propose: Proposer) -> Replier:
    """The follower's discrete actions under their mask, or the proposed ones made feasible."""
    projection = FeasibleSet.of(problem, space)

    def replies(state: Tensor, leader_action: Tensor, round: Tensor) -> Options:
        candidates = None if problem.is_masked("follower") else propose(state, leader_action, round)
        return follower_options(problem, state, round, leader_action, candidates, projection)

    return replies


class SearchingPlayer(Player):
    """`leaves` is about how many transitions one of its moves takes. A leader expects the best of the proposed replies.

    A follower then tries each of `refinements` `[count, size]` in turn, as steps from its best action so far.
    """

    depth = 1

    def __init__(
        self,
        problem: Problem,
        role: Role,
        value: Value,
        quadrature: Quadrature,
        spaces: Mapping[Role, ActionSpace],
        proposers: Mapping[Role, Proposer],
        leaves: int,
        refinements: tuple[Tensor, ...] = (),
    ) -> None:
        super().__init__(problem, role)
        self.value, self.quadrature, self.leaves, self.refinements = value, quadrature, leaves, refinements
        self.space, self.propose = spaces[role], proposers[role]
        self.replier = replier_of(problem, spaces["follower"], proposers["follower"])
        self.projection = FeasibleSet.of(problem, spaces["follower"])
        self.leader_projection = LeaderProjection.of(problem, spaces["leader"])
        self.search = SearchInBatches(problem, self._search, TRANSITIONS_AT_ONCE // leaves)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.search(state, round, leader_action))

    def _search(self, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Tensor:
        problem, quadrature = self.problem, self.quadrature.to(state)
        if leader_action is None:
            candidates = None if problem.is_masked("leader") else self.propose(state, None, round)
            moves = leader_options(problem, state, round, candidates, self.leader_projection)
            table, _ = q_table(problem, self.value, state, round, quadrature, moves, self.replier)
            return picked(moves.actions, table.choice())

        def best_of(replies: Options) -> Tensor:
            q = reply_values(problem, self.value, state, round, leader_action, replies, quadrature)
            return picked(replies.actions, q.argmax(dim=1))

        best = best_of(self.replier(state, leader_action, round))
        for steps in self.refinements:
            nearby = self.space.project(best[:, None] + steps.to(best))
            best = best_of(follower_options(problem, state, round, leader_action, nearby, self.projection))
        return best
