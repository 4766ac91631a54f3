"""A static min-max problem with a coupled constraint, and a solution to one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError
from .sets import ConvexSet

Function = Callable[[Tensor, Tensor], Tensor]
# Draws that a mean is taken over, where the problem is random.
SAMPLES = 256


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`min_{x in leader_set} max_{y in follower_set, constraint(x, y) >= 0} objective(x, y)`.

    Both functions are written in torch, and may draw from torch's global generator.
    """

    objective: Function
    leader_set: ConvexSet
    follower_set: ConvexSet
    constraint: Function | None = None

    def __post_init__(self) -> None:
        for name in ("leader_set", "follower_set"):
            if not isinstance(getattr(self, name), ConvexSet):
                raise InputError(f"{name} = {getattr(self, name)!r} is not a set. Use Box, Ball or Simplex.")

    def sample(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """One draw of f, a scalar, and of g, a vector."""
        value = self.objective(x, y)
        slack = x.new_zeros(0) if self.constraint is None else self.constraint(x, y)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise InputError(f"The objective returned {value!r}. Return a torch tensor of one number.")
        if not isinstance(slack, Tensor):
            raise InputError(f"The constraint returned {slack!r}. Return a torch tensor; torch.stack joins several.")
        return value.reshape(()), slack.reshape(-1)

    def mean(self, x: Tensor, y: Tensor, samples: int = SAMPLES) -> tuple[Tensor, Tensor]:
        """E[f] and E[g]. A problem that draws no random numbers is evaluated once."""
        before = torch.get_rng_state()
        draws = [self.sample(x, y)]
        if not torch.equal(before, torch.get_rng_state()):
            draws += [self.sample(x, y) for _ in range(samples - 1)]
        values, slacks = zip(*draws, strict=True)
        return torch.stack(values).mean(), torch.stack(slacks).mean(dim=0)


@dataclass(frozen=True)
class Solution:
    """The averaged iterates with `value = E[f]` there, the last ones, and the gradient evaluations spent."""

    leader: Tensor
    follower: Tensor
    multipliers: Tensor
    value: float
    last_leader: Tensor
    last_follower: Tensor
    last_multipliers: Tensor
    evaluations: int


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator for a while, and leave the caller's stream as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield
