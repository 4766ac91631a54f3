"""Robust dual dynamic programming: sweeps that add cuts and points until a game's two bounds meet.

A sweep goes forward by the action that is best by the cuts, and the reply that is worst by the points. On the way back
it adds a cut and a point at each state. Both bounds hold after every step, so it can stop at any time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, NotConvex
from ..feasibility.feasible_set import ROUNDING, LeaderProjection
from ..rows import rounds_of
from .plan import Bounds, Branches, Plan
from .programs import TOLERANCE, Decision

#: The bounds are close enough once they are this share of the value apart.
GAP = 1e-3
#: That share is of no less than the first of these, and of no more than the second, in units of a round's reward and
#: for each round. So neither a value near 0 nor a constant in the rewards makes it meaningless.
SMALLEST_VALUE, LARGEST_VALUE = 1e-3, 10.0
#: So many of the replies that a sweep did not take get a point too. Without any, the upper bound stalls.
SIBLINGS = 3
#: After so many sweeps that add nothing, the programs' own tolerance is all that is left.
IDLE_SWEEPS = 30
#: A sweep that only adds cuts takes a random reply this often.
RANDOM_REPLIES = 0.5


class Infeasible(InputError):
    """No policy keeps the leader's constraint and the safety margin."""


class _Visit(NamedTuple):
    round: int
    level: int
    x: np.ndarray


class Solver:
    def __init__(self, plan: Plan, starts: Tensor) -> None:
        self.plan, self.model = plan, plan.model
        self.starts, counts = starts.unique(dim=0, return_counts=True)
        self.weights = (counts / counts.sum()).double().numpy()
        self.generator = np.random.default_rng(0)
        self.added = self.idle_sweeps = 0
        #: For each start. The lower bounds are of the game itself, with no reserve on its margin.
        self.lower, self.upper = np.full((2, len(self.starts)), [[-np.inf], [np.inf]])
        self._refuse_unsafe_starts()
        self._first_cuts()

    def _refuse_unsafe_starts(self) -> None:
        problem = self.model.problem
        if self.model.has_margin and (margins := problem.margin(self.starts, 0)).min() < 0:
            raise Infeasible(
                f"{problem.name} has no feasible policy: its start {_shown(self.starts[margins.argmin()])} has a "
                f"safety margin of {float(margins.min()):.4g}. Move the start, or loosen safety_margin()."
            )

    def _first_cuts(self) -> None:
        """One for each node, so that every program is bounded. Where the actions are not, that takes a constant."""
        x = self._visit(self.starts[0]).x
        for round in reversed(range(self.model.horizon)):
            for level, node in enumerate(self.plan.nodes[round]):
                program = self.plan.lower_program(round, level)
                if not self.model.problem.leader_actions.is_bounded and (floor := program.solve(None)):
                    node.cuts.add(floor.cuts[0])
                self._cut(_Visit(round, level, x))

    def _visit(self, start: Tensor, reserve: float | None = None) -> _Visit:
        x, level = self.model.place(start[None], self.plan.reserve if reserve is None else reserve)
        return _Visit(0, round(level[0]), x[0])

    def _cut(self, at: _Visit) -> Decision:
        if (decision := self.plan.lower_program(at.round, at.level).solve(at.x)) is None:
            raise NotConvex(f"its program for round {at.round} has no optimum. Give the leader's actions bounds")
        node = self.plan.nodes[at.round][at.level]
        known = node.lower(at.x[None])[0], node.violation(at.x[None])[0]
        for cut, height, before in zip(decision.cuts, (decision.value, decision.violation), known, strict=False):
            if height > before + TOLERANCE / 2:
                node.cuts.add(cut)
                self.added += 1
        return decision

    def _point(self, at: _Visit) -> float:
        """The upper bound there."""
        found = self.plan.upper_program(at.round, at.level).solve(at.x)
        before = self.plan.hull(at.round, at.level).solve(at.x).proved
        if not found.proved < before - TOLERANCE:
            return before
        self.plan.nodes[at.round][at.level].points.add(np.concatenate([at.x, [1, found.value], found.action]))
        self.added += 1
        return found.value

    def _by_points(self, round: int, branches: Branches) -> np.ndarray:
        later = [
            self.plan.hull(round + 1, level).solve(x).penalised
            for x, level in zip(branches.x, branches.levels, strict=True)
        ]
        return branches.rewards + self.model.discount * np.array(later)

    def _sweep(self, at: _Visit, allowed_gap: float | None) -> None:
        """With no `allowed_gap`, it adds cuts alone, and follows them or chance."""
        path: list[tuple[_Visit, list[_Visit]]] = []
        while True:
            decision = self._cut(at)
            path.append((at, siblings := []))
            if at.round + 1 == self.model.horizon or decision.violation > TOLERANCE:
                break
            branches = self.plan.branches(*at, decision.action)
            if allowed_gap is None:
                is_random = self.generator.random() < RANDOM_REPLIES
                returns = (
                    self.generator.random(len(branches.x)) if is_random else self.plan.by_cuts(at.round, branches)[0]
                )
                order = [returns.argmax()]
            else:
                returns = self._by_points(at.round, branches)
                # Each later round must close a little further, so that the first is sure to close.
                allowed = allowed_gap * (1 - (at.round + 1) / (self.model.horizon + 1))
                order = [
                    each for each in np.argsort(-returns)[: 1 + SIBLINGS] if returns[each] > decision.value + allowed
                ]
            if not order:
                break
            at, *others = (_Visit(at.round + 1, int(branches.levels[each]), branches.x[each]) for each in order)
            siblings += others
        for number, (visit, others) in enumerate(reversed(path)):
            for each in others:
                self._cut(each)
                self._point(each)
            if number:
                self._cut(visit)
            if allowed_gap is not None:
                self._point(visit)

    def _bound_start(self, number: int) -> None:
        at = self._visit(self.starts[number])
        if self._cut(at).violation > TOLERANCE:
            self._refuse_infeasible(self.starts[number])
            self.plan.reserve = 0.0
            self.upper[:] = np.inf
            at = self._visit(self.starts[number])
        self.upper[number] = min(self.upper[number], self._point(at))
        self.lower[number] = self._cut(self._visit(self.starts[number], 0.0)).value

    def _refuse_infeasible(self, start: Tensor) -> None:
        """Shows the replies that defeat a leader who keeps its limits as well as the cuts allow."""
        at, model, replies = self._visit(start, 0.0), self.model, []
        if self._cut(at).violation <= TOLERANCE:
            return
        state, problem = start[None], model.problem
        projection = LeaderProjection.of(problem.shielded(None), problem.leader_actions)
        for round in range(model.horizon):
            first = model.leader_action(self._cut(at).action[None])
            first = first if projection is None else projection(state, rounds_of(round, state), first)
            branches = self.plan.branches(*at, model.leader_variables(first)[0])
            worst = np.maximum(branches.violations, self.plan.by_cuts(round, branches)[1]).argmax()
            second = model.follower_action(model.replies_at(round, at.level).actions[worst][None])
            limits = {"leader_constraint": problem.leader_constraint(state, round, first)}
            state = problem.step(state, round, first, second, state[:, :0])[0]
            if model.has_margin:
                limits["safety_margin"] = problem.margin(state, round + 1)
            replies.append(_shown(second[0]))
            if branches.violations[worst] > ROUNDING:
                break
            at = _Visit(round + 1, int(branches.levels[worst]), branches.x[worst])
        least, name = min((float(each.min()), name) for name, each in limits.items() if each.numel())
        raise Infeasible(
            f"{problem.name} has no feasible policy from the start {_shown(start)}. Against a leader that does its "
            f"best to keep its limits, the follower plays {', '.join(replies)}, and in round {round} {name} falls to "
            f"{least:.4g}. Loosen the limits, or give the leader more to act with."
        )

    @property
    def bounds(self) -> Bounds:
        return self.plan.in_game(self.weights @ self.lower, self.weights @ self.upper)

    def solve(self, gap: float, goes_on: Callable[[Bounds], bool]) -> bool:
        """Whether the bounds came within the share `gap`. `goes_on` is asked before each sweep."""
        for number in range(len(self.starts)):
            self._bound_start(number)
        sweeps = 0
        while self.idle_sweeps < IDLE_SWEEPS:
            rounds = self.model.horizon
            allowed = gap * np.clip(abs(self.weights @ self.lower), SMALLEST_VALUE * rounds, LARGEST_VALUE * rounds)
            gaps = self.weights * (self.upper - self.lower)
            if gaps.sum() <= allowed:
                return True
            if not goes_on(self.bounds):
                break
            before, sweeps = self.added, sweeps + 1
            number = int(self.generator.choice((gaps == gaps.max()).nonzero()[0]))
            # Until a plan is proved, the points lead a sweep only to where there are none.
            if np.isinf(gaps[number]) or sweeps % 4 == 0:
                self._sweep(self._visit(self.starts[number]), None)
            self._sweep(self._visit(self.starts[number]), allowed)
            self._bound_start(number)
            self.idle_sweeps = 0 if self.added > before else self.idle_sweeps + 1
        return False

    def explore(self, starts: Tensor, goes_on: Callable[[Bounds], bool]) -> None:
        """Adds cuts along play from these starts against mild replies too, so that the cuts' leader is good there."""
        idle = 0
        for start in starts:
            if idle == IDLE_SWEEPS or not goes_on(self.bounds):
                break
            before = self.added
            self._sweep(self._visit(start), None)
            idle = 0 if self.added > before else idle + 1


def _shown(entries: Tensor) -> str:
    return f"[{', '.join(f'{each + 0.0:.5g}' for each in torch.round(entries, decimals=6).tolist())}]"
