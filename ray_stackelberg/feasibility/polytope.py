"""Projecting a follower's actions onto all of its constraints at once, by quadratic programs on their linearisation.

Lengths are in the action's own units. Boxes and linear constraints, equalities among them, are met in one program.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import backend
from ..backend import Fused, as_one_step, fused, loop_of, masked_apply
from ..problem import Problem
from ..rows import TINY, aligned, repeated, where_rows
from ..spaces import ActionSpace
from ..spaces.base import beside
from .projection import WIDEST_COMPILED, Projected, Projection, equalities

#: A finite difference's step. It is long, since g is a float32.
PROBE = 2e-2
#: The judge's is shorter. A long one lands short of a curved edge, by over 1% where the set is far within the bounds.
FINE_PROBE = 2e-3
#: A curved constraint is linearised up to so many times. From far outside, each only halves the distance.
LINEARISATIONS = 8
#: A candidate counts as feasible within this distance of the set.
ROUNDING = 2e-5
#: A deployed action lies this far inside the set, so that no rounding of g makes it infeasible.
MARGIN = 1e-5
#: A constraint or a bound holds an action that is within this distance of it.
ACTIVE = 1e-3
#: It makes a system of constraints solvable where some are parallel, or not active.
RIDGE = 1e-4
#: Accelerated steps on the dual, where shapes must be static.
DUAL_STEPS = 100


def nearest_point(target: Tensor, normals: Tensor, offsets: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """`argmin ‖x - target‖² / 2` subject to `offsets + normals x >= 0` and `low <= x <= high`; and the multipliers.

    `target` is `[n, size]`, `offsets` `[n, k]`, and `normals` `[n, k, size]`, each of length 1 or 0.
    """
    return as_one_step(_nearest_point if target.is_cpu else nearest_point_in_torch, target, normals, offsets, low, high)


def _nearest_point(
    target: Tensor, normals: Tensor, offsets: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    arrays = (each.contiguous().numpy() for each in (target, normals, offsets, low, high))
    point, multipliers = backend.nearest_points(*arrays)
    return torch.from_numpy(point), torch.from_numpy(multipliers)


def nearest_point_in_torch(
    target: Tensor, normals: Tensor, offsets: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """FISTA (Beck and Teboulle, 2009) on the dual, whose primal point is `clip(target + λ normals)`."""

    def point_at(multipliers: Tensor) -> Tensor:
        return (target + (multipliers[:, :, None] * normals).sum(dim=1)).clamp(low, high)

    step_size = 1 / (normals @ normals.mT).abs().sum(dim=2).clamp(min=1)
    multipliers = extrapolated = torch.zeros_like(offsets)
    for step in range(DUAL_STEPS):
        slack = offsets + (normals * point_at(extrapolated)[:, None]).sum(dim=2)
        previous, multipliers = multipliers, (extrapolated - step_size * slack).clamp(min=0)
        extrapolated = multipliers + step / (step + 3) * (multipliers - previous)
    return point_at(multipliers), multipliers


class _Linearised(NamedTuple):
    """`g(x) ≈ lengths · (offsets + normals x)`, and the `distance` by which the point itself breaks any of them."""

    normals: Tensor
    offsets: Tensor
    lengths: Tensor
    distance: Tensor


class _Program(NamedTuple):
    normals: Tensor
    offsets: Tensor
    point: Tensor


class FeasibleSet:
    """The follower's. A *point* is an action in its own units, `(action - centre) / scale`."""

    def __init__(self, problem: Problem, space: ActionSpace, is_constrained: bool, probe: float = PROBE) -> None:
        self.problem = problem
        self.space = space
        self.is_constrained = is_constrained
        self.probe = probe
        self.fallback = Projection(problem, space) if self.is_constrained else None
        self._direct = Fused(space.direct)

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        """Of the points."""
        low, high = (self.space.place(beside(end, self.space.units.scale)) for end in self.space.box())
        return low, high

    def _as_loop(self, function: Callable[..., Any]) -> Callable[..., Any]:
        pays = self.space.units.scale.is_cpu and self.space.dimensions <= WIDEST_COMPILED
        return fused(self.problem, function) if pays else function

    @cached_property
    def _linearised(self) -> Callable[..., _Linearised]:
        return self._as_loop(self._linearise)

    @cached_property
    def _programs(self) -> Callable[..., tuple[Projected, Tensor, _Program]]:
        return self._as_loop(self._program_at)

    def _linearise(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> _Linearised:
        state, round, leader_action, action = aligned(state, round, leader_action, action)
        size, point = self.space.dimensions, self.space.place(action)
        # Probes go toward the middle of the set, since g may be undefined outside it.
        reach = torch.where(point > 0, -self.probe, self.probe)
        probes = action[:, None] + (reach * self.space.units.scale)[:, None] * torch.eye(size, device=action.device)
        slack = self.problem.constraint(state, round, leader_action, action)
        probed = self.problem.constraint(
            repeated(state, size), repeated(round, size), repeated(leader_action, size), probes.flatten(0, 1)
        )
        slopes = ((probed.view(-1, size, slack.shape[1]) - slack[:, None]) / reach[:, :, None]).transpose(1, 2)

        lengths = slopes.square().sum(dim=2).sqrt()
        has_slope = lengths > 0
        lengths = lengths.where(has_slope, 1)
        normals = slopes / lengths[:, :, None]
        distance = (-slack / lengths).where(has_slope | (slack >= 0), math.inf).amax(dim=1)
        offsets = (slack / lengths - (normals * point[:, None]).sum(dim=2)).where(has_slope, 1)
        return _Linearised(normals.nan_to_num(0, 0, 0), offsets.nan_to_num(1, 1, 1), lengths, distance)

    def _program_at(
        self, state: Tensor, round: Tensor, leader_action: Tensor, point: Tensor
    ) -> tuple[Projected, Tensor, _Program]:
        """The action at this point; bool `[n]`, whether a program may mend it; and that program."""
        action = self.space.direct(point)
        linear = self._linearise(state, round, leader_action, action)
        is_feasible = linear.distance <= ROUNDING
        may_mend = ~is_feasible & (linear.distance < math.inf)
        return (
            Projected(action, is_feasible),
            may_mend,
            _Program(linear.normals, linear.offsets, self.space.place(action)),
        )

    def project(self, state: Tensor, round: Tensor, leader_action: Tensor, point: Tensor) -> Projected:
        """The feasible actions nearest to these points. A row of the first three arguments may serve several."""
        if not self.is_constrained:
            return Projected(self._direct(point), torch.ones_like(point[:, 0], dtype=torch.bool))
        return as_one_step(self._project_in_one_call, state, round, leader_action, point)

    def _project_in_one_call(self, state: Tensor, round: Tensor, leader_action: Tensor, point: Tensor) -> Projected:
        """`_project`, with no Python between the passes if the game compiles."""
        rows = state, round, leader_action, point
        if leader_action.is_floating_point() and (loop := loop_of(self._programs, *rows)) is not None:
            arrays = (each.contiguous().numpy() for each in (state, round[:, None], leader_action, point, *self.box))
            constraints = loop.outputs[-2][0][1]
            has_fault, *found = backend.project_points(loop.loop.address, constraints, LINEARISATIONS, *arrays)
            if not has_fault:
                return Projected(*map(torch.from_numpy, found))
        return self._project(LINEARISATIONS, *rows)

    def _project(self, passes: int, state: Tensor, round: Tensor, leader_action: Tensor, point: Tensor) -> Projected:
        """The first program aims at the point itself. Later ones only mend what curvature left of the violation."""
        found, may_mend, program = self._programs(state, round, leader_action, point)
        if passes == LINEARISATIONS:
            return self._solve(passes, state, round, leader_action, *program._replace(point=point))
        if not passes:
            return found
        return masked_apply(may_mend, found, partial(self._solve, passes), state, round, leader_action, *program)

    def _solve(
        self,
        passes: int,
        state: Tensor,
        round: Tensor,
        leader_action: Tensor,
        normals: Tensor,
        offsets: Tensor,
        point: Tensor,
    ) -> Projected:
        nearest, _ = nearest_point(point, normals, offsets, *self.box)
        return self._project(passes - 1, state, round, leader_action, nearest)

    def restore(self, state: Tensor, round: Tensor, leader_action: Tensor, point: Tensor) -> Projected:
        """`project`, with a search that needs no slope wherever that fails."""
        found = self.project(state, round, leader_action, point)
        if self.fallback is None:
            return found
        return masked_apply(
            ~found.feasible, found, self.fallback, state, round, leader_action, self.space.direct(point)
        )

    def strictly_inside(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Tensor:
        """A feasible action, moved `MARGIN` into the set where it is on the boundary. An equality leaves no room."""
        if not self.is_constrained:
            return action
        linear = self._linearised(state, round, leader_action, action)
        normals, offsets = linear.normals, linear.offsets
        point = self.space.place(action)
        inside = self.space.direct(nearest_point(point, normals, offsets - MARGIN, *self.box)[0])
        has_room = (self.problem.constraint(state, round, leader_action, inside) >= 0).all(dim=1)
        if not has_room.all():
            on_boundary = self.space.direct(nearest_point(point, normals, offsets, *self.box)[0])
            action = where_rows((linear.distance > 0) & (linear.distance <= ROUNDING), on_boundary, action)
        return where_rows(has_room & (linear.distance > -MARGIN), inside, action)

    def as_deployed(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Tensor:
        """`strictly_inside`, and then a search wherever a kink has misled that. To overspend a budget by rounding
        would leave the next round with no feasible action.
        """
        action = self.strictly_inside(state, round, leader_action, action)
        if (
            self.fallback is None
            or not (is_broken := self.problem.constraint(state, round, leader_action, action) < 0).any()
        ):
            return action
        linear = self._linearised(state, round, leader_action, action)
        distances = linear.offsets + (linear.normals * self.space.place(action)[:, None]).sum(dim=2)
        is_broken = (is_broken & ~equalities(linear.normals, distances)).any(dim=1)
        kept = Projected(action, ~is_broken)
        return masked_apply(is_broken, kept, self.fallback, state, round, leader_action, action).action

    def following(
        self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, keeps_own_slope: bool
    ) -> Tensor:
        """The feasible `action`, with the gradient of a point that stays on the faces that hold it.

        By the implicit function theorem, `d point = -J⁺ dg` over the active constraints, whose Jacobian is J.
        The action's own gradient counts only along those faces, unless it `keeps_own_slope`.
        """
        fixed, scale = action.detach(), self.space.units.scale
        point, (low, high) = self.space.place(fixed), self.box
        is_free = (point > low + ACTIVE) & (point < high - ACTIVE)
        own = (action - fixed) / scale.clamp(min=TINY)
        change = own if keeps_own_slope else own * is_free
        if self.is_constrained:
            linear = self._linearised(state.detach(), round, leader_action.detach(), fixed)
            slack = self.problem.constraint(state, round, leader_action, fixed) / linear.lengths
            normals = linear.normals * is_free[:, None] * (slack.detach() < ACTIVE)[:, :, None]
            drift = slack - slack.detach()
            if not keeps_own_slope:
                drift = drift + (normals * change[:, None]).sum(dim=2)
            gram = normals @ normals.mT + RIDGE * torch.eye(normals.shape[1], device=normals.device)
            change = change - (torch.linalg.solve(gram, normals) * drift[:, :, None]).sum(dim=1)
        return fixed + change * scale

    def multipliers(
        self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, gradient: Tensor
    ) -> Tensor:
        """λ `[n, constraints]` of the KKT conditions, given the `gradient` of the follower's objective by the point.

        A short step along the gradient is projected back. The constraints that resist it have `λ · step` as their
        multipliers in that program.
        """
        linear = self._linearised(state, round, leader_action, action)
        step = PROBE / gradient.abs().amax(dim=1, keepdim=True).clamp(min=TINY)
        target = self.space.place(action) + step * gradient
        _, found = nearest_point(target, linear.normals, linear.offsets, *self.box)
        return (found / (step * linear.lengths)).where(linear.distance[:, None] <= PROBE, 0)
