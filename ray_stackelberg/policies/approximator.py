"""The protocol of a function with weights, and the vectors that are saved beside such functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Function = Callable[[Tensor], Tensor]


class Trace(NamedTuple):
    """A forward pass: its output, and whatever its approximator needs for the backward pass."""

    output: Tensor
    inputs: list[Tensor]
    packed: Any


class Vector(nn.Module):
    """Flat numbers that go into checkpoints and to runners. A plain one is assigned to, and never optimised."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(count), requires_grad=False)


class Approximator(Vector, ABC):
    """`[batch, sizes[0]] -> [batch, sizes[-1]]`, with all that it learns in the one vector `weights`."""

    def __init__(self, sizes: Sequence[int], count: int) -> None:
        super().__init__(count)
        self.sizes = tuple(sizes)

    @abstractmethod
    def forward(self, inputs: Tensor) -> Tensor:
        """The output. Autograd follows the inputs, but not the weights."""

    @abstractmethod
    def trace(self, inputs: Tensor) -> Trace:
        """The output, with what `gradient` needs."""

    @abstractmethod
    def gradient(self, trace: Trace, output_gradient: Tensor) -> Tensor:
        """`∇_weights Σ output · output_gradient`, laid out like `weights`."""

    @abstractmethod
    def differentiable(self) -> tuple[Function, list[Tensor]]:
        """The function for autograd, and its leaves. Flattened and joined, they are `weights`."""

    def in_torch(self, inputs: Tensor) -> Tensor:
        """`forward` with no compiled kernel."""
        return self.forward(inputs)

    def runs_compiled(self, inputs: Tensor) -> bool:
        """Whether the numba kernels can stand in for torch."""
        return False
