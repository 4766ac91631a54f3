"""Recognising a linear-quadratic game, in which affine policies are optimal."""

import torch
from torch import Tensor

from ..game import ROLES
from ..policies.statistics import units_of
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.examples import random_rows
from ..rollouts.measuring import measured_spaces
from ..rows import TINY
from .networks import Widths

#: The random lines that are tried, and the four evenly spaced points on each.
LINES, POINTS = 64, (-1.5, -0.5, 0.5, 1.5)
#: Lines lie between these powers of 10 of the usual size, so that a distant limit or bend is found too.
NEAREST_POWER, FURTHEST_POWER = -0.5, 1.5
#: A difference of higher order may be this share of the values by rounding. One of the second share is a clear bend.
ROUNDING, CLEAR_BEND = 1e-4, 1e-3
#: Autograd's slope may differ from a finite difference by this share.
SLOPE_AGREEMENT = 1e-2


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether, on random lines through states, actions and noise, the next state and the observations are affine
    and the reward is quadratic, and whether autograd sees all of that.
    """
    is_smooth = problem.has_model and problem.differentiable and problem.is_continuous and not problem.hidden_chance
    is_plain = not (problem.timed_methods or problem.has_leader_constraint or problem.has_margin)
    if not is_smooth or not is_plain or Widths.of(problem).constraints:
        return False
    if any(end.isfinite().any() for role in ROLES for end in problem.actions(role).box()):
        return False
    # Lines between states of real play come first, so that other games are never asked about states far from theirs.
    return not bends_in_play(problem) and _holds_far_out(problem)


def _differences(values: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """The size of the differences of this order along each line, and that of the values `[points, lines, ...]`."""
    values = values.detach().double().unflatten(0, (len(POINTS), -1))
    return values.diff(order, dim=0).abs(), values.abs()


def bends_in_play(problem: Problem) -> bool:
    """Whether the next state is clearly not affine, or the reward not quadratic, between rows of random play."""
    shares = (torch.tensor(POINTS)[:, None, None] + 2) / 4
    rows = random_rows(problem)
    state, *others = (each.lerp(each.roll(7, 0), shares).flatten(0, 1) for each in (rows.state, *rows[2:]))
    next_state, reward, _ = problem.step(state, 0, *others)
    pairs = _differences(next_state, 2), _differences(reward, 3)
    return any((bend > CLEAR_BEND * size.max()).any() for bend, size in pairs)


def _holds_far_out(problem: Problem) -> bool:
    generator = generator_for("probe")
    units = [units_of(problem.start(LINES, generator)), *(space.units for space in measured_spaces(problem).values())]
    units.append(units_of(torch.randn(LINES, problem.noise_size, generator=generator)))
    reach = torch.logspace(NEAREST_POWER, FURTHEST_POWER, LINES)[:, None]
    along = torch.tensor(POINTS, requires_grad=True)
    points = []
    for centre, scale in units:
        middle, direction = reach * scale * torch.randn(2, LINES, len(scale), generator=generator)
        points.append((centre + middle + along[:, None, None] * direction).flatten(0, 1))

    try:
        with torch.enable_grad():
            next_state, reward, outcome = problem.step(points[0], 0, *points[1:])
            affine = torch.cat(
                [next_state, problem.observe(points[0], 0), problem.observe(points[0], 0, points[1])], dim=1
            )
            total = reward.view(len(POINTS), -1).sum(dim=1) + next_state.view(len(POINTS), -1).sum(dim=1)
            (slope,) = torch.autograd.grad(total.sum(), along)
    except RuntimeError:
        return False

    pairs = _differences(affine, 2), _differences(reward, 3)
    is_polynomial = all((bend <= ROUNDING * size.amax(dim=0) + TINY).all() for bend, size in pairs)
    central_difference = (total[2:] - total[:2]).detach() / 2
    slope_error = (slope[1:3] - central_difference).abs().max()
    return is_polynomial and outcome is None and bool(slope_error <= SLOPE_AGREEMENT * central_difference.abs().max())
