"""Many small quadratic programs at once: the nearest point of a polytope within a box.

    minimise ‖x - target‖² / 2    subject to    offsets + normals x >= 0,    low <= x <= high

With multipliers λ >= 0, the best x is `clip(target + λ normals)`. The dual is concave and piecewise quadratic. An
active-set Newton method with an exact line search maximises it, in one step if there is one constraint.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine import masked_apply, while_any
from ..rows import TINY

#: A constraint is met once it is off by less than this length.
TOLERANCE = 3e-7
#: It makes the Newton system solvable where constraints are parallel, or where bounds hold all of their entries.
RIDGE = 1e-9
#: Constraints at a smaller angle count as parallel, since their normals come from finite differences.
PARALLEL = 1e-3
#: A dual that still rises after a step this long has no maximum: no point meets all constraints.
LONGEST_STEP = 1e4
#: Where constraints are few, so many steps take on every broken one. Others take on only the worst.
BOLD_STEPS = 2


#: The unclipped point `[n, size]`, λ `[n, k]`, and bool `[n]`: whether another step may help.
_Iterate = tuple[Tensor, Tensor, Tensor]


class Solution(NamedTuple):
    """`unclipped` is `target + λ normals`, so that a caller's own clip lands exactly on its bounds."""

    unclipped: Tensor
    multipliers: Tensor


def nearest_point(target: Tensor, normals: Tensor, offsets: Tensor, low: Tensor, high: Tensor) -> Solution:
    """`target`, `low` and `high` are `[size, n]`, `offsets` `[k, n]`, and `normals` `[k, size, n]` of length 1 or 0.

    With the n programs last, every sum is over an outer axis, which vectorises.
    """
    count, size, _ = normals.shape
    if size == 1:
        return _on_line(target, normals[:, 0], offsets, low, high)
    program, wanted = _Program(*(each.double() for each in (normals, offsets, low, high))), target.double()
    # Meeting each broken constraint by itself is right where they are at right angles, and no bound interferes.
    multipliers = (-program.offsets - (program.normals * wanted).sum(dim=1)).relu()
    point = wanted + (multipliers[:, None] * program.normals).sum(dim=0)
    is_solved = program.residuals(point, multipliers)[1]
    first = point.where(is_solved, wanted).t(), (multipliers * is_solved).t(), ~is_solved

    most = 1 if count == 1 else min(2 * count + 4, 4 * size + 8)
    point, multipliers, _ = while_any(_step_unsolved, first, most, *program)
    return Solution(point.t().to(target.dtype), multipliers.t().to(target.dtype))


def rows_last(values: Tensor) -> Tensor:
    return values.movedim(0, -1).contiguous()


def _step_unsolved(number: Tensor, point: Tensor, multipliers: Tensor, goes_on: Tensor, *program: Tensor) -> _Iterate:
    rows = *(each.movedim(-1, 0) for each in program), point, multipliers
    return masked_apply(goes_on, (point, multipliers, goes_on), partial(_step, number), *rows, at_once=point.shape[0])


def _step(number: Tensor, *rows: Tensor) -> _Iterate:
    *program, point, multipliers = map(rows_last, rows)
    return _Program(*program).step(point, multipliers, number)


def _on_line(target: Tensor, signs: Tensor, offsets: Tensor, low: Tensor, high: Tensor) -> Solution:
    """The set is an interval. The constraint that the target breaks most is the end that is nearest."""
    slack = offsets + signs * target.clamp(low, high)
    is_worst = (slack == slack.amin(dim=0)) & (slack < 0)
    shares = is_worst / is_worst.sum(dim=0).clamp(min=1)
    end = -(shares * offsets * signs).sum(dim=0)
    return Solution(end.where(is_worst.any(dim=0), target), -shares * (offsets + signs * target))


class _Program(NamedTuple):
    """`normals` is `[k, size, n]`, and the others likewise have the rows last."""

    normals: Tensor
    offsets: Tensor
    low: Tensor
    high: Tensor

    def residuals(self, point: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Each constraint's slack `[k, n]`, and bool `[n]`: whether the KKT conditions hold."""
        slack = self.offsets + (self.normals * point.clamp(self.low, self.high)).sum(dim=1)
        return slack, ~((slack < -TOLERANCE) | ((multipliers > 0) & (slack > TOLERANCE))).any(dim=0)

    def step(self, point: Tensor, multipliers: Tensor, number: Tensor) -> _Iterate:
        slack = self.residuals(point, multipliers)[0]
        change = self._newton_direction(point, multipliers, slack, number)
        direction = (change[:, None] * self.normals).sum(dim=0)
        direction = direction * (direction.abs().amax(dim=0) > PARALLEL)
        until_zero = (-multipliers / change).where(change < 0, math.inf)
        length = self._line_search(point, direction, (change * slack).sum(dim=0), until_zero.amin(dim=0))
        point, multipliers = point + length * direction, (multipliers + length * change) * (length < until_zero)
        return point.t(), multipliers.t(), (length < LONGEST_STEP) & ~self.residuals(point, multipliers)[1]

    def _newton_direction(self, point: Tensor, multipliers: Tensor, slack: Tensor, number: Tensor) -> Tensor:
        """The change of λ `[k, n]`, with a largest entry of 1."""
        count, size, _ = self.normals.shape
        if count == 1:
            return -slack.sign()
        is_broken = (slack < -TOLERANCE) & (multipliers == 0)
        is_worst = slack == slack.where(is_broken, math.inf).amin(dim=0)
        is_held = (multipliers > 0) | (is_broken & (is_worst | (number < BOLD_STEPS * (count <= size))))
        free_normals = self.normals * ((point > self.low) & (point < self.high)) * is_held[:, None]
        if count <= 2 * size + 1:
            change = least_squares(free_normals, -slack * is_held)
        else:  # No more than size + 1 are ever needed at once.
            urgency = (-slack).where(multipliers == 0, math.inf)
            chosen = urgency.topk(size + 1, dim=0).indices
            of_chosen = (
                free_normals.gather(0, chosen[:, None].expand(-1, size, -1)),
                (-slack * is_held).gather(0, chosen),
            )
            change = torch.zeros_like(slack).scatter(0, chosen, least_squares(*of_chosen))
        change = change * ((multipliers > 0) | (change > 0))
        return change / change.abs().amax(dim=0).clamp(min=TINY)

    def _line_search(self, point: Tensor, direction: Tensor, first_slope: Tensor, longest: Tensor) -> Tensor:
        """The step's length `[n]`. The dual's slope is linear between the places where an entry meets a bound."""
        longest = longest.clamp(max=LONGEST_STEP)
        at_bounds = (torch.stack([self.low, self.high]) - point) / direction.where(direction != 0, 1)
        lengths = torch.cat([at_bounds.flatten(0, 1).clamp(min=0).minimum(longest), longest[None]])
        moved = (point + lengths[:, None] * direction).clamp(self.low, self.high) - point.clamp(self.low, self.high)
        slopes = first_slope + (moved * direction).sum(dim=1)
        is_past = slopes >= 0
        before, slope_before = lengths.where(~is_past, 0).amax(dim=0), slopes.where(~is_past, first_slope).amax(dim=0)
        after, slope_after = lengths.where(is_past, longest).amin(dim=0), slopes.where(is_past, math.inf).amin(dim=0)
        root = before + (after - before) * slope_before / (slope_before - slope_after).clamp(max=-TINY)
        return root.where(is_past.any(dim=0), longest).where(first_slope < 0, 0)


def least_squares(normals: Tensor, right: Tensor, ridge: float = RIDGE) -> Tensor:
    """`(normals normalsᵀ + ridge) x = right`, by Gauss-Jordan elimination, which ONNX can hold too."""
    count = normals.shape[0]
    identity = torch.eye(count, dtype=normals.dtype, device=normals.device)[:, :, None]
    system = torch.cat([(normals[:, None] * normals).sum(dim=2) + ridge * identity, right[:, None]], dim=1)
    for at in range(count):  # Each step drops the column that it clears.
        pivot_row = system[at, 1:] / system[at, 0]
        system = pivot_row.where(identity[:, at, None] > 0, system[:, 1:] - system[:, :1] * pivot_row)
    return system[:, 0]
