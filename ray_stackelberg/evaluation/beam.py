"""The best reply to a deterministic player in a deterministic game, by beam search from each start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..game import Game, Role, action_counts, other
from ..policies.lookahead import Value, playable
from ..policies.players import Move, Player
from ..rollouts.draws import Draws, generator_for
from .matches import Match, meet, outcome_worth

# States that agree to this much in every entry count as one.
MERGE = 0.05
NARROW_BEAM = 16
NODES_AT_ONCE = 20_000


class _Plan(Player):
    """Replays searched actions, which reach it in place of noise."""

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        assert noise is not None
        return Move(noise.long())


@torch.inference_mode()
def beam_reply(
    game: Game, opponent: Player, draws: Draws, widths: Sequence[int], critic: Value | None = None
) -> tuple[Tensor, Callable[[], Match]]:
    """The best return found from each start, and a replay of the replies that are best by outcome.

    Each width after the first is tried only from the starts where the searcher has not yet won.
    """
    role = other(opponent.role)
    best = _Incumbents(game, role, len(draws))
    for width in widths:
        for starts in (~best.won()).nonzero().squeeze(1).split(max(1, NODES_AT_ONCE // width)):
            if len(starts):
                _search(game, opponent, draws.start[starts], starts, width, critic, best)
    replay = partial(meet, game, _Plan(game, role), opponent, replace(draws, **{role: best.plans.t()}))
    return best.sign * best.gains, replay


class _Incumbents:
    """For each start, the best finished game so far: by return, and by outcome and then return."""

    def __init__(self, game: Game, role: Role, starts: int) -> None:
        self.sign = 1.0 if role == "follower" else -1.0
        self.worth = self.sign * outcome_worth(game).double()
        self.scale = game.return_scale
        self.gains = torch.full((starts,), -math.inf)
        self.scores = self.gains.double()
        self.plans = torch.zeros(starts, game.horizon, dtype=torch.int16)

    def offer(self, start: Tensor, gain: Tensor, outcome: Tensor, plan: Tensor) -> None:
        score = self.worth[outcome] + 1e-3 * (gain.double() / self.scale).atan()
        self.gains.scatter_reduce_(0, start, gain, "amax")
        self.scores.scatter_reduce_(0, start, score, "amax")
        record = (score == self.scores[start]).nonzero().squeeze(1)
        if len(record):
            record = record[_first_of_each(start[record])]
            self.plans[start[record]] = plan[record]

    def won(self) -> Tensor:
        if self.worth.max() == self.worth.min():
            return torch.zeros_like(self.scores, dtype=torch.bool)
        return self.scores > self.worth.max() - 2e-3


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
    plan = torch.zeros(len(state), game.horizon, dtype=torch.int16)
    mixer = torch.randint(1 << 48, (state.shape[1] + 1,), generator=generator_for("beam"))
    for index in range(game.horizon):
        parent, choice, leader_action, follower_action = _branches(game, opponent, state)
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
        cell = torch.cat([(state[open_] / MERGE).round().long(), start[open_, None]], dim=1)
        open_ = open_[_first_of_each((cell * mixer).sum(dim=1))]
        state, start, gain, plan = state[open_], start[open_], gain[open_], plan[open_]

        # The beam is shared among the guides, since each of them misleads somewhere.
        guides = [gain] if gain.any() else []
        if (hint := game.search_hint(state, role)) is not None:
            guides.append(hint)
        if critic is not None:
            guides.append(gain + best.sign * game.discount ** (index + 1) * critic(state))
        place = torch.stack([_places(start, guide) for guide in guides or [gain]]).amin(dim=0)
        keep = _places(start, -place) < width
        state, start, gain, plan = state[keep], start[keep], gain[keep], plan[keep]


def _branches(game: Game, opponent: Player, state: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each playable action of the searcher: its parent state, itself, and both players' actions."""
    counts = action_counts(game)
    assert counts is not None
    if opponent.role == "follower":
        parent, choice = playable(game.leader_mask(state), len(state), counts[0], state.device).nonzero().t()
        return parent, choice, choice, opponent.act(state[parent], choice)
    first = opponent.act(state)
    parent, choice = playable(game.follower_mask(state, first), len(state), counts[1], state.device).nonzero().t()
    return parent, choice, first[parent], choice
