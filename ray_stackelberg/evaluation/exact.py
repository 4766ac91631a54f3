"""Finite games, solved by dynamic programming on `min_a max_{b feasible}`."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.induction import backward_induction
from ..backup.options import follower_options, leader_options
from ..backup.q import QTable, expected_backup
from ..errors import InputError
from ..game import Game, Role, other
from ..policies.inputs import Round
from ..policies.players import Move, Player
from ..problem import DiscountedReturn, Objective, Problem
from ..rollouts.draws import Draws
from ..rollouts.listing import listing_fault
from ..rows import repeated
from .matches import Match, meet, outcome_worth

#: The budget for listing a game: about 250 MB, and a minute.
MAX_TRANSITIONS, MAX_SECONDS = 10_000_000, 60
# `solve` lists states past the horizon too, while there are few, so that each has a value for a whole game.
SPARE_ROUNDS, SPARE_TRANSITIONS = 200, 200_000
TRANSITIONS_AT_ONCE = 200_000
#: Replies whose outcomes differ in worth by less than this share are equally good.
TIE = 1e-9
#: The chance of an outcome is the plain sum of its chances in each round.
UNDISCOUNTED = DiscountedReturn(1.0)


class TooLarge(InputError):
    """Listing the game would take more than its budget."""


def is_finite(problem: Problem) -> bool:
    return problem.action_counts is not None and not problem.hidden_chance and problem.finite_starts() is not None


class FiniteGame:
    """Every state that play can reach within the horizon, and each transition, indexed `[state, a, b, chance]`.

    States are numbered in the order of `first_round`, the earliest round in which each can occur. The game is
    `closed` if no transition leads to a state that is not listed.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, spare_rounds: int = 0) -> None:
        starts, counts, name = problem.finite_starts(), problem.action_counts, problem.name
        if starts is None or counts is None or problem.hidden_chance:
            raise InputError(
                f"{name} is not finite: it needs discrete actions, `finite_starts` and no chance but `noise`."
            )
        if fault := listing_fault(problem):
            raise InputError(f"{name}: {fault}")
        self.problem, self.counts = problem, counts
        self.noise, chances = problem.finite_noise()
        self.chances = chances.double() / chances.double().sum()
        if self.noise.shape[1] != problem.noise_size:
            raise InputError(f"{name} is finite and random, so it must define `finite_noise`.")
        self._numbers: dict[tuple[float, ...], int] = {}
        self._fresh: list[tuple[float, ...]] = []
        self.starts = self._register(starts)
        parts, each, deadline = [], math.prod(counts) * len(self.chances), time.monotonic() + MAX_SECONDS
        for round in range(problem.horizon + spare_rounds):
            if not self._fresh or (round >= problem.horizon and len(self._numbers) * each > SPARE_TRANSITIONS):
                break
            fresh, self._fresh = torch.tensor(self._fresh, dtype=starts.dtype), []
            too_many = len(self._numbers) * each > MAX_TRANSITIONS
            for states in fresh.split(max(1, TRANSITIONS_AT_ONCE // each)):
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
        problem, shape = self.problem, (len(states), *self.counts, len(self.chances))
        state, first, second, chance = torch.cartesian_prod(*map(torch.arange, shape)).t()
        moves = leader_options(problem, states)
        allowed = follower_options(problem, repeated(states, shape[1]), moves.actions.flatten(0, 1)).allowed.view(
            shape[:3]
        )
        actions = problem.leader_actions.at(first), problem.follower_actions.at(second)
        after, reward, outcome = problem.step(states[state], *actions, self.noise[chance])
        outcome = torch.zeros_like(state) if outcome is None else outcome.long()
        playable = moves.allowed[state, first] & allowed[state, first, second]
        following, goes_on = torch.zeros_like(state), playable & (outcome == 0)
        following[goes_on] = self._register(after[goes_on])
        reward = reward.double().where(playable, 0)
        return moves.allowed, allowed, following.view(shape), reward.view(shape), outcome.view(shape)

    def q(self, objective: Objective, reward: Tensor, next_values: Tensor) -> Tensor:
        """`E[r + γV(s')]`, `[state, a, b]`, from a `reward` for each transition and a value for each state."""
        next_value = next_values[self.next].where(self.outcome == 0, objective.after_end)
        return expected_backup(objective, reward.flatten(), next_value.flatten(), self.chances).view(self.allowed.shape)

    @property
    def after_end(self) -> Tensor:
        """V after the last round, `[state]`."""
        return torch.full((len(self.states),), self.problem.objective.after_end, dtype=torch.float64)

    def backup(self, round: int, next_values: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """V `[state]`, and each player's chance of each of its actions there."""
        table = QTable(self.q(self.problem.objective, self.reward, next_values), self.allowed, self.legal)
        if self.problem.simultaneous:
            values, leader, follower = table.mixed_solution()
            return values, (leader, follower)
        best_replies = table.q.where(table.allowed, -math.inf).argmax(dim=2)
        return table.value(), (_surely(table.choice(), self.counts[0]), _surely(best_replies, self.counts[1]))


class _TablePlayer(Player):
    """Plays by `chances[round, state, action]`, or for a follower that sees the move `[round, state, a, action]`."""

    def __init__(self, finite: FiniteGame, role: Role, chances: Tensor) -> None:
        super().__init__(finite.problem, role)
        self.finite, self.chances = finite, chances
        self.stochastic = chances.is_floating_point()

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        chances = self.chances[torch.as_tensor(round).clamp(max=len(self.chances) - 1), self.finite.numbers(state)]
        if chances.dim() == 3 and leader_action is not None:
            chances = chances[torch.arange(len(state)), self.problem.leader_actions.index(leader_action)]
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
    problem = Problem(game)
    try:
        return solved(FiniteGame(problem, SPARE_ROUNDS))
    except LookupError:  # It has a table with a row for each round.
        return solved(FiniteGame(problem))


def solved(finite: FiniteGame) -> Solution:
    problem = finite.problem
    by_rounds_left = list(backward_induction(problem.horizon, finite.after_end, finite.backup))
    values = [finite.after_end, *(values for values, _ in by_rounds_left)]
    leader, follower = zip(*(strategies for _, strategies in by_rounds_left), strict=True)
    kept = torch.arange(len(finite.states))[finite.first_round < (math.inf if finite.closed else problem.horizon)]
    left = problem.horizon - finite.first_round[kept] * (not finite.closed)
    return Solution(
        float(values[-1][finite.starts].mean()),
        finite.states[kept],
        torch.stack(values)[left, kept],
        _TablePlayer(finite, "leader", torch.stack(leader[::-1])),
        _TablePlayer(finite, "follower", torch.stack(follower[::-1])),
    )


def exact_value(finite: FiniteGame) -> Tensor:
    """The game's value from each start."""
    ((values, _),) = deque(backward_induction(finite.problem.horizon, finite.after_end, finite.backup), maxlen=1)
    return values[finite.starts]


def _chances_of(finite: FiniteGame, player: Player, round: int) -> Tensor:
    """`[state, a, 1]` for a leader and `[state, a, b]` for a follower; 0 at states that cannot occur yet."""
    (firsts, seconds), states = finite.counts, finite.states[finite.first_round <= round]
    if player.role == "leader":
        found = player.probabilities(states, None, round)[:, :, None]
    else:
        moves = leader_options(finite.problem, states).actions.flatten(0, 1)
        found = player.probabilities(repeated(states, firsts), moves, round).view(-1, firsts, seconds)
    found = found.double() / found.double().sum(dim=1 if player.role == "leader" else 2, keepdim=True)
    return torch.cat([found, found.new_zeros(len(finite.states) - len(found), *found.shape[1:])])


class _ReplyValues(NamedTuple):
    """From each state in one round: the best reply's return, and for each outcome the chance that it comes."""

    returns: Tensor
    rates: list[Tensor]


@torch.no_grad()
def exact_reply(finite: FiniteGame, opponent: Player, draws: Draws) -> tuple[float, Tensor, Match]:
    """The best reply's return, and the rate of each outcome under the reply that is best by outcome and then by
    return, both over all start states; and that reply played on `draws`. The opponent may be mixed.
    """
    problem, role = finite.problem, other(opponent.role)
    sign, worth = 1 if role == "follower" else -1, outcome_worth(problem).double()

    def own(q: Tensor, theirs: Tensor) -> Tensor:
        """What each of the replier's actions is worth, `[state, 1 or a, action]`."""
        if role == "leader":
            return (q * theirs).sum(dim=2)[:, None]
        return (q * theirs).sum(dim=1, keepdim=True) if problem.simultaneous else q

    def chosen(values: Tensor, choice: Tensor, theirs: Tensor) -> Tensor:
        values = values.gather(2, choice[:, :, None]).squeeze(2)
        return (values * theirs[:, :, 0]).sum(dim=1) if values.shape[1] > 1 else values[:, 0]

    options = finite.legal[:, None] if role == "leader" else finite.allowed[:, : 1 if problem.simultaneous else None]
    endings = [(finite.outcome == code).double() * (code > 0) for code in range(len(worth))]

    def backup(round: int, later: _ReplyValues) -> tuple[_ReplyValues, Tensor]:
        theirs = _chances_of(finite, opponent, round)
        returns = own(finite.q(problem.objective, finite.reward, later.returns), theirs)
        gains = (sign * returns).where(options, -math.inf)

        rates = [own(finite.q(UNDISCOUNTED, *pair), theirs) for pair in zip(endings, later.rates, strict=True)]
        merit = (sign * torch.stack(rates, dim=3) @ worth).where(options, -math.inf)
        is_best = merit >= merit.amax(dim=2, keepdim=True) - TIE * worth.abs().max()
        choice = gains.where(is_best, -math.inf).argmax(dim=2)

        values = _ReplyValues(
            chosen(returns, gains.argmax(dim=2), theirs), [chosen(each, choice, theirs) for each in rates]
        )
        return values, _surely(choice.squeeze(1), options.shape[2])

    # A game that is still going after the last round has timed out, which is the outcome 0.
    timed_out = [torch.full_like(finite.after_end, code == 0) for code in range(len(worth))]
    plan = []
    for values, choices in backward_induction(problem.horizon, _ReplyValues(finite.after_end, timed_out), backup):
        first = values
        plan.append(choices)
    match = meet(problem, _TablePlayer(finite, role, torch.stack(plan[::-1])), opponent, draws)
    return float(first.returns[finite.starts].mean()), torch.stack(first.rates, dim=1)[finite.starts].mean(dim=0), match
