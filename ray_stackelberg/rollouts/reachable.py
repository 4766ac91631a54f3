"""The states that any play can reach, round by round.

Random play stays near its starts. Here each round's successors are thinned to a varied few, the outermost among
them, before they are expanded again, so a place that takes many consistent moves to reach is found too.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import Role
from ..policies.players import RandomPlayer
from ..problem import Problem
from ..rows import TINY, rounds_of
from ..spaces import ActionSpace
from ..spaces.ranges import ActionRange
from .chance import keyed_chance
from .draws import generator_for
from .measuring import measured_spaces
from .rollout import Rollout

#: In each round: the states that are expanded, and the transitions that are tried from them.
KEPT, TRANSITIONS = 256, 4096
#: Noise is drawn this many times as wide as it is, so that rare events occur, and is cut at `LARGEST_NOISE`.
NOISE_WIDENING, LARGEST_NOISE = 2.0, 4.5
#: A state with a larger entry has diverged. Its square still fits a float32.
LARGEST_STATE = 1e15
#: Where no wider search is called for, an action with no bounds is tried up to so many usual sizes.
USUAL_REACH = 3.0
#: This share of random actions is at a corner. The rest come from a box this much wider, so that some are on faces.
CORNER_SHARE, OVERSHOOT = 0.4, 1.2


class Decisions(NamedTuple):
    """Rows of a state `[n, size]`, its round `[n]`, and both players' actions there."""

    state: Tensor
    round: Tensor
    leader_action: Tensor
    follower_action: Tensor

    @staticmethod
    def of(rollout: Rollout) -> "Decisions":
        return Decisions(rollout.state, rollout.round, rollout.leader.action, rollout.follower.action)

    def select(self, rows: Tensor | slice) -> "Decisions":
        return Decisions._make(column[rows] for column in self)

    def sample(self, count: int, generator: torch.Generator) -> "Decisions":
        return self.select(torch.randperm(len(self.state), generator=generator)[:count])

    def joined(self, other: "Decisions") -> "Decisions":
        return Decisions._make(torch.cat(pair) for pair in zip(self, other, strict=True))


class Explorer:
    """Plays feasible actions at random, extreme ones above all. `reach` is that of `ActionRange`."""

    def __init__(self, problem: Problem, spaces: Mapping[Role, ActionSpace], reach: float, key: object = 0) -> None:
        self.problem, self.spaces, self.reach = problem, spaces, reach
        self.generator = generator_for("reachable", key)
        self.projection = FeasibleSet.of(problem, spaces["follower"])
        self.leader_projection = LeaderProjection.of(problem, spaces["leader"])

    def actions(self, state: Tensor, round: Tensor) -> tuple[Tensor, Tensor]:
        first = self._action("leader", state, round, None)
        first = self.leader_projection(state, round, first) if self.leader_projection else first
        second = self._action("follower", state, round, first)
        return first, self.projection.project(state, round, first, second).action if self.projection else second

    def _action(self, role: Role, state: Tensor, round: Tensor, leader_action: Tensor | None) -> Tensor:
        space, count = self.spaces[role], len(state)
        if self.problem.is_masked(role):
            noise = space.noise((count,), self.generator)
            return RandomPlayer(self.problem, role).move(state, leader_action, noise, round).action
        point = 2 * torch.rand(count, space.outputs, generator=self.generator) - 1
        at_corner = torch.rand(count, 1, generator=self.generator) < CORNER_SHARE
        return ActionRange(space, self.reach).at(point.sign().where(at_corner, OVERSHOOT * point))

    @torch.no_grad()
    def reachable(self, starts: Tensor, also: Sequence[Tensor] = ()) -> list[Tensor]:
        """For each round, states that can occur in it; none once every game has ended. `also` has known ones."""
        found, states = [], starts
        for round in range(self.problem.horizon):
            states = torch.cat([states, also[round]]) if also else states
            states = states[(states.abs() < LARGEST_STATE).all(dim=1)]
            if len(states):
                states = states[self.problem.is_undecided(states, round)]
            found.append(states)
            if len(states) and round + 1 < self.problem.horizon:
                states = self._successors(states, round)
        return found

    def decisions(self, reachable: Sequence[Tensor], count: int) -> Decisions:
        """About `count` of these states, as many from each round, with actions."""
        each = -(-count // len(reachable))
        states = [self.varied(states, each) if len(states) else states for states in reachable]
        states = [part[torch.arange(each) % len(part)] if len(part) else part for part in states]
        rounds = torch.cat([torch.full((len(part),), round) for round, part in enumerate(states)])
        state = torch.cat(states)
        return Decisions(state, rounds, *self.actions(state, rounds))

    def varied(self, states: Tensor, count: int) -> Tensor:
        """Up to `count` of the states, each from another cell of a lattice over them."""
        size, low, high = states.shape[1], states.amin(dim=0), states.amax(dim=0)
        states = states[torch.randperm(len(states), generator=self.generator)]
        side = max(2, round(1.5 * count ** (1 / max(1, int((high > low).sum())))))
        cell = ((states - low) / (high - low).clamp(min=TINY) * side).long()
        keys = (cell * torch.randint(1 << 40, (size,), generator=self.generator)).sum(dim=1)
        distinct, group = keys.unique(return_inverse=True)
        first = torch.full_like(distinct, len(keys)).scatter_reduce_(0, group, torch.arange(len(keys)), "amin")
        return states[first[torch.randperm(len(first), generator=self.generator)[:count]]]

    def outermost(self, states: Tensor) -> Tensor:
        """The furthest state each way along each axis, and along a few other directions."""
        size = states.shape[1]
        width = (states.amax(dim=0) - states.amin(dim=0)).clamp(min=TINY)
        # The slight tilt breaks ties, so that the corners of a flat side are found.
        tilted = torch.eye(size).repeat(2, 1) + 1e-4 * torch.randn(2 * size, size, generator=self.generator)
        directions = torch.cat([tilted, torch.randn(2 * size, size, generator=self.generator).sign()])
        along = directions @ ((states - states[0]) / width).t()
        return states[torch.cat([along.argmax(dim=1), along.argmin(dim=1)]).unique()]

    def _successors(self, states: Tensor, round: int) -> Tensor:
        groups = self.varied(states, KEPT), self.outermost(states)
        state = torch.cat([group[torch.arange(TRANSITIONS // 2) % len(group)] for group in groups])
        noise = NOISE_WIDENING * torch.randn(len(state), self.problem.noise_size, generator=self.generator)
        actions = self.actions(state, rounds_of(round, state))
        after, _, outcome = self.problem.step(state, round, *actions, noise.clamp(-LARGEST_NOISE, LARGEST_NOISE))
        return after if outcome is None else after[outcome == 0]


def reachable_decisions(problem: Problem, count: int) -> Decisions:
    """About `count` decisions from all over the game, the same in every process."""
    with keyed_chance(problem, "reachable"):
        explorer = Explorer(problem, measured_spaces(problem), USUAL_REACH)
        return explorer.decisions(explorer.reachable(problem.start(4 * KEPT, explorer.generator)), count)
