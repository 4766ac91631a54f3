"""A finite game as tables: every state that play can reach, each transition, and the backup over them."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..backup.fixed_point import fixed_point, transition_matrix
from ..backup.induction import backward_induction
from ..backup.options import follower_options, leader_options
from ..backup.q import QTable, expected_backup
from ..errors import InputError, TooLarge
from ..problem import Objective, Problem
from ..rollouts.listing import listing_fault
from ..rows import Round, repeated, rounds_of

#: The budget for listing a game: about 250 MB, and a minute.
MAX_TRANSITIONS, MAX_SECONDS = 10_000_000, 60
# `solve` lists states past the horizon too, while there are few, so that each has a value for a whole game.
SPARE_TRANSITIONS = 200_000
TRANSITIONS_AT_ONCE = 200_000
#: With no last round: the share of V to which it is found, in at most so many sweeps.
PRECISION, MOST_SWEEPS = 1e-10, 30_000
#: A V that one more backup moves by over this share of the largest reward is no fixed point.
SETTLED = 1e-6


def is_finite(problem: Problem) -> bool:
    return problem.action_counts is not None and not problem.hidden_chance and problem.finite_starts() is not None


class FiniteGame:
    """Every state that play can reach within the horizon, and each transition, indexed `[state, a, b, chance]`.

    States are numbered in the order of `first_round`, the earliest round in which each can occur. The game is
    `closed` if no transition leads to a state that is not listed. Where its rules depend on the round, a state is
    listed anew for each.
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
        # What a shield allows depends on the rounds that are left.
        self.is_timed = bool(problem.timed_methods or (problem.shield and not problem.is_endless))
        self.starts = self._register(starts, 0)
        parts, each, deadline = [], math.prod(counts) * len(self.chances), time.monotonic() + MAX_SECONDS
        for round in (
            itertools.count() if problem.is_endless else range(problem.horizon + spare_rounds * (not self.is_timed))
        ):
            if not self._fresh or (round >= problem.round_limit and len(self._numbers) * each > SPARE_TRANSITIONS):
                break
            fresh, self._fresh = torch.tensor(self._fresh, dtype=starts.dtype), []
            too_many = len(self._numbers) * each > MAX_TRANSITIONS
            for states in fresh.split(max(1, TRANSITIONS_AT_ONCE // each)):
                if too_many or time.monotonic() > deadline:
                    raise TooLarge(
                        f"{name} is too large to list: over {MAX_TRANSITIONS:,} transitions or {MAX_SECONDS} seconds."
                    )
                parts.append((states, torch.full((len(states),), round), *self._expand(states, round)))
        (
            self.states,
            self.first_round,
            self.legal,
            self.allowed,
            following,
            self.reward,
            self.outcome,
            *self.shortfall,
        ) = map(torch.cat, zip(*parts, strict=True))
        self.is_listed = following < len(self.states)
        self.closed, self.next = not (self._fresh or self.is_timed), following.where(self.is_listed, 0)

    def _register(self, states: Tensor, round: int) -> Tensor:
        found = []
        for row in map(tuple, states.tolist()):
            if (key := (round * self.is_timed, *row)) not in self._numbers:
                self._numbers[key] = len(self._numbers)
                self._fresh.append(row)
            found.append(self._numbers[key])
        return torch.tensor(found, dtype=torch.long)

    def numbers(self, states: Tensor, round: Round = 0) -> Tensor:
        rounds = (rounds_of(round, states) * self.is_timed).tolist()
        keys = ((round, *row) for round, row in zip(rounds, states.tolist(), strict=True))
        found = [self._numbers.get(key, len(self.states)) for key in keys]
        if found and max(found) >= len(self.states):
            raise InputError(
                f"No game reaches the state {states[found.index(max(found))].tolist()}. Give one that does."
            )
        return torch.tensor(found, dtype=torch.long)

    def _expand(self, states: Tensor, round: int) -> tuple[Tensor, ...]:
        problem, shape = self.problem, (len(states), *self.counts, len(self.chances))
        state, first, second, chance = torch.cartesian_prod(*map(torch.arange, shape)).t()
        rounds = rounds_of(round, states)
        moves = leader_options(problem, states, rounds)
        allowed = follower_options(
            problem, repeated(states, shape[1]), repeated(rounds, shape[1]), moves.actions.flatten(0, 1)
        ).allowed.view(shape[:3])
        actions = problem.leader_actions.at(first), problem.follower_actions.at(second)
        after, reward, outcome = problem.step(states[state], round, *actions, self.noise[chance])
        outcome = torch.zeros_like(state) if outcome is None else outcome.long()
        # A leader with another shield may make a move that this problem's forbids.
        possible = leader_options(problem.shielded(None), states, rounds) if problem.shield else moves
        playable = possible.allowed[state, first] & allowed[state, first, second]
        following, goes_on = torch.zeros_like(state), playable & (outcome == 0)
        following[goes_on] = self._register(after[goes_on], round + 1)
        reward = reward.double().where(playable, 0)
        shortfall = problem.objective.shortfall(after, round + 1)
        tables = following, reward, outcome, *([] if shortfall is None else [shortfall.double()])
        return moves.allowed, allowed, *(each.view(shape) for each in tables)

    def is_known(self) -> Tensor:
        """Bool `[rounds, state]`: whether all that can follow the state from that round on has been listed."""
        goes_on = (self.legal[:, :, None] & self.allowed)[..., None] & (self.outcome == 0)
        if self.is_timed:
            return self.first_round == torch.arange(self.problem.horizon)[:, None]
        rows = [torch.ones(len(self.states), dtype=torch.bool)]
        for _ in range(0 if self.problem.is_endless else self.problem.horizon - 1):
            rows.append(
                rows[-1] if self.closed else (~goes_on | (self.is_listed & rows[-1][self.next])).flatten(1).all(dim=1)
            )
        return torch.stack(rows[::-1])

    def q(self, objective: Objective, reward: Tensor, next_values: Tensor) -> Tensor:
        """`E[r + γV(s')]`, `[state, a, b]`, from a `reward` for each transition and a value for each state."""
        next_value = next_values[self.next].where(self.outcome == 0, objective.after_end)
        next_value = objective.onward(next_value, self.shortfall[0] if self.shortfall else None)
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
        return table.value(), (surely(table.choice(), self.counts[0]), surely(best_replies, self.counts[1]))

    def stationary(self, backup: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
        """The fixed point of `backup`, which gives V and the chance `[state, a, b]` of each pair of actions."""
        if not self.problem.objective.is_sum:  # The largest reward only grows with the rounds, up to its limit.
            values = self.after_end
            for _ in range(MOST_SWEEPS):
                before, values = values, backup(values)[0]
                if torch.allclose(before, values, rtol=PRECISION, atol=0):
                    break
            return values

        def sweep(values: Tensor) -> tuple[Tensor, Callable[[], Any]]:
            backed_up, pairs = backup(values)
            return backed_up, lambda: transition_matrix(
                self.next, pairs[..., None] * self.chances * (self.outcome == 0)
            )

        values = fixed_point(self.after_end, sweep, self.problem.discount, PRECISION, MOST_SWEEPS)
        if not torch.allclose(backup(values)[0], values, rtol=0, atol=SETTLED * float(self.reward.abs().max())):
            raise InputError(
                f"{self.problem.name} has no last round, and its return has no bound: a player can keep it going for "
                "ever. Give it a discount under 1, or a horizon."
            )
        return values

    def induction(self) -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
        """What `backup` gives for each round, from the last one back; or with no last round, for any."""
        if not self.problem.is_endless:
            return backward_induction(self.problem.horizon, self.after_end, self.backup)

        def backup(values: Tensor) -> tuple[Tensor, Tensor]:
            values, (leader, follower) = self.backup(0, values)
            return values, leader[:, :, None] * follower.view(len(values), -1, self.counts[1])

        return iter([self.backup(0, self.stationary(backup))])


def surely(choice: Tensor, count: int) -> Tensor:
    return choice[..., None] == torch.arange(count)
