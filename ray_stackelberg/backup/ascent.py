"""`max_{b feasible} Q(s, a, b)` for real-valued actions, by projected gradient ascent from several starts.

Where Q is concave in b the best reply is inside the set or on a face, and ascent finds it. Where Q is convex it is at a
vertex, and every vertex is a local maximum. So the search also moves each entry to its other end.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine import masked_apply, while_loop
from ..feasibility.feasible_set import FeasibleSet
from ..problem import Problem
from ..rows import TINY, picked
from ..spaces import ActionSpace
from ..spaces.base import beside
from ..spaces.continuous import OPEN_REACH
from .q import LearnedValue, Slopes, action_values, slopes_of
from .quadrature import Quadrature

#: Steps along the gradient, in the action's units. The first also measures curvature, and the last reaches a vertex.
PROBING_STEP, MIDDLING_STEP, VERTEX_STEP = 0.03, 0.3, 100.0
#: With more entries than this, several share a flip.
MOST_FLIPS = 12


class Reply(NamedTuple):
    """A feasible action `[n, size]`, and its Q `[n]`."""

    action: Tensor
    q: Tensor


class _Candidates(NamedTuple):
    """Actions `[n, count, size]`, and Q `[n, count]`, which is -inf where no feasible action was found."""

    action: Tensor
    q: Tensor


class Situation(NamedTuple):
    """Where the follower is to move, and the transitions that Q averages over there."""

    state: Tensor
    round: Tensor
    leader_action: Tensor
    quadrature: Quadrature


def search_cost(space: ActionSpace, steps: int) -> int:
    """About how many values of Q a search takes at one state. A gradient counts as three."""
    return 3 + min(space.dimensions, MOST_FLIPS) + 7 * steps


class ReplySearch:
    def __init__(self, problem: Problem, value: LearnedValue, feasible: FeasibleSet, steps: int) -> None:
        self.problem = problem
        self.value = value
        self.feasible = feasible
        self.space = feasible.space
        self.steps = steps
        self.cost = search_cost(self.space, steps)
        size = self.space.dimensions
        flips = min(size, MOST_FLIPS)
        #: Bool `[flips, size]`: the entries that each flip moves.
        self.flipped = torch.arange(size) % flips == torch.arange(flips)[:, None]

    def slopes(self, at: Situation, action: Tensor) -> Slopes:
        def q(state: Tensor, *actions: Tensor) -> Tensor:
            return action_values(self.problem, self.value, state, at.round, (actions[0], actions[1]), at.quadrature)

        return Slopes(*slopes_of(q, at.state, at.leader_action, action))

    def best(self, at: Situation, start: Tensor) -> Reply:
        """`start` is a feasible action. The flips come after the first ascent step."""

        def step(reply: Reply, number: Tensor) -> tuple[Reply, Tensor]:
            reply, gradient = self._ascend(at, reply.action)
            is_first = (number == 0).expand(len(start))
            reply = masked_apply(is_first, reply, partial(self._flip, at), *reply, gradient, at_once=len(start))
            return reply, torch.ones_like(is_first)

        return while_loop(step, Reply(start, torch.zeros_like(start[:, 0])), self.steps)

    def _evaluated(self, at: Situation, points: Tensor) -> _Candidates:
        """The feasible actions nearest to `points` `[n, count, size]`."""
        action, is_feasible = self.feasible.project_point(*at[:3], points.flatten(0, 1), searches=False)
        actions = at.leader_action, action
        q = action_values(self.problem, self.value, at.state, at.round, actions, at.quadrature)
        return _Candidates(action.view(points.shape), q.where(is_feasible, -math.inf).view(points.shape[:2]))

    def _within_reach(self, point: Tensor, targets: Tensor) -> Tensor:
        """An entry with no bound has no vertex, so it goes no further than the critic has been."""
        if self.space.is_bounded:
            return targets
        near = targets.clamp(point[:, None] - OPEN_REACH, point[:, None] + OPEN_REACH)
        return near.where(beside(self.space.open_ended, point), targets)

    def _ascend(self, at: Situation, action: Tensor) -> tuple[Reply, Tensor]:
        """One step with a line search. Also gives the gradient by the action that it began at."""
        slopes = self.slopes(at, action)
        first_points = self._first_points(action, slopes.follower)

        # As a loop, the projection is compiled once for both tries.
        def attempt(carry: tuple[Reply, _Candidates], number: Tensor) -> tuple[tuple[Reply, _Candidates], Tensor]:
            second_points = self._second_points(action, slopes.follower, slopes.q, *carry[1])
            tried = self._evaluated(at, first_points.where(number == 0, second_points))
            return (_better(*carry[0], *tried), tried), number == 0

        untried = _Candidates(first_points, torch.zeros_like(first_points[:, :, 0]))
        return while_loop(attempt, (Reply(action, slopes.q), untried), 2)[0], slopes.follower

    def _direction(self, by_action: Tensor) -> Tensor:
        gradient = by_action * self.space.units.scale
        return gradient / gradient.abs().amax(dim=1, keepdim=True).clamp(min=TINY)

    def _first_points(self, action: Tensor, by_action: Tensor) -> Tensor:
        point, direction = self.space.place(action)[:, None], self._direction(by_action)
        steps = torch.stack([PROBING_STEP * direction, VERTEX_STEP * direction], dim=1)
        return self._within_reach(point[:, 0], point + steps)

    def _second_points(self, action: Tensor, by_action: Tensor, q: Tensor, tried: Tensor, tried_q: Tensor) -> Tensor:
        """The peak of the parabola through Q here, its slope, and Q after the probing step; and a middling step."""
        point = self.space.place(action)
        probe = self.space.place(tried[:, 0]) - point
        rise = (by_action * self.space.units.scale * probe).sum(dim=1)
        bend = rise - (tried_q[:, 0] - q)
        to_peak = (rise / (2 * bend)).where(bend > 0, math.inf).nan_to_num(0).clamp(0, 2 / PROBING_STEP)
        steps = torch.stack([to_peak[:, None] * probe, MIDDLING_STEP * self._direction(by_action)], dim=1)
        return point[:, None] + steps

    def _flip(self, at: Situation, action: Tensor, q: Tensor, gradient: Tensor) -> Reply:
        """Tries each entry at the end that the gradient led away from, then all entries, then all that gained."""
        reply, flips = Reply(action, q), self._flips(action, gradient)
        found = self._evaluated(at, flips)
        if len(self.flipped) == 1:
            return _better(*reply, *found)
        together = self._evaluated(at, self._gaining_flips(*reply, found.q, flips[:, -1:]))
        return _better(*_better(*reply, *found), *together)

    def _flips(self, action: Tensor, gradient: Tensor) -> Tensor:
        """Each flip by itself; and last, if there are several, all of them."""
        point, flipped = self.space.place(action), beside(self.flipped, gradient)
        other_end = point - 2 * OPEN_REACH * torch.where(gradient < 0, -1.0, 1.0)
        other_end = self._within_reach(point, other_end[:, None]).clamp(*self.feasible.box)
        singles = other_end.where(flipped, point[:, None])
        return singles if len(flipped) == 1 else torch.cat([singles, other_end], dim=1)

    def _gaining_flips(self, action: Tensor, q: Tensor, flipped_q: Tensor, other_end: Tensor) -> Tensor:
        gains = ((flipped_q[:, :-1] > q[:, None])[:, :, None] & beside(self.flipped, q)).any(dim=1, keepdim=True)
        return other_end.where(gains, self.space.place(action)[:, None])


def _better(action: Tensor, q: Tensor, others: Tensor, others_q: Tensor) -> Reply:
    """A Q that is not a number loses."""
    q = q.nan_to_num(-math.inf)
    best_q, winner = others_q.where(~others_q.isnan(), -math.inf).max(dim=1)
    wins = best_q > q
    return Reply(picked(others, winner).where(wins[:, None], action), best_q.where(wins, q))
