"""The best reply to a player, by beam search from each start.

A game with noise is searched with none. Its plans then do not know the noise to come, and are replayed with it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.options import Options
from ..backup.q import Value
from ..game import other
from ..policies.players import Player, kept_feasible
from ..problem import Problem
from ..rollouts.draws import Draws, generator_for
from ..rows import TINY, rounds_of
from .matches import Match, Planned, meet, outcome_worth

#: Where all actions are discrete, states count as one if each entry agrees to this share of its spread in that round.
MERGE = 0.03
NARROW_BEAM = 16
NODES_AT_ONCE = 1 << 17


class Proposals(NamedTuple):
    """The `branches` actions that a node tries, by `(state, round, leader_action)`. A leader is given no action."""

    branches: int
    options: Callable[[Tensor, Tensor, Tensor | None], Options]


class BeamReply(NamedTuple):
    """The best return found from each start, and a replay of the best games."""

    returns: Tensor
    play: Callable[[], Match]


@torch.no_grad()
def beam_reply(
    problem: Problem,
    opponent: Player,
    draws: Draws,
    proposals: Proposals,
    widths: Sequence[int],
    critic: Value | None = None,
    budget: float = math.inf,
    by_outcome: bool = False,
) -> BeamReply:
    """With `by_outcome`, the games that are replayed are the best by outcome, and only then by return.

    Each width after the first is tried only from the starts where the searcher has not yet won, and only until
    `budget` nodes have been expanded.
    """
    beam = _Beam(problem, opponent, proposals, critic, len(draws), by_outcome)
    for width in widths:
        for starts in (~beam.won()).nonzero().squeeze(1).split(max(1, NODES_AT_ONCE // (width * proposals.branches))):
            if len(starts) and (width == widths[0] or beam.expanded < budget):
                beam.search(draws.start[starts], starts, width)
    planned, replier = draws.with_noise(beam.role, beam.plans), kept_feasible(Planned(problem, beam.role))
    return BeamReply(beam.sign * beam.gains, lambda: meet(problem, replier, opponent, planned))


class _Beam:
    """Keeps each start's best finished game over all searches: by return, and by outcome and then return."""

    def __init__(
        self,
        problem: Problem,
        opponent: Player,
        proposals: Proposals,
        critic: Value | None,
        starts: int,
        by_outcome: bool,
    ) -> None:
        self.problem, self.opponent, self.proposals, self.critic = problem, opponent, proposals, critic
        self.role = other(opponent.role)
        self.sign = 1.0 if self.role == "follower" else -1.0
        self.worth = self.sign * outcome_worth(problem).double() * by_outcome
        self.expanded = 0
        self.gains = torch.full((starts,), -math.inf)
        # The worth, the gain and the actions `[horizon, starts, ...]` of the game that is best by outcome.
        self.plan_worth, self.plan_gain = self.gains.double(), self.gains.clone()
        any_action = problem.actions(self.role).idle(torch.zeros(1, 1))
        self.plans = any_action.expand(problem.horizon, starts, *any_action.shape[1:]).clone()

    def won(self) -> Tensor:
        return (self.plan_worth == self.worth.max()) & (self.worth.max() > self.worth.min())

    def search(self, state: Tensor, start: Tensor, width: int) -> None:
        """From these states, which are the starts of those numbers."""
        problem = self.problem
        so_far = problem.objective.begin(len(state))
        # By round, the parent and the action of each node that went on or set a record.
        history: list[tuple[Tensor, Tensor]] = []
        last_round, last_node = torch.full((2, len(self.gains)), -1)
        for round in range(problem.horizon):
            parent, first, second = self._branches(state, round)
            self.expanded += len(parent)
            no_noise = torch.zeros(len(parent), problem.noise_size)
            state, reward, outcome = problem.step(state[parent], round, first, second, no_noise)
            outcome = torch.zeros_like(parent) if outcome is None else outcome.long()
            start, so_far = start[parent], problem.objective.extend(so_far[parent], reward, round, state)
            gain = (self.sign * problem.objective.total(so_far, round + 1)).nan_to_num(-math.inf, math.inf, -math.inf)

            is_over = (outcome > 0) | (round == problem.horizon - 1)
            over = is_over.nonzero().squeeze(1)
            records = over[self._records(start[over], gain[over], outcome[over])]
            # The first, narrowest search also looks for a better return; wider ones only for a win.
            kept = (~is_over if width <= NARROW_BEAM else ~is_over & ~self.won()[start]).nonzero().squeeze(1)
            if len(kept) and problem.action_counts is not None:
                kept = kept[_distinct(state[kept], start[kept], gain[kept])]
            if len(kept):
                kept = kept[self._most_promising(state[kept], start[kept], so_far[kept], round + 1, width)]

            noted = torch.cat([kept, records])
            history.append((parent[noted], (first if self.role == "leader" else second)[noted]))
            last_round[start[records]], last_node[start[records]] = round, torch.arange(len(kept), len(noted))
            state, start, so_far = state[kept], start[kept], so_far[kept]
            if not len(kept):
                break

        for round, (parent, action) in reversed(list(enumerate(history))):
            is_playing = last_round >= round
            self.plans[round, is_playing] = action[last_node[is_playing]]
            last_node[is_playing] = parent[last_node[is_playing]]

    def _branches(self, state: Tensor, round: int) -> tuple[Tensor, Tensor, Tensor]:
        """For each playable proposal: its parent state, the leader's action and the follower's."""
        first = self.opponent.act(state, None, round) if self.role == "follower" else None
        options = self.proposals.options(state, rounds_of(round, state), first)
        parent, choice = options.allowed.nonzero().t()
        own = options.actions[parent, choice]
        if first is None:
            return parent, own, self.opponent.act(state[parent], own, round)
        return parent, first[parent], own

    def _records(self, start: Tensor, gain: Tensor, outcome: Tensor) -> Tensor:
        """Takes in finished games, and gives the positions of those that are now their start's best."""
        self.gains.scatter_reduce_(0, start, gain, "amax")
        worth, before = self.worth[outcome], self.plan_worth.clone()
        self.plan_worth.scatter_reduce_(0, start, worth, "amax")
        self.plan_gain[self.plan_worth > before] = -math.inf
        gain = gain.where(worth == self.plan_worth[start], -math.inf)
        self.plan_gain.scatter_reduce_(0, start, gain, "amax")
        records = ((gain == self.plan_gain[start]) & (gain > -math.inf)).nonzero().squeeze(1)
        return records[_first_of_each(start[records])]

    def _most_promising(self, state: Tensor, start: Tensor, so_far: Tensor, round: int, width: int) -> Tensor:
        """The positions of up to `width` nodes of each start. The nodes are in the order of their starts.

        The beam is shared among the guides, since each of them misleads somewhere.
        """
        _, row, counts = start.unique_consecutive(return_inverse=True, return_counts=True)
        if counts.max() <= width:
            return torch.arange(len(start))
        total = partial(self.problem.objective.total, so_far, round)
        guides = [self.sign * total()] if total().any() else []
        if (hint := self.problem.search_hint(state, self.role)) is not None:
            guides.append(hint)
        if self.critic is not None:
            later = self.critic(state, rounds_of(round, state))
            guides.append(self.sign * total(later))

        # A table with a row for each start holds each node's best rank under any guide.
        first, shape = counts.cumsum(0) - counts, (len(counts), int(counts.max()))
        cells = row, torch.arange(len(start)) - first[row]
        ranks = torch.full(shape, width)
        for guide in guides or [total()]:
            best = torch.full(shape, -math.inf).index_put_(cells, guide.float().nan_to_num(torch.finfo().min))
            best = best.topk(width, dim=1).indices
            ranks.scatter_reduce_(1, best, torch.arange(width).expand_as(best), "amin")
        columns = ranks.topk(width, dim=1, largest=False).indices
        return (first[:, None] + columns)[columns < counts[:, None]]


def _first_of_each(keys: Tensor) -> Tensor:
    """The position where each distinct key first stands."""
    distinct, group = keys.unique(return_inverse=True)
    return torch.full_like(distinct, len(keys)).scatter_reduce_(0, group, torch.arange(len(keys)), "amin")


def _distinct(state: Tensor, start: Tensor, gain: Tensor) -> Tensor:
    """The position of the best node at each state of each start, in the order of the starts."""
    places = (state - state.amin(dim=0)) / (MERGE * state.std(dim=0, correction=0)).clamp(min=TINY)
    cell = torch.cat([places.round().long(), start[:, None]], dim=1)
    key = (cell * torch.randint(1 << 48, cell.shape[1:], generator=generator_for("beam"))).sum(dim=1)
    order = gain.argsort(descending=True, stable=True)
    best = order[_first_of_each(key[order])]
    return best[start[best].argsort(stable=True)]
