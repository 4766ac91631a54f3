"""`max_{b feasible} Q(s, a, b)` for real-valued actions, by projected gradient ascent from several starts.

Where Q is concave in b the best reply is inside the set or on a face, and ascent finds it. Where Q is convex it is at a
vertex, and every vertex is a local maximum. So the search also moves each entry to its other end.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..polytope import FeasibleSet
from ..problem import Problem
from ..rows import TINY, picked
from ..spaces import ActionSpace
from ..spaces.base import beside
from ..spaces.continuous import OPEN_REACH
from .q import Value, action_values
from .quadrature import Quadrature

#: Steps along the gradient, in the action's units. The first also measures curvature, and the last reaches a vertex.
PROBING_STEP, MIDDLING_STEP, VERTEX_STEP = 0.03, 0.3, 100.0
#: With more entries than this, several share a flip.
MOST_FLIPS = 12


class Reply(NamedTuple):
    """A feasible action `[n, size]`, and its Q `[n]`."""

    action: Tensor
    q: Tensor


class Slopes(NamedTuple):
    """Q `[n]`, and its gradients by the state and by each action."""

    q: Tensor
    state: Tensor
    leader: Tensor
    follower: Tensor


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
    def __init__(self, problem: Problem, value: Value, feasible: FeasibleSet, steps: int) -> None:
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

    @torch.inference_mode(False)
    @torch.enable_grad()
    def slopes(self, at: Situation, action: Tensor) -> Slopes:
        leaves = [each.clone().requires_grad_() for each in (at.state, at.leader_action, action)]
        quadrature = Quadrature(*(each.clone() for each in at.quadrature))
        q = action_values(self.problem, self.value, leaves[0], at.round.clone(), (leaves[1], leaves[2]), quadrature)
        if not q.requires_grad:
            return Slopes(q, *map(torch.zeros_like, leaves))
        gradients = torch.autograd.grad(q.sum(), leaves, materialize_grads=True)
        return Slopes(q.detach(), *(each.nan_to_num(0, 0, 0) for each in gradients))

    def best(self, at: Situation, start: Tensor) -> Reply:
        """`start` is a feasible action. The flips come after the first ascent step."""
        reply, gradient = self._ascend(at, start)
        reply = self._flip(at, reply, gradient)
        for _ in range(self.steps - 1):
            reply, _ = self._ascend(at, reply.action)
        return reply

    def _evaluated(self, at: Situation, points: Tensor) -> Reply:
        """For `points` `[n, count, size]`, the feasible actions nearest to them, and Q; -inf where none was found."""
        action, is_feasible = self.feasible.project(at.state, at.round, at.leader_action, points.flatten(0, 1))
        actions = at.leader_action, action
        q = action_values(self.problem, self.value, at.state, at.round, actions, at.quadrature)
        return Reply(action.view(points.shape), q.where(is_feasible & ~q.isnan(), -math.inf).view(points.shape[:2]))

    @staticmethod
    def _better(reply: Reply, candidates: Reply) -> Reply:
        q, winner = candidates.q.max(dim=1)
        wins = q > reply.q
        return Reply(picked(candidates.action, winner).where(wins[:, None], reply.action), q.where(wins, reply.q))

    def _within_reach(self, point: Tensor, targets: Tensor) -> Tensor:
        """An entry with no bound has no vertex, so it goes no further than the critic has been."""
        if self.space.is_bounded:
            return targets
        near = targets.clamp(point[:, None] - OPEN_REACH, point[:, None] + OPEN_REACH)
        return near.where(beside(self.space.open_ended, point), targets)

    def _ascend(self, at: Situation, action: Tensor) -> tuple[Reply, Tensor]:
        """One step with a line search. Also gives the gradient by the point that it began at."""
        slopes, point = self.slopes(at, action), self.space.place(action)
        gradient = slopes.follower * self.space.units.scale
        direction = gradient / gradient.abs().amax(dim=1, keepdim=True).clamp(min=TINY)
        steps = torch.stack([PROBING_STEP * direction, VERTEX_STEP * direction], dim=1)
        first = self._evaluated(at, self._within_reach(point, point[:, None] + steps))

        # The peak of the parabola through Q here, its slope, and Q after the probing step.
        probe = self.space.place(first.action[:, 0]) - point
        rise = (gradient * probe).sum(dim=1)
        bend = rise - (first.q[:, 0] - slopes.q)
        to_peak = (rise / (2 * bend)).where(bend > 0, math.inf).nan_to_num(0).clamp(0, 2 / PROBING_STEP)
        steps = torch.stack([to_peak[:, None] * probe, MIDDLING_STEP * direction], dim=1)
        second = self._evaluated(at, point[:, None] + steps)

        reply = Reply(action, slopes.q.nan_to_num(-math.inf))
        return self._better(self._better(reply, first), second), gradient

    def _flip(self, at: Situation, reply: Reply, gradient: Tensor) -> Reply:
        """Tries each entry at the end that the gradient led away from, then all entries, then all that gained."""
        point, flipped = self.space.place(reply.action), beside(self.flipped, gradient)
        other_end = point - 2 * OPEN_REACH * torch.where(gradient < 0, -1.0, 1.0)
        other_end = self._within_reach(point, other_end[:, None]).clamp(*self.feasible.box)
        singles = other_end.where(flipped, point[:, None])
        if len(flipped) == 1:
            return self._better(reply, self._evaluated(at, singles))
        found = self._evaluated(at, torch.cat([singles, other_end], dim=1))

        gains = ((found.q[:, :-1] > reply.q[:, None])[:, :, None] & flipped).any(dim=1, keepdim=True)
        together = self._evaluated(at, other_end.where(gains, point[:, None]))
        return self._better(self._better(reply, found), together)
