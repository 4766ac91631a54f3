"""The game's own backup, `min_a max_{b feasible} E[r + γV(s')]`, over candidate actions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..game import Game
from ..kernels.compiling import staged
from ..kernels.fusing import repeated
from .feasibility import Projection, masked_apply

#: `V(state [n, size], round [n]) -> [n]`.
Value = Callable[[Tensor, Tensor], Tensor]

NO_HORIZON = 1 << 40


class LearnedValue(ABC):
    """A `Value` that comes from a critic. One that was trained without the clock goes on past the game's horizon."""

    @property
    @abstractmethod
    def horizon(self) -> float: ...

    @property
    def scale(self) -> Tensor | float:
        """The usual size of a difference between its values; 0 if that is not known."""
        return 0.0

    @abstractmethod
    def __call__(self, state: Tensor, round: Tensor) -> Tensor: ...


def horizon_of(value: Value, game: Game) -> float:
    """The round from which it is 0."""
    return value.horizon if isinstance(value, LearnedValue) else game.horizon


class Chance(NamedTuple):
    """The transitions to average over: `noise` `[1 or states, k, noise_size]`, and `weights` `[k]`."""

    noise: Tensor
    weights: Tensor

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


def few_listed(game: Game, count: int) -> Chance | None:
    """The listed transitions, if they are few enough to stand in for `count` draws."""
    return listed if (listed := listed_chance(game)) is not None and len(listed.weights) <= 4 * count else None


def stratified_noise(sets: int, states: int, count: int, size: int, generator: torch.Generator) -> Tensor:
    """`count` normal draws for each state, from as many strata and in opposite pairs: `[sets, states, count, size]`."""
    order, within, side = torch.rand(sets, 3, states, count // 2, size, generator=generator).numpy().swapaxes(0, 1)
    shares = np.maximum((order.argsort(axis=2).astype(np.float32) + within) / count, 1e-7)
    half = torch.special.ndtri(torch.from_numpy(shares)).numpy() * np.sign(side - 0.5)
    return torch.from_numpy(np.concatenate([half, -half], axis=2))


def drawn_chance(game: Game, states: int, count: int, generator: torch.Generator) -> Chance:
    """The listed transitions if they are few, or else `count` stratified draws: no bias."""
    return few_listed(game, count) or Chance(
        stratified_noise(1, states, count, game.noise_size, generator)[0], torch.full((count,), 1 / count)
    )


class Column(NamedTuple):
    """One tensor, in the form that `masked_apply` takes."""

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
    """`E[r + γ value(s', round + 1)]` for each of the follower's actions, `[n]`. A row of the other arguments may serve
    several of those. `value` sees only unfinished states of `wanted` rows, and none after the last round.
    """
    first, second = actions
    wanted = torch.ones(1, dtype=torch.bool, device=state.device) if wanted is None else wanted
    horizon = torch.full((1,), min(horizon_of(value, game), NO_HORIZON), device=state.device)
    after, later, reward, going = _transitions(game, state, round, horizon, first, chance.noise, wanted, second)
    values = masked_apply(
        going, Column(torch.zeros_like(reward)), lambda *rows: Column(value(*rows)), after, later
    ).values
    payoff, count = reward.add(values, alpha=game.discount), chance.weights.shape[0]
    return payoff if count == 1 else payoff.view(-1, count) @ chance.weights


@staged
def _transitions(
    game: Game,
    state: Tensor,
    round: Tensor,
    horizon: Tensor,
    first: Tensor,
    noise: Tensor,
    wanted: Tensor,
    second: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each of a row's k draws of `noise`: the next state and round, the reward, and whether V is needed there.

    Where it is not, the state stays as it was. An export or an accelerator computes V in those rows too, and the game
    need not be defined at the state that follows its end.
    """
    wanted = wanted & (round + 1 < horizon)
    if (count := noise.shape[1]) > 1:
        state, round, first, second, wanted = (repeated(part, count) for part in (state, round, first, second, wanted))
    after, reward, outcome = game.step(state, first, second, noise.flatten(0, 1))
    going = wanted if outcome is None else wanted & (outcome == 0)
    return after.where(going[:, None], state), round + 1, reward, going


def playable(mask: Tensor | None, rows: int, count: int, device: torch.device) -> Tensor:
    """The actions that can occur: the feasible ones, or the first for a cornered player."""
    if mask is None:
        return torch.ones(rows, count, dtype=torch.bool, device=device)
    return torch.cat([mask[:, :1] | ~mask.any(dim=1, keepdim=True), mask[:, 1:]], dim=1)


class Options(NamedTuple):
    """A player's candidates at each state, `[n, count, ...]`, and bool `[n, count]`: those that it may play."""

    actions: Tensor
    allowed: Tensor


@staged
def _listed(game: Game, state: Tensor, leader_action: Tensor | None = None) -> Options:
    """The leader's listed actions under their mask; or given its action, the follower's."""
    space, rows = game.leader_actions if leader_action is None else game.follower_actions, state.shape[0]
    mask = game.leader_mask(state) if leader_action is None else game.follower_mask(state, leader_action)
    every = space.at(torch.arange(space.choices, device=state.device))
    return Options(every.expand(rows, *every.shape), playable(mask, rows, space.choices, state.device))


@staged
def _playable(game: Game, feasible: Tensor) -> Tensor:
    return playable(feasible, feasible.shape[0], feasible.shape[1], feasible.device)


def leader_options(game: Game, state: Tensor, tried: Tensor | None = None) -> Options:
    """`tried`, or all listed actions."""
    if game.leader_actions.choices:
        return _listed(game, state)
    assert tried is not None
    return Options(tried, playable(None, state.shape[0], tried.shape[1], state.device))


def follower_options(
    game: Game, state: Tensor, leader_action: Tensor, tried: Tensor | None = None, projection: Projection | None = None
) -> Options:
    """All listed actions under their mask, or `tried` as `projection` moves them."""
    if game.follower_actions.choices:
        return _listed(game, state, leader_action)
    assert tried is not None
    count = tried.shape[1]
    if projection is None:
        return Options(tried, playable(None, state.shape[0], count, state.device))
    moved, feasible = projection(state, leader_action, tried.flatten(0, 1))
    return Options(moved.view(-1, *tried.shape[1:]), _playable(game, feasible.view(-1, count)))


def only(action: Tensor) -> Options:
    """The one option of a player whose action is given."""
    return Options(action[:, None], playable(None, action.shape[0], 1, action.device))


def reply_values(
    game: Game, value: Value, state: Tensor, round: Tensor, leader_action: Tensor, replies: Options, chance: Chance
) -> Tensor:
    """`action_values` for each reply, `[n, count]`; -inf where it is not allowed."""
    wanted = replies.allowed.flatten() if game.follower_actions.choices else None
    payoff = action_values(game, value, state, round, (leader_action, replies.actions.flatten(0, 1)), chance, wanted)
    return payoff.view(-1, replies.allowed.shape[1]).where(replies.allowed, -math.inf)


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
    count, first = leads.allowed.shape[1], leads.actions.flatten(0, 1)
    if replier:
        replies = replier(repeated(state, count), first, repeated(round, count))
    else:
        replies = follower_options(game, state, first)
    shape = -1, count, replies.allowed.shape[1]
    allowed = replies.allowed.view(shape)
    wanted = allowed & leads.allowed[:, :, None]
    pairs, listed = (first, replies.actions.flatten(0, 1)), game.follower_actions.choices
    payoff = action_values(game, value, state, round, pairs, chance, wanted.flatten() if listed else None)
    return Table(payoff.view(shape).where(wanted, 0), allowed, leads.allowed), replies.actions.unflatten(0, shape[:2])


def mixed_solution(table: Table) -> tuple[Tensor, Tensor, Tensor]:
    """Each state's matrix game, played at once: its value `[n]`, and the strategies `[n, a]` and `[n, b]`."""
    from ..kernels.matrix_games import solve_matrix_games

    solved = solve_matrix_games(
        table.payoff.double().cpu().contiguous().numpy(), table.legal.cpu().contiguous().numpy()
    )
    value, leader, follower = (torch.from_numpy(part).to(table.payoff) for part in solved)
    return value, leader, follower
