"""Listed actions under a masked softmax."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .base import ActionSpace, Draw, checked_names

#: Finite, so that a row with no allowed action still has a softmax.
MASKED_LOGIT = -1e30
#: The gap between 1 and the float32 below it, rounded up. Uniform draws are kept this far inside (0, 1).
UNIFORM_STEP = 1e-7
#: A temperature of 0 stands for this one.
COLDEST = 1e-9


def masked(logits: Tensor, mask: Tensor | None) -> Tensor:
    return logits if mask is None else logits.where(mask, MASKED_LOGIT)


class Listed(ActionSpace):
    """What all finite spaces share: a softmax over one logit for each action."""

    def logits(self, output: Tensor) -> Tensor:
        """`[batch, choices]`, linear in the output."""
        return output

    def noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return torch.rand(shape, generator=generator)

    def probabilities(self, output: Tensor, mask: Tensor | None) -> Tensor:
        return masked(self.logits(output), mask).softmax(dim=1)

    def act(self, output: Tensor, mask: Tensor | None, noise: Tensor | None, deviation: float | Tensor) -> Tensor:
        """A draw inverts the distribution function. A row with no allowed action gets action 0."""
        if noise is None:
            return self.at(masked(self.logits(output), mask).argmax(dim=1))
        cumulative = self.probabilities(output, mask).cumsum(dim=1)
        index = (cumulative[:, :-1] <= noise[:, None] * cumulative[:, -1:]).sum(dim=1)
        return self.at(index if mask is None else index * mask.any(dim=1))

    def _log_policy(self, output: Tensor, mask: Tensor | None) -> Tensor:
        return masked(self.logits(output), mask).log_softmax(dim=1)

    def log_probability(self, output: Tensor, draw: Draw) -> Tensor:
        return self._log_policy(output, draw.mask).gather(1, self.index(draw.action)[:, None]).squeeze(1)

    def entropy(self, output: Tensor, mask: Tensor | None, deviation: float | Tensor) -> Tensor:
        log_policy = self._log_policy(output, mask)
        return -(log_policy.exp() * (log_policy if mask is None else log_policy.where(mask, 0))).sum(dim=1)

    def divergence(self, before: Tensor, after: Tensor, mask: Tensor | None, deviation: float | Tensor) -> Tensor:
        old, new = self._log_policy(before, mask), self._log_policy(after, mask)
        return (old.exp() * (old - new)).sum(dim=1)

    def decode(self, features: Tensor) -> Tensor:
        every = self.spanning(self.choices)
        return every[torch.cdist(features, self.encode(every)).argmin(dim=1)]

    def feasible(self, constraint: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        batch = rows[0].shape[0]
        every = self.at(torch.arange(self.choices, device=rows[0].device).repeat(batch))
        slack = constraint(*(each.repeat_interleave(self.choices, dim=0) for each in rows), every)
        return (slack >= 0).all(dim=1).view(batch, self.choices)

    def as_normal(self, noise: Tensor) -> Tensor:
        return torch.special.ndtri(noise.clamp(UNIFORM_STEP, 1 - UNIFORM_STEP))

    def from_normal(self, normal: Tensor) -> Tensor:
        return torch.special.ndtr(normal).clamp(max=1 - UNIFORM_STEP)

    def spanning(self, count: int) -> Tensor:
        return self.at(torch.arange(self.choices))

    def candidates(self, own: Tensor, local_samples: Tensor, global_samples: Tensor) -> Tensor:
        every = self.at(torch.arange(self.choices, device=own.device))
        return every.expand(own.shape[0], *every.shape)

    def fitting_loss(self, output: Tensor, candidates: Tensor, gain: Tensor, temperature: float) -> Tensor:
        """The cross-entropy to `softmax(gain / temperature)`, the policy that maximises `E[gain] + temperature · H`.

        Fitting it, unlike following the gradient of that sum, still corrects a policy that is sure of the
        wrong action. With a temperature of 1, log-probabilities as gains give any distribution.
        """
        wanted = ((gain - gain.amax(dim=1, keepdim=True)) / max(temperature, COLDEST)).softmax(dim=1)
        return -(wanted * self._log_policy(output, gain > -math.inf)).sum(dim=1)


@dataclass(frozen=True)
class Discrete(Listed):
    """Actions 0 .. count - 1, batched as int64 `[batch]`."""

    count: int
    names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.count, Integral) or self.count < 1:
            raise InputError(f"Discrete({self.count!r}) has no actions. Give a whole number, 1 or more.")
        vars(self).update(count=int(self.count), choices=int(self.count), outputs=int(self.count))
        vars(self)["names"] = checked_names(self.names, 1, f"Discrete({self.count}), whose action is one number,")

    def is_standard(self) -> bool:
        return type(self) is Discrete

    def encode(self, action: Tensor) -> Tensor:
        return (action[:, None] == torch.arange(self.count, device=action.device)).float()

    def checked(self, values: Tensor, batch: int, name: str) -> Tensor:
        if list(values.shape) != [batch]:
            raise InputError(f"{name} has shape {list(values.shape)}. Give {[batch]}, as `leader` returns.")
        if ((values < 0) | (values >= self.count) | (values != values.long())).any():
            raise InputError(f"{name} holds {values.unique().tolist()}. Use 0 to {self.count - 1}.")
        return values.long()

    def gymnasium(self) -> Any:
        from gymnasium import spaces

        return spaces.Discrete(self.count)
