"""A player's feasible real-valued actions, and the projection onto them.

One Newton step settles most rows. In the others all constraints are linearised, and one quadratic program meets them
together, equalities among them. That is exact where they are linear, and is repeated where they are curved. Where it
fails, `searches.py` finds a feasible action with no slopes. Only values of g are used, so any constraint will do and
the projection can be exported.

A *point* is an action in its own units, `(action - centre) / scale`. All lengths are in those.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine import CompiledRows, is_settled, masked_apply, while_loop
from ..game import Role
from ..problem import Problem
from ..rows import TINY, aligned, repeated, where_rows
from ..spaces import ActionSpace
from ..spaces.base import beside
from .programs import Solution, least_squares, nearest_point, rows_last
from .searches import LatticeSearch, edge_between

#: A projected action lies this far inside the set, so that no rounding of g makes it infeasible.
MARGIN = 2e-6
#: For each linearisation, how far past the boundary it aims: as a length, and as a share of the violation. Going well
#: past it ends the zigzag at a kink. Aiming at the boundary itself finds a set that has no inside.
AIMS = torch.tensor([(MARGIN, 0), (1e-5, 0), (2e-5, 0), (5e-5, 0.03), (0, 0), (1e-4, 0.5), (1e-3, 0.9), (0, 0)])
#: The first finite difference's step. It is long, since g is a float32.
PROBE = 2e-2
#: A slope from that is off by about this share, so the first step goes further by as much.
SLOPE_ROUNDING = 1e-5
#: A second difference under this share of the first, for each unit of the step, may be rounding.
STRAIGHT = 0.02
#: A step heeds this share of a constraint's curvature, and so stays outside a convex set until it is near.
TRUSTED_CURVATURE = 0.97
#: An action that lands deeper than this inside the set is taken back to the edge.
DEPTH = 1e-3
#: An action this near to the set misses it by rounding alone, and no search would do better.
ROUNDING = 2e-5
#: An equality is met within this length. Its two sides have normals whose cosine is within the second number of -1.
EQUALITY_ROUNDING, OPPOSITE = 4e-6, 1e-4
#: A constraint or a bound holds an action that is within this distance of it.
ACTIVE = 1e-3
#: It makes a system of constraints solvable where some are parallel, or not active.
RIDGE = 1e-4
#: A compiled program linearises, or searches, so many rows at a time.
AT_ONCE, SEARCHED_AT_ONCE = 256, 16
#: Outside training, the programs are compiled after so many calls.
PATIENCE = 400


class Projected(NamedTuple):
    """`action` `[batch, size]`, and bool `[batch]`. Where none is feasible, the action breaks g as little as found."""

    action: Tensor
    feasible: Tensor


class _Linearised(NamedTuple):
    """`g(point + x) ≈ lengths · (distances + normals x)`. Each normal has length 1, or 0 where g is flat.

    `normals` is `[k, size, n]`, and the others `[k, n]`.
    """

    normals: Tensor
    distances: Tensor
    lengths: Tensor


class _Progress(NamedTuple):
    """`outside` is the last infeasible action, and `depth` the signed distance of `action` into the set."""

    action: Tensor
    outside: Tensor
    depth: Tensor
    feasible: Tensor
    goes_on: Tensor


class FeasibleSet:
    """A leader's has no `leader_action` before it, and is given one with no entries."""

    def __init__(self, problem: Problem, space: ActionSpace, role: Role = "follower") -> None:
        self.problem, self.space, self.role = problem, space, role
        self.is_constrained = problem.needs_projection if role == "follower" else problem.has_leader_constraint
        self.lattice = LatticeSearch(space, self._slacks) if self.is_constrained else None
        self._by_programs = {
            searches: CompiledRows(
                partial(self._project_by_programs, searches), AT_ONCE, PATIENCE, problem.is_traceable
            )
            for searches in (False, True)
        }

    @staticmethod
    def of(problem: Problem, space: ActionSpace) -> "FeasibleSet | None":
        """The follower's, if it has a constraint that no mask enforces."""
        return FeasibleSet(problem, space) if problem.needs_projection else None

    @property
    def box(self) -> tuple[Tensor, Tensor]:
        """Of the points."""
        low, high = (self.space.place(beside(end, self.space.units.scale)) for end in self.space.box())
        return low, high

    @torch.no_grad()
    def project(
        self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, searches: bool = True
    ) -> Projected:
        """The feasible actions nearest to these, which may be beyond the bounds. A row of the rest may serve several.

        Without `searches`, a row whose programs fail is left infeasible, which is enough for one candidate of many.
        """
        if not self.is_constrained:
            return Projected(self.space.project(action), torch.ones_like(action[:, 0], dtype=torch.bool))
        state, rounds, leader_action, target = aligned(state.detach(), round, leader_action.detach(), action.detach())
        rows = state, rounds, leader_action
        action = self.space.project(target)
        slack = rows_last(self._slack(*rows, action))
        # A game may have no constraints under some of its parameters.
        feasible = slack.amin(dim=0) >= 0 if slack.shape[0] else (slack >= 0).all(dim=0)
        if not slack.shape[0] or is_settled(feasible):
            return Projected(action, feasible)
        stepped, suffices = self._newton_step(*rows, target, action, slack)
        found = Projected(where_rows(feasible, action, stepped), feasible | suffices)
        return masked_apply(~found.feasible, found, self._by_programs[searches], *rows, target, at_once=AT_ONCE)

    def project_point(
        self, state: Tensor, round: Tensor, leader_action: Tensor, point: Tensor, searches: bool = True
    ) -> Projected:
        return self.project(state, round, leader_action, self.space.unclipped(point), searches)

    def _newton_step(
        self, state: Tensor, round: Tensor, leader_action: Tensor, target: Tensor, action: Tensor, slack: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step onto the most broken constraint alone, and whether that is the projection. In most rows it is."""
        rows, scale = (state, round, leader_action), beside(self.space.units.scale, action)
        reach, probed = self._probed(*rows, action, PROBE, torch.eye(self.space.dimensions, device=action.device))
        slopes = (probed - slack[:, None]) / reach
        lengths = slopes.square().sum(dim=1).sqrt()
        distances = slack / lengths
        steps = (distances == distances.amin(dim=0)) * (MARGIN - (1 + SLOPE_ROUNDING) * distances) / lengths
        stepped = torch.addcmul(action, scale, (steps[:, None] * slopes).nan_to_num(0, 0, 0).sum(dim=0).t())
        moved = self.space.project(stepped)
        depth = (rows_last(self._slack(*rows, moved)) / lengths).amin(dim=0)
        suffices = (depth >= MARGIN / 4) & (depth <= DEPTH)
        if self.space.dimensions > 1:  # A bound would turn the way to the nearest point.
            suffices = suffices & ((moved == stepped) & (action == target)).all(dim=1)
        return moved, suffices

    def _project_by_programs(
        self, searches: bool, state: Tensor, round: Tensor, leader_action: Tensor, target: Tensor
    ) -> Projected:
        rows, action = (state, round, leader_action), self.space.project(target)

        def linearise_again(progress: _Progress, number: Tensor) -> tuple[_Progress, Tensor]:
            # The first program aims at the target itself. Later ones only mend what curvature left of the violation.
            inputs = *rows, target.where(number == 0, progress.action), progress.action, progress.feasible
            progress = masked_apply(progress.goes_on, progress, partial(self._step, number), *inputs)
            return progress, progress.goes_on

        everywhere = torch.ones_like(action[:, 0], dtype=torch.bool)
        first = _Progress(action, action, torch.zeros_like(action[:, 0]), ~everywhere, everywhere)
        found = while_loop(linearise_again, first, len(AIMS))
        projected = Projected(found.action, found.feasible)
        if not searches:
            return projected
        is_lost = ~found.feasible & ~(found.depth >= -ROUNDING)
        projected = masked_apply(
            is_lost, projected, self._search, *rows, action, found.action, at_once=SEARCHED_AT_ONCE
        )
        # A compiled program may give it rows that were feasible from the first. Those have no edge to go back to.
        has_moved = (found.action != found.outside).any(dim=1)
        is_deep = projected.feasible & (is_lost | ((found.depth > DEPTH) & has_moved))
        ends, edge = (where_rows(is_lost, action, found.outside), projected.action), partial(edge_between, self._slacks)
        return projected._replace(action=masked_apply(is_deep, projected.action, edge, *rows, *ends, at_once=AT_ONCE))

    def _search(self, *rows: Tensor) -> Projected:
        assert self.lattice is not None
        return Projected(*self.lattice(*rows))

    def _step(
        self,
        number: Tensor,
        state: Tensor,
        round: Tensor,
        leader_action: Tensor,
        aim: Tensor,
        action: Tensor,
        was_feasible: Tensor,
    ) -> _Progress:
        """One linearisation at `action`, and the point of it that is nearest to `aim`."""
        rows, scale = (state, round, leader_action), beside(self.space.units.scale, action)
        margin, overshoot = beside(AIMS, action).index_select(0, number[None])[0].unbind()
        linear = self._linearised(*rows, action, PROBE / (1 + number))
        is_equality = _equalities(linear.normals, linear.distances)
        room = linear.distances + (overshoot * linear.distances.clamp(max=0) - margin) * ~is_equality
        toward_aim = (aim - action) / scale.clamp(min=TINY)
        step = self._nearest(action, toward_aim, linear.normals, room).unclipped.t().nan_to_num(0, 0, 0)
        moved = torch.addcmul(action, scale, step)
        # A set that has shrunk to a point is most often at 0, which rounding would miss.
        moved = self.space.project(moved * (moved.abs() > ROUNDING * scale * (margin == 0)))
        depths = rows_last(self._slack(*rows, moved)) / linear.lengths
        depth = (depths + EQUALITY_ROUNDING * is_equality).amin(dim=0)
        # Other arithmetic, as of a compiled game or the user's own, must find it feasible too.
        goes_on = ~(depth >= margin / 4) & ~was_feasible & (moved != action).any(dim=1)
        kept = where_rows(was_feasible & ~(depth >= 0), action, moved)
        return _Progress(kept, action, depth, (depth >= 0) | was_feasible, goes_on)

    def _nearest(self, action: Tensor, step: Tensor, normals: Tensor, distances: Tensor) -> Solution:
        """The feasible step from `action` that is nearest to this one."""
        scale = beside(self.space.units.scale, action).clamp(min=TINY)[:, None]
        low, high = ((beside(end, action)[:, None] - rows_last(action)) / scale for end in self.space.box())
        has_slope = normals.abs().sum(dim=1) > 0
        return nearest_point(rows_last(step), normals, distances.where(has_slope, 1).nan_to_num(1, 1, 1), low, high)

    def _slack(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> Tensor:
        if self.role == "leader":
            return self.problem.leader_constraint(state, round, action)
        return self.problem.constraint(state, round, leader_action, action)

    def _slacks(self, state: Tensor, round: Tensor, leader_action: Tensor, actions: Tensor) -> Tensor:
        """For several actions at each state, `[batch, actions, constraints]`."""
        count = actions.shape[1]
        state, round, leader_action = (repeated(each, count) for each in (state, round, leader_action))
        slack = self._slack(state, round, leader_action, actions.flatten(0, 1))
        return slack.view(-1, count, slack.shape[1])

    def _probed(
        self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, probe: Tensor | float, steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The signed probe of each entry, `[size, n]`; and g `[k, count, n]` after each of `steps` times those."""
        centre, scale = (beside(part, action) for part in self.space.units)
        # Probes go toward the middle of the set, since g may be undefined outside it.
        reach = probe * (1 - 2 * (action > centre).to(action.dtype))
        state, round, leader_action = (torch.cat([each] * len(steps)) for each in (state, round, leader_action))
        slacks = self._slack(state, round, leader_action, (action + reach * scale * steps[:, None]).flatten(0, 1))
        return rows_last(reach), rows_last(slacks).unflatten(1, (len(steps), -1))

    def _linearised(
        self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, probe: Tensor | float = PROBE
    ) -> _Linearised:
        size, axes = self.space.dimensions, torch.eye(self.space.dimensions, device=action.device)
        reach, slacks = self._probed(
            state, round, leader_action, action, probe, torch.cat([axes / 2, axes, axes[:1] * 0])
        )
        halfway, far, slack = slacks.split([size, size, 1], dim=1)
        rise, bend = (each.nan_to_num(0, 0, 0) for each in (far - slack, far + slack - 2 * halfway))
        # The parabola through the three gives a truer slope, but in a straight constraint only adds rounding.
        bend = bend * (bend.abs() > STRAIGHT * probe * rise.abs().amax(dim=1, keepdim=True))
        slopes = (rise - 2 * bend) / reach
        largest = slopes.abs().amax(dim=1, keepdim=True).clamp(min=TINY)
        lengths = largest * (slopes / largest).square().sum(dim=1, keepdim=True).sqrt().clamp(min=1)
        normals, distances = slopes / lengths, (slack / lengths)[:, 0]
        # A convex set curves away from its tangent, so it is further off: at the root of that parabola.
        curvature = (bend / lengths * normals.square()).sum(dim=1).clamp(max=0) * (4 / probe**2)
        discriminant = 1 - 2 * TRUSTED_CURVATURE * curvature * distances.clamp(-1 / TINY, 0.0)
        return _Linearised(normals, 2 * distances / (1 + discriminant.clamp(min=0).sqrt()), lengths[:, 0])

    # How a best action depends on what came before it.

    def multipliers(
        self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor, gradient: Tensor
    ) -> Tensor:
        """λ `[n, constraints]` of the KKT conditions, given the `gradient` of the follower's objective by the point.

        A short step along the gradient is projected back. The constraints that resist it have `λ · step` as their
        multipliers in that program.
        """
        linear = self._linearised(state, round, leader_action, action)
        step = PROBE / gradient.abs().amax(dim=1, keepdim=True).clamp(min=TINY)
        found = self._nearest(action, step * gradient, linear.normals, linear.distances.clamp(min=0)).multipliers
        return (found / linear.lengths).where(linear.distances.amin(dim=0) >= -PROBE, 0).t() / step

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
        if self.is_constrained and (slack := self._slack(state, round, leader_action, fixed)).shape[1]:
            linear = self._linearised(state.detach(), round, leader_action.detach(), fixed)
            normals = linear.normals * (linear.distances < ACTIVE)[:, None] * rows_last(is_free)
            drift = rows_last(slack - slack.detach()) / linear.lengths.where(linear.lengths > TINY, 1)
            if not keeps_own_slope:
                drift = drift + (normals * rows_last(change)).sum(dim=1)
            change = change - (least_squares(normals, drift, RIDGE)[:, None] * normals).sum(dim=0).t()
        return fixed + change * scale


def _equalities(normals: Tensor, distances: Tensor) -> Tensor:
    """Bool `[k, n]`: the constraints that have an opposite one, with no room between the two."""
    if normals.shape[0] == 1:
        return torch.zeros_like(distances, dtype=torch.bool)
    is_thin = (distances[:, None] + distances).abs() <= (EQUALITY_ROUNDING + OPPOSITE * distances.abs())[:, None]
    if is_settled(~is_thin):
        return torch.zeros_like(distances, dtype=torch.bool)
    return (is_thin & ((normals[:, None] * normals).sum(dim=2) < OPPOSITE - 1)).any(dim=1)


class LeaderProjection:
    """Onto the leader's constraint, and then through the problem's shield, which keeps to that constraint."""

    def __init__(self, problem: Problem, space: ActionSpace) -> None:
        self.feasible = FeasibleSet(problem, space, "leader") if problem.has_leader_constraint else None
        self.shield = problem.shield

    @staticmethod
    def of(problem: Problem, space: ActionSpace) -> "LeaderProjection | None":
        return LeaderProjection(problem, space) if problem.needs_leader_projection else None

    def __call__(self, state: Tensor, round: Tensor, action: Tensor, searches: bool = True) -> Tensor:
        """A row of the first two may serve several actions."""
        if self.feasible is not None:
            action = self.feasible.project(state, round, state[:, :0], action, searches).action
        return action if self.shield is None else self.shield(*aligned(state, round, action))
