"""Players that search with the game's own backup, with a critic at the leaves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.options import Options, follower_options, leader_options
from ..backup.q import LearnedValue, Value, horizon_of, q_table, reply_values
from ..backup.quadrature import Quadrature
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import Role
from ..problem import Problem
from ..rows import Round, picked
from ..spaces.continuous import cube
from .batching import SearchInBatches
from .players import Move, NetworkPlayer, Player

# Leaves evaluated at once, and states expanded at once, which bound the memory of a large batch.
LEAVES_AT_ONCE, STATES_AT_ONCE = 1 << 17, 4096


class _Width(NamedTuple):
    """How a real-valued action is searched. Saved runs act by these numbers, so they cannot change."""

    #: The lengths of the steps from the policy's own action, in the action's units.
    local_steps: tuple[float, ...]
    #: About how many actions are tried across the whole set.
    global_count: int


#: For an action of one entry, and for one of more. The leader weighs only the follower's extremes.
_OWN_WIDTHS = _Width((0.03, 0.1, 0.3), 7), _Width((0.1,), 16)
_OPPONENT_WIDTHS = _Width((), 2), _Width((), 8)


def axis_steps(size: int, *lengths: float) -> Tensor:
    """A step of each length each way along each axis, `[2 · size · lengths, size]`."""
    return torch.cat([torch.zeros(0, size), *(torch.eye(size) * sign * each for each in lengths for sign in (1, -1))])


@dataclass(frozen=True)
class Searched(LearnedValue):
    """A `Value`: that of a player's search of `depth` rounds."""

    player: "LookaheadPlayer"
    depth: int

    @property
    def horizon(self) -> float:
        return horizon_of(self.player.critic, self.player.problem)

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        return self.player.value(self.depth, state, round)


class LookaheadPlayer(Player):
    """Searches `depth` rounds. Listed actions are all tried. Of real-valued ones, the policy's own is tried with
    some near it and some across the set, so that a policy on the wrong side of a jump does no harm.
    """

    def __init__(
        self,
        problem: Problem,
        role: Role,
        critic: Value,
        quadrature: Quadrature,
        policies: Mapping[Role, NetworkPlayer],
        depth: int = 1,
        tremble: float = 0.0,
    ) -> None:
        super().__init__(problem, role)
        self.critic = critic
        self.quadrature = quadrature
        self.policies = policies
        self.depth = depth
        self.tremble = tremble
        self.space = policies[role].space
        self.projection = FeasibleSet.of(problem, policies["follower"].space)
        self.leader_projection = LeaderProjection.of(problem, policies["leader"].space)
        self.samples = {each: self._samples(each) for each in policies if not problem.is_masked(each)}
        pairs = self._option_count("follower") * (self._option_count("leader") if role == "leader" else 1)
        self.leaves = len(quadrature.weights) * pairs
        self.search = SearchInBatches(problem, self._search, LEAVES_AT_ONCE // self.leaves, compiles=depth <= 2)

    def _samples(self, role: Role) -> tuple[Tensor, Tensor]:
        """The local and the global samples of `ActionSpace.candidates`."""
        space, is_own = self.policies[role].space, role == self.role
        width = (_OWN_WIDTHS if is_own else _OPPONENT_WIDTHS)[space.dimensions > 1]
        local_samples = axis_steps(space.dimensions, *width.local_steps)
        if is_own and not space.is_bounded:
            return local_samples, torch.zeros(0, space.dimensions)
        return local_samples, cube(space.dimensions, width.global_count)

    def _option_count(self, role: Role) -> int:
        return 1 + sum(map(len, self.samples[role])) if role in self.samples else self.policies[role].space.choices

    def _candidates(self, role: Role, state: Tensor, leader_action: Tensor | None, round: Tensor) -> Tensor | None:
        """None where all actions are tried."""
        if role not in self.samples:
            return None
        output = self.policies[role].output(state, leader_action, round)
        samples = (each.to(output).expand(output.shape[0], -1, -1) for each in self.samples[role])
        return self.policies[role].space.candidates(output, *samples)

    def _replies(self, state: Tensor, leader_action: Tensor, round: Tensor) -> Options:
        candidates = self._candidates("follower", state, leader_action, round)
        return follower_options(self.problem, state, round, leader_action, candidates, self.projection)

    def value(self, depth: int, state: Tensor, round: Tensor) -> Tensor:
        """V by a search of `depth` rounds."""
        if depth == 0:
            return self.critic(state, round)
        if not torch.compiler.is_compiling() and len(state) > STATES_AT_ONCE:
            batches = zip(state.split(STATES_AT_ONCE), round.split(STATES_AT_ONCE), strict=True)
            return torch.cat([self.value(depth, *batch) for batch in batches])
        return self._backup(depth, state, round)

    def _backup(self, depth: int, state: Tensor, round: Tensor) -> Tensor:
        table, _ = q_table(self.problem, Searched(self, depth - 1), state, round, self.quadrature.to(state))
        return table.value(self.tremble)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        action = self.search(state, round, leader_action)
        if torch.is_grad_enabled() and action.is_floating_point():
            own = self.policies[self.role].act(state, leader_action, round)  # Its slope stands for the search's.
            action = action + (own - own.detach())
        return Move(action)

    def _search(self, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Tensor:
        future, quadrature = Searched(self, self.depth - 1), self.quadrature.to(state)
        if leader_action is None:
            candidates = self._candidates("leader", state, None, round)
            moves = leader_options(self.problem, state, round, candidates, self.leader_projection)
            table, _ = q_table(self.problem, future, state, round, quadrature, moves, self._replies)
            return picked(moves.actions, table.choice())
        replies = self._replies(state, leader_action, round)
        q = reply_values(self.problem, future, state, round, leader_action, replies, quadrature)
        return picked(replies.actions, q.argmax(dim=1))
