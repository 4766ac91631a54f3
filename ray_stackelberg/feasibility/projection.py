"""Moving a real-valued action onto its player's constraint.

Only values of g are used, never its gradient, so any constraint will do and the move can be exported. Lengths are
in the action's own units, and each constraint is weighed by its own slope, so no tolerance assumes a unit.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend import active_tracer, fused, is_compiled, masked_apply
from ..problem import Problem
from ..rows import TINY, aligned, picked, repeated, where_rows
from ..spaces import ActionSpace
from ..spaces.base import beside


class Aim(NamedTuple):
    """How far past the boundary a Newton step aims: as a length, and as a share of the step."""

    margin: float
    overshoot: float


#: One for each Newton step. Going well past the boundary is what ends the zigzag between two constraints.
AIMS = [
    Aim(2e-6, 0.0),
    Aim(1e-5, 0.0),
    Aim(2e-5, 0.01),
    Aim(5e-5, 0.1),
    Aim(1e-4, 0.5),
    Aim(0.0, 0.0),
    Aim(3e-4, 0.9),
    Aim(1e-3, 0.9),
    Aim(0.0, 0.0),
]
#: The first finite difference's step. It is long, since g is a float32.
PROBE = 2e-2
#: So many Newton steps settle most rows, and run as one compiled loop.
QUICK_STEPS = 3
#: An action that lands deeper than this inside the set is taken back to the edge.
DEPTH = 1e-3
#: The fixed actions that are tried where Newton steps fail: so many for each entry, up to so many entries.
FALLBACK_POINTS, FALLBACK_DIMENSIONS = 256, 4
#: Their count on an accelerator, for an action of one entry.
DENSE_POINTS = 2048
#: Steps of these powers of 2 are tried there too. The further ones serve only a set with no bounds.
NEAR_POWERS, FAR_POWERS = range(-10, 0, 2), range(-10, 21, 2)
#: The search for the edge cuts the line into so many sections, so many times.
SECTIONS, NARROWINGS = 16, 4
#: Newton steps that end within this length of a set of one point have found it.
NEAR_POINT = 0.05
#: An equality is met within this length. Its two sides have normals whose cosine is within the second number of -1.
EQUALITY_ROUNDING, OPPOSITE = 4e-6, 1e-4
#: Several constraints are met together after so many linearisations, each with up to so many of them held.
JOINT_PASSES, MOST_HELD = 3, 8
#: A loop holds a copy of g for each entry of the action. With more entries, compiling it costs more than it saves.
WIDEST_COMPILED = 12
#: These bound the memory of the fallback, on the CPU and on an accelerator.
ROWS_AT_ONCE, DEVICE_ROWS_AT_ONCE = 1024, 1 << 13


class Projected(NamedTuple):
    """`action` `[batch, size]`, and bool `[batch]`. Where none is feasible, the action breaks g as little as found."""

    action: Tensor
    feasible: Tensor


#: From a state, its round, the leader's action and a follower's action, to that action in the feasible set.
Project = Callable[[Tensor, Tensor, Tensor, Tensor], Projected]


class _Found(NamedTuple):
    """A search's best point, the last infeasible one before it, and whether the boundary lies far between them."""

    action: Tensor
    feasible: Tensor
    outside: Tensor
    deep: Tensor


class _Loops(NamedTuple):
    quickly: Callable[..., Any]
    step: Callable[..., Any]
    narrow: Callable[..., Any]


@torch.inference_mode(False)
def _plan_of(attempt: int) -> Tensor:
    """A Newton step's margin, the factor on its length, and the divisor of its probe, `[1, 3]`."""
    margin, overshoot = AIMS[attempt]
    return torch.tensor([[margin, 1 + overshoot, 1 + attempt]], dtype=torch.float32)


#: As tensors, so that one compiled loop serves every step.
_PLANS = [_plan_of(attempt) for attempt in range(len(AIMS))]


class Projection:
    """Newton steps on the most violated constraint, which are exact where it is linear. Where they zigzag between
    several, those are met together. Where that fails too, the nearest feasible one of a fixed set of actions stands in.
    A search along the line back then finds the edge.
    """

    def __init__(self, problem: Problem, space: ActionSpace) -> None:
        self.problem = problem
        self.space = space
        self.fallback_count = FALLBACK_POINTS * min(space.outputs, FALLBACK_DIMENSIONS)
        # Its constants are made and cached now, and not within an export.
        self._fallback_points(space.units.scale)
        _shares(SECTIONS)

    @torch.no_grad()
    def __call__(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Projected:
        """A row of the first three may serve several actions."""
        if self._loops is None or active_tracer():
            return self._project(*aligned(state, round, leader_action, action))
        moved, unsettled = self._loops.quickly(state, round, leader_action, action)
        return masked_apply(unsettled, Projected(moved, ~unsettled), self._project, state, round, leader_action, action)

    @cached_property
    def _loops(self) -> _Loops | None:
        """Its parts as compiled loops, in a game that runs as such."""
        if (
            self.space.dimensions > WIDEST_COMPILED
            or not self.space.units.scale.is_cpu
            or not is_compiled(self.problem)
        ):
            return None
        return _Loops(*(fused(self.problem, part) for part in (self.quickly, self._step, self._narrow)))

    def _project(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Projected:
        slack = self._slack(state, round, leader_action, action)
        feasible = is_feasible(slack)
        if not slack.shape[1]:
            return Projected(action, feasible)
        return masked_apply(
            ~feasible, Projected(action, feasible), self._restore, state, round, leader_action, action, slack
        )

    def quickly(self, state: Tensor, round: Tensor, leader_action: Tensor, raw_action: Tensor) -> tuple[Tensor, Tensor]:
        """The action after the first Newton steps, which are enough for most rows; and bool `[batch]`, the others."""
        slack = self._slack(state, round, leader_action, raw_action)
        if not slack.shape[1]:  # A game may have no constraints under some of its parameters.
            return raw_action, ~is_feasible(slack)
        found = _Found(raw_action, is_feasible(slack), raw_action, torch.zeros_like(is_feasible(slack)))
        for attempt in range(self._quick_steps(slack)):
            stepped, slack, _ = self._step(_PLANS[attempt], state, round, leader_action, found.action, slack)
            found = _Found._make(where_rows(found.feasible, *pair) for pair in zip(found, stepped, strict=True))
        return found.action, ~found.feasible | found.deep

    def _is_searched_densely(self, action: Tensor) -> bool:
        """An accelerator takes every Newton step in every row. On a line, a finer lattice finds as much for less."""
        return self.space.outputs == 1 and not action.is_cpu

    def _quick_steps(self, slack: Tensor) -> int:
        return QUICK_STEPS if self.space.outputs > 1 else 1 + (slack.shape[1] > 2)

    def _slack(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Tensor:
        return self.problem.constraint(state, round, leader_action, action)

    def _slacks(self, state: Tensor, round: Tensor, leader_action: Tensor, actions: Tensor) -> Tensor:
        """For several actions at each state, `[batch, actions, constraints]`."""
        count = actions.shape[1]
        slack = self._slack(
            repeated(state, count), repeated(round, count), repeated(leader_action, count), actions.flatten(0, 1)
        )
        return slack.view(-1, count, slack.shape[1])

    def _restore(
        self, state: Tensor, round: Tensor, leader_action: Tensor, raw_action: Tensor, slack: Tensor
    ) -> Projected:
        found = self._newton(0, state, round, leader_action, raw_action, slack)
        unsettled = ~found.feasible
        if not torch.compiler.is_compiling() and raw_action.is_cpu and not active_tracer() and unsettled.any():
            found, unsettled = self._onto_single_point(state, round, leader_action, found)
        if slack.shape[1] > 1 and self.space.outputs > 1:
            found = masked_apply(unsettled, found, self._together, state, round, leader_action, found.action)
            unsettled = unsettled & ~found.feasible
        found = masked_apply(unsettled, found, self._fallback, state, round, leader_action, raw_action, found.action)
        kept = Projected(found.action, found.feasible)
        return masked_apply(
            found.deep & found.feasible, kept, self._edge, state, round, leader_action, found.outside, found.action
        )

    def _onto_single_point(
        self, state: Tensor, round: Tensor, leader_action: Tensor, found: _Found
    ) -> tuple[_Found, Tensor]:
        """A budget that is used up leaves only the action 0, about which Newton steps zigzag. The fallback finds that
        too, at a hundred times the cost. Gives the rows that still need it.
        """
        space, scale = self.space, self.space.units.scale.clamp(min=TINY)
        zero, axes = space.project(torch.zeros(1, space.outputs)), torch.eye(space.outputs)
        around = torch.cat([zero, zero + 2.0 ** NEAR_POWERS[0] * scale * torch.cat([axes, -axes])])
        slack = self._slacks(state, round, leader_action, around.expand(len(state), -1, -1)).amin(dim=2)
        is_near = ((found.action - zero) / scale).abs().amax(dim=1) < NEAR_POINT
        is_point = ~found.feasible & is_near & (slack[:, 1:].amax(dim=1) < slack[:, 0].clamp(max=0))
        action, feasible = (
            where_rows(is_point, zero.expand_as(found.action), found.action),
            found.feasible | (is_point & (slack[:, 0] >= 0)),
        )
        return _Found(action, feasible, found.outside, found.deep & ~is_point), ~found.feasible & ~is_point

    def _newton(
        self, attempt: int, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, slack: Tensor
    ) -> _Found:
        step = self._loops.step if self._loops else self._step
        found, after, again = step(_PLANS[attempt], state, round, leader_action, action, slack)
        if attempt + 1 == (self._quick_steps(slack) if self._is_searched_densely(action) else len(AIMS)):
            return found
        return masked_apply(
            again, found, partial(self._newton, attempt + 1), state, round, leader_action, found.action, after
        )

    def _step(
        self, plan: Tensor, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, slack: Tensor
    ) -> tuple[_Found, Tensor, Tensor]:
        """Where one Newton step lands, g there, and whether another may help."""
        space = self.space
        margin, stretch, probe_divisor = beside(plan, action).split(1, dim=1)
        centre, scale, low, high = (beside(part, action) for part in (*space.units, *space.box()))
        # Probes go toward the middle of the set, since g may be undefined outside it.
        reach = torch.where(action > centre, -PROBE, PROBE) / probe_divisor
        probes = action[:, None] + (reach * scale)[:, None] * torch.eye(space.outputs, device=action.device)
        slopes = (self._slacks(state, round, leader_action, probes) - slack[:, None]) / reach[:, :, None]
        if slack.shape[1] > 1:
            worst = (slack / slopes.abs().sum(dim=1).clamp(min=TINY)).argmin(dim=1, keepdim=True)
            slack, slopes = slack.gather(1, worst), slopes.gather(2, worst[:, None].expand(-1, space.outputs, 1))
        slope = slopes.squeeze(2)
        if space.outputs > 1:  # An entry that a bound holds cannot help.
            slope = slope * ~(((action <= low) & (slope < 0)) | ((action >= high) & (slope > 0)))
        largest = slope.abs().amax(dim=1, keepdim=True).clamp(min=TINY)
        length = largest * (slope / largest).square().sum(dim=1, keepdim=True).sqrt().clamp(min=1)
        step = (slope / length * (margin - stretch * slack / length)).nan_to_num(0, 0, 0)
        moved = space.project(torch.addcmul(action, step, scale))
        after = self._slack(state, round, leader_action, moved)
        landed = after if after.shape[1] == 1 else after.gather(1, worst)
        found = _Found(moved, is_feasible(after), action, (landed > DEPTH * length).squeeze(1))
        return found, after, ~found.feasible & (step != 0).any(dim=1)

    def _together(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> _Found:
        """Each step meets the most violated constraint or bound, and moves only along those that were met before.

        So linear constraints, equalities among them, are met in as many steps as the action has entries.
        """
        space, axes = self.space, torch.eye(self.space.outputs, device=action.device)
        centre, scale, low, high = (beside(part, action) for part in (*space.units, *space.box()))
        sides = torch.cat([axes, -axes]).expand(action.shape[0], -1, -1)
        for _ in range(JOINT_PASSES):
            reach = torch.where(action > centre, -PROBE, PROBE)
            slack = self._slack(state, round, leader_action, action)
            probed = self._slacks(state, round, leader_action, action[:, None] + (reach * scale)[:, None] * axes)
            slopes = ((probed - slack[:, None]) / reach[:, :, None]).transpose(1, 2).nan_to_num(0, 0, 0)
            lengths = slopes.square().sum(dim=2).sqrt().clamp(min=TINY)
            normals, distances = slopes / lengths[:, :, None], slack / lengths
            is_equality = equalities(normals, distances)

            to_bounds = (torch.cat([action - low, high - action], dim=1) / scale.clamp(min=TINY).repeat(2)).clamp(
                max=1e6
            )
            room = torch.cat([(distances - AIMS[0].margin * ~is_equality).where(lengths > TINY, 1), to_bounds], dim=1)
            action = space.project(action + scale * _step_onto_all(torch.cat([normals, sides], dim=1), room))
        allowed = -EQUALITY_ROUNDING * lengths * is_equality
        feasible = (self._slack(state, round, leader_action, action) >= allowed).all(dim=1)
        return _Found(action, feasible, action, torch.zeros_like(feasible))

    def _fallback(
        self, state: Tensor, round: Tensor, leader_action: Tensor, raw_action: Tensor, last: Tensor
    ) -> _Found:
        most = ROWS_AT_ONCE if state.is_cpu else DEVICE_ROWS_AT_ONCE
        if not torch.compiler.is_compiling() and len(state) > most:
            batches = zip(*(part.split(most) for part in (state, round, leader_action, raw_action, last)), strict=True)
            return _Found(*map(torch.cat, zip(*(self._fallback(*batch) for batch in batches), strict=True)))
        space = self.space
        scale, fixed, far = self._fallback_points(raw_action)
        candidates = torch.cat(
            [last[:, None], space.project(last[:, None] + far), fixed.expand(raw_action.shape[0], -1, -1)], 1
        )
        slack = self._slacks(state, round, leader_action, candidates).nan_to_num(-math.inf).amin(dim=2)
        feasible = (slack >= 0).any(dim=1)
        distance = ((candidates - raw_action[:, None]) / scale).square().sum(dim=2).where(slack >= 0, math.inf)
        best = picked(candidates, distance.where(feasible[:, None], -slack).argmin(dim=1))
        return _Found(best, feasible, raw_action, feasible)

    def _fallback_points(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The action's scale, the fixed actions, and the steps from where Newton's ended."""
        space, scale = self.space, self.space.units.scale.to(like).clamp(min=TINY)
        # A set that has shrunk to a point is most often at 0 or in the middle, which an even lattice misses.
        middles = space.project(torch.stack([0 * space.units.centre, space.units.centre])).to(like)
        count = DENSE_POINTS if self._is_searched_densely(like) else self.fallback_count
        fixed = torch.cat([middles, space.spanning(count).to(like)])
        # An open-ended set may be feasible only far from its usual place.
        return (
            scale,
            fixed,
            beside(_steps(space.outputs, NEAR_POWERS if space.is_bounded else FAR_POWERS), like) * scale,
        )

    def _edge(self, state: Tensor, round: Tensor, leader_action: Tensor, outside: Tensor, inside: Tensor) -> Projected:
        """The feasible point nearest to `outside` on the line between the two, to one part in 16⁴."""
        for _ in range(NARROWINGS if state.is_cpu else NARROWINGS // 2):
            outside, inside = (self._loops.narrow if self._loops else self._narrow)(
                state, round, leader_action, outside, inside
            )
        return Projected(inside, torch.ones_like(inside[:, 0], dtype=torch.bool))

    def _narrow(
        self, state: Tensor, round: Tensor, leader_action: Tensor, outside: Tensor, inside: Tensor
    ) -> tuple[Tensor, Tensor]:
        sections = SECTIONS if state.is_cpu else SECTIONS**2  # A launch costs an accelerator more than its rows do.
        shares = beside(_shares(sections), state)
        between = outside[:, None] + shares * (inside - outside)[:, None]
        holds = (self._slacks(state, round, leader_action, between) >= 0).all(dim=2)
        failing = (holds.int().cumsum(dim=1) == 0).sum(dim=1)
        line = torch.cat([outside[:, None], between, inside[:, None]], dim=1)
        return picked(line, failing), picked(line, failing + 1)


@cache
@torch.inference_mode(False)
def _steps(size: int, powers: range) -> Tensor:
    """Each way along each axis, for each of these powers of 2."""
    return torch.cat([sign * 2.0**power * torch.eye(size) for power in powers for sign in (1, -1)])


@cache
@torch.inference_mode(False)
def _shares(sections: int) -> Tensor:
    return torch.arange(1, sections)[:, None] / sections


def equalities(normals: Tensor, distances: Tensor) -> Tensor:
    """Bool `[n, k]`: the constraints that have an opposite one, with no room between the two.

    `normals` `[n, k, size]` have length 1 or 0, and `distances` `[n, k]` are g over the length of its slope.
    """
    are_opposite = (normals[:, :, None] * normals[:, None]).sum(dim=3) < OPPOSITE - 1
    width, size = distances[:, :, None] + distances[:, None], distances.abs()[:, :, None]
    return (are_opposite & (width.abs() <= EQUALITY_ROUNDING + OPPOSITE * size)).any(dim=2)


def _step_onto_all(normals: Tensor, room: Tensor) -> Tensor:
    """A step x `[n, size]` with `room + normals x >= 0`, by Gram-Schmidt on the constraints as they are met."""
    step, along = torch.zeros_like(normals[:, 0]), normals
    for _ in range(min(normals.shape[2], MOST_HELD)):
        # `along` has each normal less its part in those that are held. One that lies in their span cannot be met.
        squares = along.square().sum(dim=2)
        missing = (-room - (normals * step[:, None]).sum(dim=2)).clamp(min=0) * (squares > OPPOSITE)
        largest, worst = missing.max(dim=1)
        direction, square = (
            picked(along, worst) * (largest > 0)[:, None],
            picked(squares, worst).clamp(min=OPPOSITE)[:, None],
        )
        step = step + largest[:, None] / square * direction
        along = along - (along * direction[:, None]).sum(dim=2, keepdim=True) * (direction / square)[:, None]
    return step


def is_feasible(slack: Tensor) -> Tensor:
    return slack[:, 0] >= 0 if slack.shape[1] == 1 else (slack >= 0).all(dim=1)


class _OntoLeaderConstraint(Projection):
    """No move comes before the leader's, so its `leader_action` has no entries."""

    def _slack(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Tensor:
        return self.problem.leader_constraint(state, round, action)


class LeaderProjection:
    """Onto the leader's constraint, and then through the problem's shield, which keeps to that constraint."""

    def __init__(self, problem: Problem, space: ActionSpace) -> None:
        self.onto_constraint = _OntoLeaderConstraint(problem, space) if problem.has_leader_constraint else None
        self.shield = problem.shield

    @staticmethod
    def of(problem: Problem, space: ActionSpace) -> "LeaderProjection | None":
        return LeaderProjection(problem, space) if problem.needs_leader_projection else None

    def __call__(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        """A row of the first two may serve several actions."""
        if self.onto_constraint is not None:
            action = self.onto_constraint(state, round, state[:, :0], action).action
        return action if self.shield is None else self.shield(*aligned(state, round, action))
