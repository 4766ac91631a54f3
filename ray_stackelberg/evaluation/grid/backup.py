"""The backup on a grid, `V_t(s) = min_a max_{b feasible} E[r + γ V_{t+1}(s')]`, and the players that act by it.

With one player frozen, its action replaces its search. V is then what that player concedes to the best reply.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...backup.fixed_point import fixed_point, transition_matrix
from ...backup.induction import backward_induction
from ...backup.options import playable
from ...backup.q import expected_backup
from ...backup.quadrature import Quadrature
from ...feasibility.feasible_set import FeasibleSet, LeaderProjection
from ...game import Role
from ...policies.players import Move, Player
from ...problem import Problem
from ...rows import Round, repeated, rounds_of
from .search import Search
from .values import GridValue
from .vertices import Vertices

#: Transitions computed at once. More would leave the processor's cache.
TRANSITIONS_AT_ONCE = 1 << 17

#: With no last round, a sum is found to this share of its size, in at most so many sweeps.
PRECISION, MOST_NEWTON_SWEEPS = 2e-4, 16
#: The largest reward has settled once a sweep moves it by this share. That may take so many sweeps.
SETTLED, MOST_SWEEPS = 3e-4, 150
#: The share of the safe nodes that a last sweep may still lose.
CREEP = 1e-4
#: About how many sweeps each of the two takes.
USUAL_NEWTON_SWEEPS, USUAL_SWEEPS = 12, 40
#: One more candidate for each of `(state, round)`, `[n, size]`.
Hint = Callable[[Tensor, Tensor], Tensor]


def usual_sweeps(problem: Problem) -> int:
    """How often each node is backed up."""
    if not problem.is_endless:
        return 1
    return USUAL_NEWTON_SWEEPS if problem.objective.is_sum else USUAL_SWEEPS


@dataclass(frozen=True)
class Backup:
    """`searches` has each player that is not `frozen`. Every Q is float64, and `round` is int64 `[n]`."""

    problem: Problem
    value: GridValue
    quadrature: Quadrature
    searches: Mapping[Role, Search]
    projection: FeasibleSet | None
    frozen: Mapping[Role, Player] = field(default_factory=dict)
    leader_hint: Hint | None = None
    leader_projection: LeaderProjection | None = None
    #: Of moving one of the follower's candidates onto its constraints, in transitions.
    projection_cost: int = 0

    def q(
        self, state: Tensor, round: Tensor, actions: tuple[Tensor, Tensor], quadrature: Quadrature | None = None
    ) -> Tensor:
        """`E[r + γV(s', round + 1)]` for each of the follower's actions. A row of the rest may serve several."""
        noise, weights = quadrature or self.quadrature
        count = len(actions[1]) * len(weights)
        rows = [repeated(part, count // len(part)) for part in (state, *actions)]
        noise = noise.expand(len(actions[1]), -1, -1).reshape(count, self.problem.noise_size)
        rounds = repeated(round, count // len(round)) if self.problem.timed_methods else 0
        next_state, reward, outcome = self.problem.step(rows[0], rounds, rows[1], rows[2], noise)
        objective = self.problem.objective
        next_value = self.value(next_state, round + 1)
        if outcome is not None:
            next_value.masked_fill_(outcome != 0, objective.after_end)
        weights = weights.double()
        next_value = objective.onward(next_value, objective.shortfall(next_state, rounds + 1))
        return expected_backup(objective, reward, next_value, weights / weights.sum())

    def cost(self, role: Role) -> int:
        """The transitions behind one of its moves."""
        replies = len(self.quadrature.weights)
        if "follower" in self.searches:
            replies = (replies + self.projection_cost) * self.searches["follower"].cost
        return replies * (self.searches["leader"].cost if role == "leader" and role in self.searches else 1)

    def _in_batches(
        self, role: Role, method: Callable[..., tuple[Tensor, Tensor]], *rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        searches = [search for each, search in self.searches.items() if role in (each, "leader")]
        widest = len(self.quadrature.weights) * math.prod(len(search.candidates) for search in searches)
        # The leader's refinements are narrow, and the follower's search splits its own batch again.
        size = max(1, TRANSITIONS_AT_ONCE * (4 if role == "leader" else 1) // widest)
        if len(rows[0]) <= size:
            return method(*rows)
        actions, values = zip(*map(method, *(part.split(size) for part in rows)), strict=True)
        return torch.cat(actions), torch.cat(values)

    def best_reply(self, state: Tensor, round: Tensor, leader_action: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        """The follower's action, and `max_b Q`. Each of `also` is one more candidate for each state."""
        return self._in_batches("follower", self._best_reply, state, round, leader_action, *also)

    def _best_reply(self, state: Tensor, round: Tensor, first: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        if "follower" in self.frozen:
            second = self.frozen["follower"].act(state, first, round)
            return second, self.q(state, round, (first, second))
        search, more = self.searches["follower"], [each[:, None] for each in also]

        def gains_of(candidates: Tensor) -> tuple[Tensor, Tensor]:
            candidates, allowed = self._feasible(state, round, first, candidates)
            q = self.q(state, round, (first, candidates.flatten(0, 1))).view(len(state), -1)
            return candidates, q if allowed is None else q.where(allowed, math.nan)

        if self.projection and search.actions and len(search.actions.scale) > 1:
            more.append(Vertices(self.problem, search.actions)(state, round, first))
        return search.best(gains_of, len(state), torch.cat(more, dim=1) if more and search.actions else None)

    def _feasible(
        self, state: Tensor, round: Tensor, first: Tensor, candidates: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The follower's candidates as they can be played, and which of them may be; None if all may."""
        count = candidates.shape[1]
        if self.problem.is_masked("follower"):
            return _playable_only(candidates, self.problem.mask(state, round, first))
        if self.projection is None:
            return candidates, None
        moved, feasible = self.projection.project(
            repeated(state, count), repeated(round, count), repeated(first, count), candidates.flatten(0, 1)
        )
        if feasible.numpy().all():
            return moved.view(candidates.shape), None
        # With no feasible action, the follower takes the best of those that break the constraint least.
        feasible = feasible.view(-1, count)
        return moved.view(candidates.shape), feasible | ~feasible.any(dim=1, keepdim=True)

    def best_move(self, state: Tensor, round: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        """The leader's action, and `min_a max_b Q`. Each of `also` is one more candidate for each state."""
        if "leader" in self.frozen:
            first = self.frozen["leader"].act(state, None, round)
            return first, self.best_reply(state, round, first)[1]
        return self._in_batches("leader", self._best_move, state, round, *also)

    def _best_move(self, state: Tensor, round: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        search = self.searches["leader"]

        def gains_of(candidates: Tensor) -> tuple[Tensor, Tensor]:
            candidates, legal = _playable_only(candidates, self.problem.mask(state, round))
            count = candidates.shape[1]
            if self.leader_projection is not None:
                candidates = self.leader_projection(state, round, candidates.flatten(0, 1)).view(candidates.shape)
            q = self.best_reply(repeated(state, count), repeated(round, count), candidates.flatten(0, 1))[1].view(
                -1, count
            )
            return candidates, -q if legal is None else -q.where(legal, math.nan)

        more = [*also, *([self.leader_hint(state, round)] if self.leader_hint else [])]
        first, gain = search.best(gains_of, len(state), torch.stack(more, dim=1) if more and search.actions else None)
        return first, -gain

    def induce(self) -> Tensor:
        """Fills in `value` from the last round back. Gives the leader's action at each node, `[rounds, nodes, ...]`."""
        self.value.end_with(self.problem.objective.after_end)
        if self.problem.is_endless:
            return (self._settle_sum() if self.problem.objective.is_sum else self._settle_largest())[None]
        by_round = [moves for _, moves in backward_induction(self.problem.horizon, self.value, self._fill_round)][::-1]
        some_move = by_round[0][0]
        table = some_move.expand(*self.value.values.shape, *some_move.shape).clone()
        for round, moves in enumerate(by_round):
            if len(moves):
                table[round, : len(moves)] = moves
        return table

    def _settle_sum(self) -> Tensor:
        """With no last round: the fixed point, from the values that `value` has. Gives the leader's actions."""
        value, states = self.value, self.value.states(0)
        rounds, moves = rounds_of(0, states), list[Tensor]()

        def sweep(values: Tensor) -> tuple[Tensor, Callable[[], Any]]:
            value.assign(0, values)
            first, backed_up = self.best_move(states, rounds)
            moves[:] = [first]
            return backed_up, lambda: self._transitions(states, rounds, first)

        fixed_point(value(states, rounds), sweep, self.problem.discount, PRECISION, MOST_NEWTON_SWEEPS)
        return moves[0]

    def _transitions(self, states: Tensor, rounds: Tensor, first: Tensor) -> Any:
        """The chance of going from each node to each, after these moves and the best replies to them."""
        noise, weights = self.quadrature
        second = self.best_reply(states, rounds, first)[0]
        state, first, second = (repeated(each, len(weights)) for each in (states, first, second))
        after, _, outcome = self.problem.step(state, 0, first, second, noise[0].repeat(len(states), 1))
        numbers, shares = self.value.corners(after)
        chances = shares.double() / shares.double().sum(dim=1, keepdim=True)
        chances = chances * (weights.double() / weights.double().sum()).repeat(len(states))[:, None]
        chances = chances if outcome is None else chances * (outcome == 0)[:, None]
        return transition_matrix(numbers.view(len(states), -1), chances.view(len(states), -1))

    def _settle_largest(self) -> Tensor:
        """The largest reward only grows with the rounds. Sweeps end once it has stopped at the nodes that are safe."""
        states = self.value.states(0)
        rounds = rounds_of(0, states)
        # The sweeps start from the margin that a state has already, which interpolates as no infinity would.
        values = -self.problem.margin_with(states, 0, torch.tensor(-self.problem.objective.after_end)).double()
        for _ in range(MOST_SWEEPS):
            self.value.assign(0, values)
            before, (moves, values) = values, self.best_move(states, rounds)
            is_safe = before <= 0
            # On an unstable plant, the edge of the safe set still creeps inward once the mean has stopped.
            is_creeping = (
                self.problem.margin_floor is not None and (is_safe & (values > 0)).sum() > CREEP * is_safe.sum()
            )
            has_settled = (values - before)[is_safe].abs().mean() <= SETTLED * before[is_safe].abs().mean()
            if self.problem.has_target:  # Here the set grows with each sweep.
                is_creeping = (~is_safe & (values <= 0)).sum() > CREEP * is_safe.sum()
            if not (values <= 0).any() or (has_settled and not is_creeping):
                break
        self.value.assign(0, values)
        return moves

    def _fill_round(self, round: int, value: GridValue) -> tuple[GridValue, Tensor]:
        """The one `GridValue` holds all rounds. A round that no game reaches has no nodes, and so no moves."""
        states = value.states(round)
        if not len(states):
            return value, states
        moves, values = self.best_move(states, rounds_of(round, states))
        value.assign(round, values)
        return value, moves


def _playable_only(listed: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Listed actions `[n, count, ...]` with a playable one in place of each that is not, and which those are."""
    if mask is None:
        return listed, None
    allowed = playable(mask, listed.shape[0], listed.shape[1], listed.device)
    index = torch.arange(listed.shape[1]).where(allowed, allowed.int().argmax(dim=1, keepdim=True))
    return listed[0][index], allowed


class GreedyPlayer(Player):
    """Takes the best action by a backup. It also tries the action of `partner`, a player of the same role."""

    def __init__(self, backup: Backup, role: Role, partner: Player | None = None) -> None:
        super().__init__(backup.problem, role)
        self.backup, self.partner = backup, partner if self.space.dimensions else None
        self.leader_projection = backup.leader_projection

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        rounds = rounds_of(round, state)
        also = [self.partner.act(state, leader_action, round)] if self.partner else []
        if leader_action is None:
            return Move(self.backup.best_move(state, rounds, *also)[0])
        return Move(self.backup.best_reply(state, rounds, leader_action, *also)[0])
