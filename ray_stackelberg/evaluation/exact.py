"""Finite games, solved by dynamic programming on `min_a max_{b feasible}`."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError
from ..game import Game, Role, action_counts, other
from ..kernels.fusing import repeated
from ..policies.backup import Table, follower_options, leader_options, mixed_solution
from ..policies.inputs import Round
from ..policies.players import Move, Player
from ..rollouts.draws import Draws
from ..rollouts.listing import listing_fault
from .matches import Match, meet, outcome_worth

#: The budget for listing a game: about 250 MB, and a minute.
MAX_TRANSITIONS, MAX_SECONDS = 10_000_000, 60
# `solve` lists states past the horizon too, while there are few, so that each has a value for a whole game.
SPARE_ROUNDS, SPARE_TRANSITIONS = 200, 200_000


class TooLarge(InputError):
    """Listing the game would take more than its budget."""


def is_finite(game: Game) -> bool:
    return action_counts(game) is not None and not game.hidden_chance and game.finite_starts() is not None


class FiniteGame:
    """Every state that play can reach within the horizon, and each transition, indexed `[state, a, b, chance]`.

    States are numbered in the order of `first_round`, the earliest round in which each can occur. The game is
    `closed` if no transition leads to a state that is not listed.
    """

    @torch.no_grad()
    def __init__(self, game: Game, spare_rounds: int = 0) -> None:
        starts, counts, name = game.finite_starts(), action_counts(game), type(game).__name__
        if starts is None or counts is None or game.hidden_chance:
            raise InputError(
                f"{name} is not finite: it needs discrete actions, `finite_starts` and no chance but `noise`."
            )
        if fault := listing_fault(game):
            raise InputError(f"{name}: {fault}")
        self.game, self.counts = game, counts
        self.noise, chances = game.finite_noise()
        self.chances = chances.double() / chances.double().sum()
        if self.noise.shape[1] != game.noise_size:
            raise InputError(f"{name} is finite and random, so it must define `finite_noise`.")
        self._numbers: dict[tuple[float, ...], int] = {}
        self._fresh: list[tuple[float, ...]] = []
        self.starts = self._register(starts)
        parts, each, deadline = [], math.prod(counts) * len(self.chances), time.monotonic() + MAX_SECONDS
        for round in range(game.horizon + spare_rounds):
            if not self._fresh or (round >= game.horizon and len(self._numbers) * each > SPARE_TRANSITIONS):
                break
            fresh, self._fresh = torch.tensor(self._fresh, dtype=starts.dtype), []
            too_many = len(self._numbers) * each > MAX_TRANSITIONS
            for states in fresh.split(max(1, 200_000 // each)):
                if too_many or time.monotonic() > deadline:
                    raise TooLarge(
                        f"{name} is too large to list: over {MAX_TRANSITIONS:,} transitions or {MAX_SECONDS} seconds."
                    )
                parts.append((states, torch.full((len(states),), round), *self._expand(states)))
        self.states, self.first_round, self.legal, self.allowed, following, self.reward, self.outcome = map(
            torch.cat, zip(*parts, strict=True)
        )
        self.closed, self.next = not self._fresh, following.where(following < len(self.states), 0)

    def _register(self, states: Tensor) -> Tensor:
        found = []
        for row in map(tuple, states.tolist()):
            if row not in self._numbers:
                self._numbers[row] = len(self._numbers)
                self._fresh.append(row)
            found.append(self._numbers[row])
        return torch.tensor(found, dtype=torch.long)

    def numbers(self, states: Tensor) -> Tensor:
        found = [self._numbers.get(tuple(row), len(self.states)) for row in states.tolist()]
        if found and max(found) >= len(self.states):
            raise InputError(
                f"No game reaches the state {states[found.index(max(found))].tolist()}. Give one that does."
            )
        return torch.tensor(found, dtype=torch.long)

    def _expand(self, states: Tensor) -> tuple[Tensor, ...]:
        game, shape = self.game, (len(states), *self.counts, len(self.chances))
        state, first, second, chance = torch.cartesian_prod(*map(torch.arange, shape)).t()
        leads = leader_options(game, states)
        allowed = follower_options(game, repeated(states, shape[1]), leads.actions.flatten(0, 1)).allowed.view(
            shape[:3]
        )
        actions = game.leader_actions.at(first), game.follower_actions.at(second)
        after, reward, outcome = game.step(states[state], *actions, self.noise[chance])
        outcome = torch.zeros_like(state) if outcome is None else outcome.long()
        playable = leads.allowed[state, first] & allowed[state, first, second]
        following, goes_on = torch.zeros_like(state), playable & (outcome == 0)
        following[goes_on] = self._register(after[goes_on])
        reward = reward.double().where(playable, 0)
        return leads.allowed, allowed, following.view(shape), reward.view(shape), outcome.view(shape)

    def expected(self, now: Tensor, later: Tensor, discount: float) -> Tensor:
        """`E[now + discount · later(s')]`, `[state, a, b]`; an ended game has no later."""
        return (now + discount * later[self.next] * (self.outcome == 0)) @ self.chances

    def table(self, value: Tensor) -> Table:
        return Table(self.expected(self.reward, value, self.game.discount), self.allowed, self.legal)


class _TablePlayer(Player):
    """Plays by `chances[round, state, action]`, or for a follower that sees the move `[round, state, a, action]`."""

    def __init__(self, finite: FiniteGame, role: Role, chances: Tensor) -> None:
        super().__init__(finite.game, role)
        self.finite, self.chances = finite, chances
        self.stochastic = chances.is_floating_point()

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        chances = self.chances[torch.as_tensor(round).clamp(max=len(self.chances) - 1), self.finite.numbers(state)]
        if chances.dim() == 3 and leader_action is not None:
            chances = chances[torch.arange(len(state)), self.game.leader_actions.index(leader_action)]
        return chances.float()

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        chances = self.probabilities(state, leader_action, round)
        if noise is None or not self.stochastic:
            return Move(self.space.at(chances.argmax(dim=1)))
        running = chances.cumsum(dim=1)
        return Move(self.space.at((running[:, :-1] <= noise[:, None] * running[:, -1:]).sum(dim=1)))


def _surely(choice: Tensor, count: int) -> Tensor:
    return choice[..., None] == torch.arange(count)


@dataclass(frozen=True)
class Solution:
    """The value from the start states, the value of each state, and players that attain them.

    `values` are for a whole game from that state. Where play never stops reaching new states, they are for the rest
    of the game from the first round in which the state can occur.
    """

    value: float
    states: Tensor
    values: Tensor
    leader: Player
    follower: Player


def solve(game: Game) -> Solution:
    """Backward induction, `V_t = min_a max_{b feasible} E[r + γV_{t+1}(s')]`. The players take the round.

    Where both move at once, each state's matrix game is solved, and the players draw from its mixed strategies.
    """
    try:
        return solved(FiniteGame(game, SPARE_ROUNDS))
    except LookupError:  # It has a table with a row for each round.
        return solved(FiniteGame(game))


def solved(finite: FiniteGame) -> Solution:
    game = finite.game
    values, leader, follower = [torch.zeros(len(finite.states), dtype=torch.float64)], list[Tensor](), list[Tensor]()
    for _ in range(game.horizon):
        table = finite.table(values[-1])
        if game.simultaneous:
            value, first, second = mixed_solution(table)
        else:
            value, first = table.value(), _surely(table.choice(), finite.counts[0])
            second = _surely(table.payoff.where(table.allowed, -math.inf).argmax(dim=2), finite.counts[1])
        for series, part in ((values, value), (leader, first), (follower, second)):
            series.append(part)
    kept = torch.arange(len(finite.states))[finite.first_round < (math.inf if finite.closed else game.horizon)]
    left = game.horizon - finite.first_round[kept] * (not finite.closed)
    return Solution(
        float(values[-1][finite.starts].mean()),
        finite.states[kept],
        torch.stack(values)[left, kept],
        _TablePlayer(finite, "leader", torch.stack(leader[::-1])),
        _TablePlayer(finite, "follower", torch.stack(follower[::-1])),
    )


def exact_value(finite: FiniteGame) -> Tensor:
    """The game's value from each start."""
    value = torch.zeros(len(finite.states), dtype=torch.float64)
    for _ in range(finite.game.horizon):
        value = mixed_solution(finite.table(value))[0] if finite.game.simultaneous else finite.table(value).value()
    return value[finite.starts]


def _chances_of(finite: FiniteGame, player: Player, round: int) -> Tensor:
    """`[state, a, 1]` for a leader and `[state, a, b]` for a follower; 0 at states that cannot occur yet."""
    (firsts, seconds), states = finite.counts, finite.states[finite.first_round <= round]
    if player.role == "leader":
        found = player.probabilities(states, None, round)[:, :, None]
    else:
        leads = leader_options(finite.game, states).actions.flatten(0, 1)
        found = player.probabilities(repeated(states, firsts), leads, round).view(-1, firsts, seconds)
    found = found.double() / found.double().sum(dim=1 if player.role == "leader" else 2, keepdim=True)
    return torch.cat([found, found.new_zeros(len(finite.states) - len(found), *found.shape[1:])])


@torch.no_grad()
def exact_reply(finite: FiniteGame, opponent: Player, draws: Draws) -> tuple[float, Tensor, Match]:
    """The best reply's return, and the rate of each outcome under the reply that is best by outcome and then by
    return, both over all start states; and that reply played on `draws`. The opponent may be mixed.
    """
    game, role = finite.game, other(opponent.role)
    sign, worth = 1 if role == "follower" else -1, outcome_worth(game).double()

    def own(payoff: Tensor, theirs: Tensor) -> Tensor:
        """What each of the replier's actions is worth, `[state, 1 or a, action]`."""
        if role == "leader":
            return (payoff * theirs).sum(dim=2)[:, None]
        return (payoff * theirs).sum(dim=1, keepdim=True) if game.simultaneous else payoff

    def chosen(values: Tensor, choice: Tensor, theirs: Tensor) -> Tensor:
        values = values.gather(2, choice[:, :, None]).squeeze(2)
        return (values * theirs[:, :, 0]).sum(dim=1) if values.shape[1] > 1 else values[:, 0]

    options = finite.legal[:, None] if role == "leader" else finite.allowed[:, : 1 if game.simultaneous else None]
    value = torch.zeros(len(finite.states), dtype=torch.float64)
    rates, plan = [value + (code == 0) for code in range(len(worth))], []
    for round in reversed(range(game.horizon)):
        theirs = _chances_of(finite, opponent, round)
        returns = own(finite.expected(finite.reward, value, game.discount), theirs)
        gains = (sign * returns).where(options, -math.inf)
        value = chosen(returns, gains.argmax(dim=2), theirs)
        ends = [(finite.outcome == code).double() * (code > 0) for code in range(len(worth))]
        results = [own(finite.expected(end, rate, 1), theirs) for end, rate in zip(ends, rates, strict=True)]
        merit = (sign * torch.stack(results, dim=3) @ worth).where(options, -math.inf)
        near = merit >= merit.amax(dim=2, keepdim=True) - 1e-9 * worth.abs().max()
        choice = gains.where(near, -math.inf).argmax(dim=2)
        rates = [chosen(each, choice, theirs) for each in results]
        plan.append(_surely(choice.squeeze(1), options.shape[2]))
    match = meet(game, _TablePlayer(finite, role, torch.stack(plan[::-1])), opponent, draws)
    return float(value[finite.starts].mean()), torch.stack(rates, dim=1)[finite.starts].mean(dim=0), match
