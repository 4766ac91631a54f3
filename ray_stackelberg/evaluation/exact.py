"""Finite games, solved by dynamic programming on `min_a max_{b feasible}`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import InputError
from ..game import Game, Role, action_counts, other
from ..policies.lookahead import Table, playable
from ..policies.players import Move, Player
from ..rollouts.draws import Draws
from .matches import Match, meet, outcome_worth

MAX_TRANSITIONS = 20_000_000


def is_finite(game: Game) -> bool:
    return action_counts(game) is not None and game.finite_starts() is not None


class FiniteGame:
    """Every state that play can reach, and each transition, indexed `[state, a, b, chance]`."""

    @torch.no_grad()
    def __init__(self, game: Game) -> None:
        starts, counts = game.finite_starts(), action_counts(game)
        if starts is None or counts is None:
            raise InputError(f"{type(game).__name__} is not finite: it needs discrete actions and `finite_starts`.")
        self.game, self.counts = game, counts
        self.noise, self.chances = game.finite_noise()
        if self.noise.shape[1] != game.noise_size:
            raise InputError(f"{type(game).__name__} is finite and random, so it must define `finite_noise`.")
        self._numbers: dict[tuple[float, ...], int] = {}
        self.starts = self._register(starts)
        parts, expanded = [], 0
        while expanded < len(self._numbers):
            if len(self._numbers) * math.prod(counts) * len(self.chances) > MAX_TRANSITIONS:
                raise InputError(f"{type(game).__name__} has over {MAX_TRANSITIONS:,} transitions: too many to solve.")
            frontier = torch.tensor(list(self._numbers)[expanded:], dtype=starts.dtype)
            expanded += len(frontier)
            parts.append((frontier, *self._expand(frontier)))
        self.states, self.legal, self.allowed, self.next, self.reward, self.outcome = map(
            torch.cat, zip(*parts, strict=True)
        )

    def _register(self, states: Tensor) -> Tensor:
        numbers = self._numbers
        return torch.tensor([numbers.setdefault(tuple(row), len(numbers)) for row in states.tolist()], dtype=torch.long)

    def numbers(self, states: Tensor) -> Tensor:
        return torch.tensor([self._numbers[tuple(row)] for row in states.tolist()])

    def _expand(self, states: Tensor) -> tuple[Tensor, ...]:
        game, shape = self.game, (len(states), *self.counts, len(self.chances))
        state, first, second, chance = torch.cartesian_prod(*map(torch.arange, shape)).t()
        pair_state, pair_first = torch.cartesian_prod(*map(torch.arange, shape[:2])).t()
        legal = playable(game.leader_mask(states), len(states), shape[1], states.device)
        mask = game.follower_mask(states[pair_state], pair_first)
        allowed = playable(mask, len(pair_state), shape[2], states.device).view(shape[:3])
        after, reward, outcome = game.step(states[state], first, second, self.noise[chance])
        outcome = torch.zeros_like(state) if outcome is None else outcome.long()
        goes_on = (outcome == 0) & legal[state, first] & allowed[state, first, second]
        following = torch.zeros_like(state)
        following[goes_on] = self._register(after[goes_on])
        return legal, allowed, following.view(shape), reward.double().view(shape), outcome.view(shape)

    def expected(self, now: Tensor, later: Tensor, discount: float) -> Tensor:
        """`E[now + discount · later(s')]`, `[state, a, b]`; an ended game has no later."""
        return (now + discount * later[self.next] * (self.outcome == 0)) @ self.chances.double()

    def table(self, value: Tensor) -> Table:
        return Table(self.expected(self.reward, value, self.game.discount), self.allowed, self.legal)


class _TablePlayer(Player):
    """Plays `actions[round, state]`, or `actions[round, state, a]`. The round reaches it in place of noise."""

    def __init__(self, finite: FiniteGame, role: Role, actions: Tensor) -> None:
        super().__init__(finite.game, role)
        self.finite, self.actions = finite, actions

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        round_ = 0 if noise is None or len(self.actions) == 1 else noise.long()
        chosen = self.actions[round_, self.finite.numbers(state)]
        return Move(chosen if leader_action is None else chosen.gather(1, leader_action[:, None]).squeeze(1))


@dataclass(frozen=True)
class Solution:
    """The value from the start states, the value of each state, and players that attain them."""

    value: float
    states: Tensor
    values: Tensor
    leader: Player
    follower: Player


def solve(game: Game) -> Solution:
    """Value iteration, `V <- min_a max_{b feasible} E[r + γV(s')]`, once for each round of the horizon.

    The players are stationary: they always act as if the whole horizon remained.
    """
    if game.simultaneous:
        raise InputError("The exact solver needs a game played in turn, not a simultaneous one.")
    finite = FiniteGame(game)
    values = torch.zeros(len(finite.states), dtype=torch.float64)
    for _ in range(game.horizon):
        table = finite.table(values)
        values = table.value()
    leader = table.replies().where(table.legal, math.inf).argmin(dim=1)
    follower = table.payoff.where(table.allowed, -math.inf).argmax(dim=2)
    return Solution(
        float(values[finite.starts].mean()),
        finite.states,
        values,
        _TablePlayer(finite, "leader", leader[None]),
        _TablePlayer(finite, "follower", follower[None]),
    )


@torch.no_grad()
def exact_reply(finite: FiniteGame, opponent: Player, draws: Draws) -> tuple[float, Tensor, Match]:
    """Against a deterministic player: the best reply's return, and the rate of each outcome under the reply
    that is best by outcome, both over all start states; and that reply played on `draws`.
    """
    game, role, (first, second) = finite.game, other(opponent.role), finite.counts
    every, sign = torch.arange(len(finite.states)), 1 if role == "follower" else -1
    if role == "follower":
        fixed = opponent.act(finite.states)
        pairs = every[:, None], fixed[:, None], torch.arange(second)
        options = finite.allowed[every, fixed]
    else:
        leader_actions = torch.arange(first).repeat(len(every))
        fixed = opponent.act(finite.states.repeat_interleave(first, dim=0), leader_actions).view(-1, first)
        pairs = every[:, None], torch.arange(first), fixed
        options = finite.legal
    # What remains is one player's problem, indexed [state, own action, chance].
    following, reward, outcome = finite.next[pairs], finite.reward[pairs], finite.outcome[pairs]
    chances, worth, goes_on = finite.chances.double(), outcome_worth(game).double(), outcome == 0
    ended = torch.nn.functional.one_hot(outcome, len(worth)).double()
    value = torch.zeros(len(every), dtype=torch.float64)
    rates = torch.nn.functional.one_hot(torch.zeros_like(every), len(worth)).double()
    plan = []
    for _ in range(game.horizon):
        gains = (sign * (reward + game.discount * value[following] * goes_on) @ chances).where(options, -math.inf)
        value = sign * gains.amax(dim=1)
        results = torch.einsum("sacw,c->saw", rates[following].where(goes_on[..., None], ended), chances)
        choice = (sign * results @ worth + 1e-9 * gains.atan()).where(options, -math.inf).argmax(dim=1)
        rates = results[every, choice]
        plan.append(choice if role == "leader" else choice[:, None].expand(-1, first))
    clock = torch.arange(game.horizon)[:, None].expand(-1, len(draws))
    match = meet(game, _TablePlayer(finite, role, torch.stack(plan[::-1])), opponent, replace(draws, **{role: clock}))
    return float(value[finite.starts].mean()), rates[finite.starts].mean(dim=0), match
