"""How near a solution is to an equilibrium, and how large its multipliers can be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .lagrangian import augmented_term
from .problem import Problem, Solution, seeded
from .sets import ConvexSet

# Draws behind each gradient while maximising a random function.
SEARCH_SAMPLES = 64


class Accuracy(NamedTuple):
    """The leader is within `epsilon` of optimal. The follower is within `delta` of its best response, and
    breaks the constraint by `violation <= delta`.
    """

    epsilon: float
    delta: float
    violation: float


def _maximise(function: Callable[[Tensor], Tensor], region: ConvexSet, start: Tensor, seed: int) -> Tensor:
    """Projected gradient ascent with backtracking, on one fixed sample of any randomness."""

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        point = point.detach().requires_grad_()
        with seeded(seed), torch.enable_grad():
            value = function(point)
        slope = torch.autograd.grad(value, point, materialize_grads=True)[0] if value.requires_grad else 0 * point
        return float(value.detach()), slope.detach()

    point, rate = start, region.scale
    value, slope = evaluate(point)
    for _ in range(150):
        trial = region.project(point + rate * slope)
        if float((trial - point).norm()) < 1e-6 * region.scale:
            break
        trial_value, trial_slope = evaluate(trial)
        if trial_value > value:
            point, value, slope, rate = trial, trial_value, trial_slope, rate * 2
        else:
            rate /= 4
    return point


def _best_response(problem: Problem, x: Tensor, y: Tensor, multipliers: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The follower's saddle point `(y, λ)` at x, by the method of multipliers."""

    def lagrangian(point: Tensor) -> Tensor:
        value, slack = problem.mean(x, point, SEARCH_SAMPLES)
        return value + augmented_term(slack, multipliers, 10.0)

    for _ in range(4):
        y = _maximise(lagrangian, problem.follower_set, y, seed)
        with seeded(seed):
            multipliers = (multipliers - 10.0 * problem.mean(x, y, SEARCH_SAMPLES)[1]).clamp(min=0)
    return y, multipliers


@torch.no_grad()
def estimate_accuracy(problem: Problem, solution: Solution, seed: int = 0) -> Accuracy:
    """Estimate (ε, δ) from the follower's best response `(y*, λ*)` at the solution's x.

    `δ = max(f(x, y*) - f(x, y), violation)`. With `V(x) = f(x, y*)`, ε is the most that V falls along the
    projected path against its gradient `∇_x L(x, y*, λ*)`: exact in one dimension, else a lower estimate.
    """

    def mean(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        with seeded(seed):
            return problem.mean(x, y, SEARCH_SAMPLES)

    x, region = solution.leader, problem.leader_set
    reply, multipliers = _best_response(problem, x, solution.follower, solution.multipliers, seed)
    value = float(mean(x, reply)[0])
    with seeded(seed):
        violation = float(torch.cat([-problem.mean(x, solution.follower)[1], torch.zeros(1)]).max())
    with torch.enable_grad():
        probe = x.clone().requires_grad_()
        objective, slack = mean(probe, reply)
        lagrangian = objective + (multipliers * slack).sum() + 0 * probe.sum()
        direction = torch.nn.functional.normalize(torch.autograd.grad(lagrangian, probe)[0].flatten(), dim=0)
    lowest = value
    for length in 2 * region.scale * 0.6 ** torch.arange(10):
        moved = region.project(x - length * direction.view_as(x))
        lowest = min(lowest, float(mean(moved, _best_response(problem, moved, reply, multipliers, seed)[0])[0]))
    return Accuracy(value - lowest, max(value - float(mean(x, solution.follower)[0]), violation), violation)


@torch.no_grad()
def slater_bound(problem: Problem, leader: Any, slater_point: Any, seed: int = 0) -> float:
    """`λ_max = (max_y f(x, y) - f(x, ŷ)) / min_i g_i(x, ŷ)` for a strictly feasible ŷ at the leader's x."""
    x, inside = (
        torch.atleast_1d(torch.as_tensor(each, dtype=torch.get_default_dtype())) for each in (leader, slater_point)
    )
    best = _maximise(lambda y: problem.mean(x, y, SEARCH_SAMPLES)[0], problem.follower_set, inside, seed)
    with seeded(seed):
        value, slack = problem.mean(x, inside)
    if not len(slack) or slack.min() <= 0:
        raise InputError(f"slater_point = {slater_point!r} has g = {slack.tolist()}. Give a point with every g > 0.")
    with seeded(seed):
        return float((problem.mean(x, best)[0] - value) / slack.min())
