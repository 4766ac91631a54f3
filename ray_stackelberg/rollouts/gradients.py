"""Whether autograd sees all that an output of a game depends on, by finite differences."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..policies.statistics import units_of
from ..problem import Problem
from .draws import generator_for
from .examples import random_rows

#: By their place among those of `Problem.step`.
ARGUMENTS = {0: "the state", 2: "the leader's action", 3: "the follower's action"}
#: A finite difference's step, in usual sizes of the entry.
STEP = 1e-2
#: Kinks spoil a few finite differences of a sound game, but no larger share than this.
MOST_WRONG = 0.2
#: Each entry of an action must have a slope in at least this share of rounds.
FEWEST_WITH_SLOPE = 0.25
_ADVICE = "or set `differentiable = False`."


def gradient_fault(name: str, function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> str | None:
    """`function` is the output `name`, and takes `step`'s arguments."""
    generator = generator_for("check")
    for index, argument in ARGUMENTS.items():
        point = inputs[index].clone().requires_grad_()

        def at(value: Tensor, index: int = index) -> Tensor:
            output = function(*inputs[:index], value, *inputs[index + 1 :]).reshape(len(value), -1)
            return output @ torch.linspace(1, 2, output.shape[1])

        try:
            output, slope = at(point * 1), 0 * point.detach()
            if output.requires_grad:
                slope = torch.autograd.grad(output.sum(), point, materialize_grads=True)[0]
        except RuntimeError as error:
            return f"The gradient of {name} is broken: {error} Stay in torch, {_ADVICE}"
        if (~slope.isfinite().all(dim=1) & output.isfinite()).any():
            return f"The gradient of {name} by {argument} is NaN. Add 1e-12 under square roots, {_ADVICE}"
        if _share_wrong(at, point.detach(), slope, generator) > MOST_WRONG:
            return (
                f"The gradient of {name} by {argument} is broken: it disagrees with finite differences. "
                f"Remove .detach(), .item(), numpy and torch.tensor(...) from its path, {_ADVICE}"
            )
    return None


@torch.no_grad()
def _share_wrong(at: Callable[[Tensor], Tensor], point: Tensor, slope: Tensor, generator: torch.Generator) -> float:
    """A missing gradient shows on both sides of a point. A jump, as between a table's rows, shows on one."""
    # An entry that is always a whole number, such as the hour, has nothing in between.
    is_real = (point != point.round()).any(dim=0)
    step = STEP * is_real * units_of(point).scale * torch.randn(point.shape, generator=generator)
    output, misses = at(point), []
    for side in (1, -1):
        moved = (point + side * step).clamp(point.amin(dim=0), point.amax(dim=0))
        change = at(moved) - output
        room = 0.1 * change.abs() + 1e-5 * (output.abs().mean() + output.abs())
        miss = side * (change - (slope * (moved - point)).sum(dim=1))
        misses.append(miss.where(miss.abs() > room, 0))
    # Curvature bends both sides the same way, which gives these opposite signs.
    return float((misses[0] * misses[1] > 0).float().mean())


def outputs_of(problem: Problem) -> dict[str, Callable[..., Tensor]]:
    """Each output of the game as a function of the arguments of `Problem.step`."""
    outputs: dict[str, Callable[..., Tensor]] = {
        "step()'s state": lambda *inputs: problem.step(*inputs)[0],
        "step()'s reward": lambda *inputs: problem.step(*inputs)[1],
        "constraint()": lambda *inputs: problem.constraint(*inputs[:4]),
        "observe_leader()": lambda *inputs: problem.observe(*inputs[:2]),
        "observe_follower()": lambda *inputs: problem.observe(*inputs[:3]),
    }
    if problem.has_leader_constraint:
        outputs["leader_constraint()"] = lambda *inputs: problem.leader_constraint(*inputs[:3])
    if problem.has_margin:
        outputs["safety_margin()"] = lambda *inputs: problem.margin(*inputs[:2])
    if problem.has_target:
        outputs["target_margin()"] = lambda *inputs: problem.target(*inputs[:2])
    if problem.sensors is not None:  # First, since step() and observe_leader() would show its faults too.
        count = problem.sensors.plant.noise_size
        outputs = {"measure()": lambda *inputs: problem.measure(inputs[0], inputs[1], inputs[4][:, count:]), **outputs}
    return outputs


def has_useful_gradients(problem: Problem) -> bool:
    """Whether autograd sees all that the game does, and sees each entry of each action in most rounds.

    An action that is rounded has a gradient of 0, which is right and yet leads nowhere.
    """
    rows = random_rows(problem)
    if any(gradient_fault(name, function, rows) for name, function in outputs_of(problem).items()):
        return False
    with torch.enable_grad():
        actions = [each.clone().requires_grad_() for each in rows[2:4]]
        next_state, reward, _ = problem.step(rows.state.clone(), rows.round, actions[0] * 1, actions[1] * 1, rows.noise)
        mixture = torch.linspace(1, 2, next_state.shape[1]).square()
        total = (next_state @ mixture + reward + problem.constraint(rows.state, rows.round, *actions).sum(dim=1)).sum()
    if not total.requires_grad:
        return False
    slopes = torch.autograd.grad(total, actions, materialize_grads=True)
    has_slope = (torch.cat(slopes, dim=1) != 0).float()
    # An entry may be read in some rounds alone, as a constant is that the follower picks in the first.
    is_seen = has_slope.mean(dim=0) >= FEWEST_WITH_SLOPE
    for round in rows.round.unique() if problem.timed_methods else ():
        is_seen |= has_slope[rows.round == round].all(dim=0) & ((rows.round == round).sum() > 1)
    return bool(is_seen.all())


class FiniteDifferences(torch.autograd.Function):
    """`apply(function, inputs [n, k], steps [k])` is `function(inputs)`, whose backward pass probes each entry.

    `function` is then given k rows in place of each one.
    """

    @staticmethod
    def forward(context: Any, function: Callable[[Tensor], Tensor], inputs: Tensor, steps: Tensor) -> Tensor:
        context.given = function, inputs.detach(), steps, (output := function(inputs.detach())).clone()
        return output

    @staticmethod
    def backward(context: Any, by_output: Tensor) -> tuple[None, Tensor, None]:  # type: ignore[override]
        function, inputs, steps, output = context.given
        probed = function((inputs[:, None] + steps.diag()).flatten(0, 1)).view(len(inputs), len(steps), -1)
        return None, ((probed - output[:, None]) * by_output[:, None]).sum(dim=2) / steps, None
