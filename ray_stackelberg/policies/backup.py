"""The game's own backup, `min_a max_{b feasible} E[r + γV(s')]`, over candidate actions."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..game import Game
from .feasibility import Projection, redo, repeated

#: `V(state [n, size], round [n]) -> [n]`.
Value = Callable[[Tensor, Tensor], Tensor]


class Chance(NamedTuple):
    """The transitions to average over: `noise` `[1 or states, k, noise_size]`, and `weights` `[k]`."""

    noise: Tensor
    weights: Tensor

    def for_each(self, times: int) -> "Chance":
        """For rows in which each state stands `times` times."""
        return self if self.noise.shape[0] == 1 else Chance(repeated(self.noise, times), self.weights)

    def to(self, like: Tensor) -> "Chance":
        return Chance(self.noise.to(like), self.weights.to(like))


def certain(noise: Tensor) -> Chance:
    """One transition for each row of `noise` `[states, noise_size]`."""
    return Chance(noise[:, None], noise.new_ones(1))


def listed_chance(game: Game) -> Chance | None:
    """Every transition, if the game has no noise or lists it."""
    noise, weights = game.finite_noise() if game.noise_size else (torch.zeros(1, 0), torch.ones(1))
    return Chance(noise[None].float(), weights.float()) if noise.shape[1] == game.noise_size else None


def fixed_chance(game: Game, count: int) -> Chance:
    """The listed transitions, or else `count` that stand for the normal distribution."""
    return listed_chance(game) or Chance(_nodes(game.noise_size, count)[None], torch.full((count,), 1 / count))


@cache
def _nodes(size: int, count: int) -> Tensor:
    """Opposite pairs, in which each entry takes each of `count` equally likely strata; the variance is 1."""
    with torch.inference_mode(False):
        half = torch.special.ndtri((torch.arange(count // 2) + 0.5) / count)
        half, generator = half / half.square().mean().sqrt(), torch.Generator().manual_seed(0)
        order = torch.rand(64, len(half), size, generator=generator).argsort(dim=1)
        tries = half[order] * (2 * torch.randint(2, order.shape, generator=generator) - 1)
        best = tries[(tries.mT @ tries).square().sum(dim=(1, 2)).argmin()]  # The least correlated.
        return torch.cat([best, -best])


def drawn_chance(game: Game, states: int, count: int, generator: torch.Generator) -> Chance:
    """The listed transitions if they are few, or else `count` stratified draws in opposite pairs: no bias."""
    if (listed := listed_chance(game)) is not None and len(listed.weights) <= 4 * count:
        return listed
    order, within, side = torch.rand(3, states, count // 2, game.noise_size, generator=generator)
    half = torch.special.ndtri(((order.argsort(dim=1) + within) / count).clamp(min=1e-7)) * (side - 0.5).sign()
    return Chance(torch.cat([half, -half], dim=1), torch.full((count,), 1 / count))


class _Column(NamedTuple):
    values: Tensor


def action_values(
    game: Game,
    value: Value,
    state: Tensor,
    round: Tensor,
    actions: tuple[Tensor, Tensor],
    chance: Chance,
    wanted: Tensor | None = None,
) -> Tensor:
    """`E[r + γ value(s', round + 1)]` for each row, `[n]`. `value` sees only unfinished states of `wanted` rows."""
    count, (first, second) = len(chance.weights), actions
    noise = chance.noise.expand(state.shape[0], -1, -1).flatten(0, 1)
    if count > 1:
        state, round, first, second = (repeated(part, count) for part in (state, round, first, second))
        wanted = None if wanted is None else repeated(wanted, count)
    after, reward, outcome = game.step(state, first, second, noise)
    if outcome is not None:
        wanted = outcome == 0 if wanted is None else wanted & (outcome == 0)
    if wanted is None:
        later = value(after, round + 1)
    else:
        nothing = _Column(torch.zeros_like(reward))
        later = redo(wanted, nothing, lambda *rows: _Column(value(*rows)), after, round + 1).values
    payoff = reward.add(later, alpha=game.discount)
    return payoff if count == 1 else payoff.view(-1, count) @ chance.weights


def playable(mask: Tensor | None, rows: int, count: int, device: torch.device) -> Tensor:
    """The actions that can occur: the feasible ones, or the first for a cornered player."""
    if mask is None:
        return torch.ones(rows, count, dtype=torch.bool, device=device)
    return torch.cat([mask[:, :1] | ~mask.any(dim=1, keepdim=True), mask[:, 1:]], dim=1)


class Options(NamedTuple):
    """A player's candidates at each state, `[n, count, ...]`, and bool `[n, count]`: those that it may play."""

    actions: Tensor
    allowed: Tensor


def leader_options(game: Game, state: Tensor, tried: Tensor | None = None) -> Options:
    """`tried`, or all listed actions."""
    space, rows = game.leader_actions, state.shape[0]
    if not space.choices:
        assert tried is not None
        return Options(tried, playable(None, rows, tried.shape[1], state.device))
    every = space.at(torch.arange(space.choices, device=state.device))
    return Options(
        every.expand(rows, *every.shape), playable(game.leader_mask(state), rows, space.choices, state.device)
    )


def follower_options(
    game: Game, state: Tensor, leader_action: Tensor, tried: Tensor | None = None, projection: Projection | None = None
) -> Options:
    """All listed actions under their mask, or `tried` as `projection` moves them."""
    space, rows = game.follower_actions, state.shape[0]
    if space.choices:
        every, mask = (
            space.at(torch.arange(space.choices, device=state.device)),
            game.follower_mask(state, leader_action),
        )
        return Options(every.expand(rows, *every.shape), playable(mask, rows, space.choices, state.device))
    assert tried is not None
    count = tried.shape[1]
    if projection is None:
        return Options(tried, playable(None, rows, count, state.device))
    moved, feasible = projection(repeated(state, count), repeated(leader_action, count), tried.flatten(0, 1))
    return Options(moved.view(-1, *tried.shape[1:]), playable(feasible.view(-1, count), rows, count, state.device))


def only(action: Tensor) -> Options:
    """The one option of a player whose action is given."""
    return Options(action[:, None], playable(None, action.shape[0], 1, action.device))


def reply_values(
    game: Game, value: Value, state: Tensor, round: Tensor, leader_action: Tensor, replies: Options, chance: Chance
) -> Tensor:
    """`action_values` for each reply, `[n, count]`; -inf where it is not allowed."""
    count = replies.allowed.shape[1]
    state, round, first = (repeated(part, count) for part in (state, round, leader_action))
    wanted = replies.allowed.flatten() if game.follower_actions.choices else None
    pairs = first, replies.actions.flatten(0, 1)
    payoff = action_values(game, value, state, round, pairs, chance.for_each(count), wanted)
    return payoff.view(-1, count).where(replies.allowed, -math.inf)


class Table(NamedTuple):
    """`payoff[n, a, b] = E[r + γV(s')]`, the pairs that may be played, `allowed[n, a, b]`, and `legal[n, a]`."""

    payoff: Tensor
    allowed: Tensor
    legal: Tensor

    def replies(self) -> Tensor:
        """`max_{b feasible} payoff`, `[n, a]`."""
        return self.payoff.where(self.allowed, -math.inf).amax(dim=2)

    def choice(self) -> Tensor:
        """The leader's best candidate, `[n]`."""
        return self.replies().where(self.legal, math.inf).argmin(dim=1)

    def value(self, tremble: float = 0.0) -> Tensor:
        """`min_a max_b payoff`, `[n]`. With probability `tremble` the leader moves at random instead."""
        replies = self.replies()
        best = replies.where(self.legal, math.inf).amin(dim=1)
        if not tremble:
            return best
        return best.lerp(replies.where(self.legal, 0).sum(dim=1) / self.legal.sum(dim=1), tremble)


#: The follower's options for `(state, leader_action, round)`.
Replier = Callable[[Tensor, Tensor, Tensor], Options]


def payoff_table(
    game: Game,
    value: Value,
    state: Tensor,
    round: Tensor,
    chance: Chance,
    leads: Options | None = None,
    replier: Replier | None = None,
) -> tuple[Table, Tensor]:
    """The table over `leads` and the replies to each, by default all listed ones; and the replies, `[n, a, b, ...]`."""
    leads = leads or leader_options(game, state)
    count = leads.allowed.shape[1]
    state, round, first = repeated(state, count), repeated(round, count), leads.actions.flatten(0, 1)
    replies = replier(state, first, round) if replier else follower_options(game, state, first)
    wanted = replies._replace(allowed=replies.allowed & leads.allowed.reshape(-1, 1))
    payoff = reply_values(game, value, state, round, first, wanted, chance.for_each(count))
    payoff, allowed, actions = (part.unflatten(0, (-1, count)) for part in (payoff, replies.allowed, replies.actions))
    return Table(payoff.nan_to_num(math.nan, math.inf, 0), allowed, leads.allowed), actions


def mixed_solution(table: Table) -> tuple[Tensor, Tensor, Tensor]:
    """Each state's matrix game, played at once: its value `[n]`, and the strategies `[n, a]` and `[n, b]`."""
    from ..kernels.matrix_games import solve_matrix_games

    solved = solve_matrix_games(
        table.payoff.double().cpu().contiguous().numpy(), table.legal.cpu().contiguous().numpy()
    )
    value, leader, follower = (torch.from_numpy(part).to(table.payoff) for part in solved)
    return value, leader, follower
