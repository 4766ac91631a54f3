"""The best reply to a deterministic player in a deterministic game, by beam search from each start."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..game import Game, Role, actions_of, other
from ..policies.backup import Value, follower_options, leader_options
from ..policies.players import Player
from ..rollouts.draws import Draws, generator_for
from .matches import Match, Planned, meet, outcome_worth

#: States count as one where each entry agrees to this share of its spread among the nodes of that round.
MERGE = 0.03
NARROW_BEAM = 16
NODES_AT_ONCE = 20_000


@torch.inference_mode()
def beam_reply(
    game: Game,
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
    best = _Incumbents(game, role, len(draws))
    for width in widths:
        for starts in (~best.won()).nonzero().squeeze(1).split(max(1, NODES_AT_ONCE // width)):
            if len(starts) and (width == widths[0] or best.nodes < budget):
                _search(game, opponent, draws.start[starts], starts, width, critic, best)
    plans = actions_of(game, role).at(best.plans.t().long())
    return best.sign * best.gains, partial(meet, game, Planned(game, role), opponent, draws.with_noise(role, plans))


class _Incumbents:
    """For each start, the best finished game so far: by return, and by outcome and then return."""

    def __init__(self, game: Game, role: Role, starts: int) -> None:
        self.sign = 1.0 if role == "follower" else -1.0
        self.worth = self.sign * outcome_worth(game).double()
        self.nodes = 0
        self.gains = torch.full((starts,), -math.inf)
        # The worth and the gain of the game that is best by outcome.
        self.outcome_worth, self.outcome_gain = self.gains.double(), self.gains.clone()
        self.plans = torch.zeros(starts, game.horizon, dtype=torch.int32)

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
    game: Game,
    opponent: Player,
    state: Tensor,
    start: Tensor,
    width: int,
    critic: Value | None,
    best: _Incumbents,
) -> None:
    role = other(opponent.role)
    gain = torch.zeros(len(state))
    plan = torch.zeros(len(state), game.horizon, dtype=torch.int32)
    mixer = torch.randint(1 << 48, (state.shape[1] + 1,), generator=generator_for("beam"))
    for index in range(game.horizon):
        parent, choice, leader_action, follower_action = _branches(game, opponent, state, index)
        best.nodes += len(parent)
        state, reward, outcome = game.step(state[parent], leader_action, follower_action, torch.zeros(len(parent), 0))
        outcome = torch.zeros_like(parent) if outcome is None else outcome.long()
        start, gain, plan = (
            start[parent],
            gain[parent] + best.sign * game.discount**index * reward,
            plan[parent],
        )
        plan[:, index] = choice
        over = (outcome > 0) | (index == game.horizon - 1)
        if over.any():
            best.offer(start[over], gain[over], outcome[over], plan[over])

        # The first, narrowest search also looks for a better return; wider ones only for a win.
        open_ = (~over if width <= NARROW_BEAM else ~over & ~best.won()[start]).nonzero().squeeze(1)
        if not len(open_):
            return
        open_ = open_[gain[open_].argsort(descending=True, stable=True)]
        places = state[open_] - state[open_].amin(dim=0)
        places = places / (MERGE * places.std(dim=0, correction=0)).clamp(min=1e-30)
        cell = torch.cat([places.round().long(), start[open_, None]], dim=1)
        open_ = open_[_first_of_each((cell * mixer).sum(dim=1))]
        state, start, gain, plan = state[open_], start[open_], gain[open_], plan[open_]

        # The beam is shared among the guides, since each of them misleads somewhere.
        guides = [gain] if gain.any() else []
        if (hint := game.search_hint(state, role)) is not None:
            guides.append(hint)
        if critic is not None:
            guides.append(
                gain + best.sign * game.discount ** (index + 1) * critic(state, torch.full_like(start, index + 1))
            )
        place = torch.stack([_places(start, guide) for guide in guides or [gain]]).amin(dim=0)
        keep = _places(start, -place) < width
        state, start, gain, plan = state[keep], start[keep], gain[keep], plan[keep]


def _branches(game: Game, opponent: Player, state: Tensor, round: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each playable action of the searcher: its parent state, its number, and both players' actions."""
    if opponent.role == "follower":
        parent, choice = leader_options(game, state).allowed.nonzero().t()
        first = game.leader_actions.at(choice)
        return parent, choice, first, opponent.act(state[parent], first, round)
    first = opponent.act(state, None, round)
    parent, choice = follower_options(game, state, first).allowed.nonzero().t()
    return parent, choice, first[parent], game.follower_actions.at(choice)
