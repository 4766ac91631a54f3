"""Whether autograd sees all that an output of a game depends on, by finite differences."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..policies.statistics import units_of
from ..rollouts.draws import generator_for

ARGUMENTS = ("the state", "the leader's action", "the follower's action")
#: A finite difference's step, in usual sizes of the entry.
STEP = 1e-2
#: Kinks spoil a few finite differences of a sound game, but no larger share than this.
MOST_WRONG = 0.2
_ADVICE = "or set `differentiable = False`."


def gradient_fault(name: str, function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> str | None:
    """`function` is the output `name`, and takes `step`'s arguments."""
    generator = generator_for("check")
    for index, argument in enumerate(ARGUMENTS):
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
