"""The best reply to a deterministic player in a deterministic game, by beam search from each start."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..backup.options import follower_options, leader_options
from ..backup.q import Value
from ..game import Role, other
from ..policies.players import Player
from ..problem import Problem
from ..rollouts.draws import Draws, generator_for
from ..rows import TINY, rounds_of
from .matches import Match, Planned, meet, outcome_worth

#: States count as one where each entry agrees to this share of its spread among the nodes of that round.
MERGE = 0.03
NARROW_BEAM = 16
NODES_AT_ONCE = 20_000


@torch.inference_mode()
def beam_reply(
    problem: Problem,
    opponent: Player,
    draws: Draws,
    widths: Sequence[int],
    critic: Value | None = None,
    budget: float = math.inf,
) -> tuple[Tensor, Callable[[], Match]]:
    """The best return found from each start, and a replay of the replies that are best by outcome.

    Each width after the first is tried only from the starts where the searcher has not yet won, and only until
    `budget` nodes have been expanded.
    """
    role = other(opponent.role)
    best = _Incumbents(problem, role, len(draws))
    for width in widths:
        for starts in (~best.won()).nonzero().squeeze(1).split(max(1, NODES_AT_ONCE // width)):
            if len(starts) and (width == widths[0] or best.nodes < budget):
                _search(problem, opponent, draws.start[starts], starts, width, critic, best)
    plans = problem.actions(role).at(best.plans.t().long())
    return best.sign * best.gains, partial(
        meet, problem, Planned(problem, role), opponent, draws.with_noise(role, plans)
    )


class _Incumbents:
    """For each start, the best finished game so far: by return, and by outcome and then return."""

    def __init__(self, problem: Problem, role: Role, starts: int) -> None:
        self.sign = 1.0 if role == "follower" else -1.0
        self.worth = self.sign * outcome_worth(problem).double()
        self.nodes = 0
        self.gains = torch.full((starts,), -math.inf)
        # The worth and the gain of the game that is best by outcome.
        self.outcome_worth, self.outcome_gain = self.gains.double(), self.gains.clone()
        self.plans = torch.zeros(starts, problem.horizon, dtype=torch.int32)

    def offer(self, start: Tensor, gain: Tensor, outcome: Tensor, plan: Tensor) -> None:
        self.gains.scatter_reduce_(0, start, gain, "amax")
        worth, before = self.worth[outcome], self.outcome_worth.clone()
        self.outcome_worth.scatter_reduce_(0, start, worth, "amax")
        self.outcome_gain[self.outcome_worth > before] = -math.inf
        gain = gain.where(worth == self.outcome_worth[start], -math.inf)
        self.outcome_gain.scatter_reduce_(0, start, gain, "amax")
        record = ((gain == self.outcome_gain[start]) & (gain > -math.inf)).nonzero().squeeze(1)
        if len(record):
            record = record[_first_of_each(start[record])]
            self.plans[start[record]] = plan[record]

    def won(self) -> Tensor:
        return (self.outcome_worth == self.worth.max()) & (self.worth.max() > self.worth.min())


def _first_of_each(keys: Tensor) -> Tensor:
    """The position where each distinct key first stands."""
    distinct, group = keys.unique(return_inverse=True)
    return torch.full_like(distinct, len(keys)).scatter_reduce_(0, group, torch.arange(len(keys)), "amin")


def _places(start: Tensor, score: Tensor) -> Tensor:
    """Each node's place among the nodes of its start; 0 is the best."""
    order = score.argsort(descending=True, stable=True)
    order = order[start[order].argsort(stable=True)]
    ordered = start[order]
    return torch.empty_like(order).scatter_(0, order, torch.arange(len(order)) - torch.searchsorted(ordered, ordered))


def _search(
    problem: Problem,
    opponent: Player,
    state: Tensor,
    start: Tensor,
    width: int,
    critic: Value | None,
    best: _Incumbents,
) -> None:
    role = other(opponent.role)
    objective = problem.objective
    so_far = torch.full((len(state),), objective.after_end)
    plan = torch.zeros(len(state), problem.horizon, dtype=torch.int32)
    mixer = torch.randint(1 << 48, (state.shape[1] + 1,), generator=generator_for("beam"))
    for round in range(problem.horizon):
        parent, choice, leader_action, follower_action = _branches(problem, opponent, state, round)
        best.nodes += len(parent)
        state, reward, outcome = problem.step(
            state[parent], round, leader_action, follower_action, torch.zeros(len(parent), 0)
        )
        outcome = torch.zeros_like(parent) if outcome is None else outcome.long()
        start, plan = start[parent], plan[parent]
        so_far = objective.extend(so_far[parent], reward, round)
        gain = best.sign * so_far
        plan[:, round] = choice
        over = (outcome > 0) | (round == problem.horizon - 1)
        if over.any():
            best.offer(start[over], gain[over], outcome[over], plan[over])

        # The first, narrowest search also looks for a better return; wider ones only for a win.
        open_ = (~over if width <= NARROW_BEAM else ~over & ~best.won()[start]).nonzero().squeeze(1)
        if not len(open_):
            return
        open_ = open_[gain[open_].argsort(descending=True, stable=True)]
        places = state[open_] - state[open_].amin(dim=0)
        places = places / (MERGE * places.std(dim=0, correction=0)).clamp(min=TINY)
        cell = torch.cat([places.round().long(), start[open_, None]], dim=1)
        open_ = open_[_first_of_each((cell * mixer).sum(dim=1))]
        state, start, so_far, plan = state[open_], start[open_], so_far[open_], plan[open_]

        # The beam is shared among the guides, since each of them misleads somewhere.
        guides = [best.sign * so_far] if so_far.any() else []
        if (hint := problem.search_hint(state, role)) is not None:
            guides.append(hint)
        if critic is not None:
            next_value = critic(state, torch.full_like(start, round + 1))
            guides.append(best.sign * objective.extend(so_far, next_value, round + 1))
        place = torch.stack([_places(start, guide) for guide in guides or [so_far]]).amin(dim=0)
        keep = _places(start, -place) < width
        state, start, so_far, plan = state[keep], start[keep], so_far[keep], plan[keep]


def _branches(problem: Problem, opponent: Player, state: Tensor, round: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each playable action of the searcher: its parent state, its number, and both players' actions."""
    if opponent.role == "follower":
        parent, choice = leader_options(problem, state, rounds_of(round, state)).allowed.nonzero().t()
        first = problem.leader_actions.at(choice)
        return parent, choice, first, opponent.act(state[parent], first, round)
    first = opponent.act(state, None, round)
    parent, choice = follower_options(problem, state, rounds_of(round, state), first).allowed.nonzero().t()
    return parent, choice, first[parent], problem.follower_actions.at(choice)
