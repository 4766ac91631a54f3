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


class Pass(ABC):
    """A forward pass that can be differentiated, more than once and by its inputs too."""

    output: Tensor

    @abstractmethod
    def by_inputs(self, by_output: Tensor) -> Tensor:
        """`∇_inputs Σ output · by_output`, `[batch, inputs]`."""

    @abstractmethod
    def by_weights(self, by_output: Tensor, by_slope: Tensor | None = None) -> Tensor:
        """`∇_weights Σ (output · by_output + slope · by_slope)`, flat.

        The slope is the gradient of a lone output by the first inputs, which do not include the clock.
        """


class AutogradPass(Pass):
    @torch.inference_mode(False)
    @torch.enable_grad()
    def __init__(self, network: "Approximator", inputs: Tensor) -> None:
        function, self.leaves = network.differentiable()
        self.inputs = inputs.detach().clone().requires_grad_()
        self.graph = function(self.inputs)
        self.output = self.graph.detach()

    @torch.inference_mode(False)
    def by_inputs(self, by_output: Tensor) -> Tensor:
        return torch.autograd.grad(
            self.graph, self.inputs, by_output.clone(), retain_graph=True, materialize_grads=True
        )[0]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def by_weights(self, by_output: Tensor, by_slope: Tensor | None = None) -> Tensor:
        loss = (self.graph * by_output.clone()).sum()
        if by_slope is not None:
            (slope,) = torch.autograd.grad(self.graph.sum(), self.inputs, create_graph=True, materialize_grads=True)
            loss = loss + (slope[:, : by_slope.shape[1]] * by_slope.clone()).sum()
        pieces = torch.autograd.grad(loss, self.leaves, retain_graph=True, materialize_grads=True)
        return torch.cat([piece.flatten() for piece in pieces])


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
        #: The shapes of the matrices that `weights` consists of, if it does. Each has its bias as a last row.
        self.blocks: Sequence[tuple[int, int]] = ()
        #: For each of them, how many of its rows and of its columns stand for each kind of unit.
        self.unit_counts: Sequence[tuple[Sequence[int], Sequence[int]]] = ()

    def grow_from(self, narrower: "Approximator") -> None:
        """Become the same function as `narrower`. The weights from new units to old ones start at 0."""
        if narrower.weights.shape == self.weights.shape:
            self.weights.data.copy_(narrower.weights)
            return
        layers = zip(self._matrices(), narrower._matrices(), self.unit_counts, narrower.unit_counts, strict=True)
        for matrix, old_matrix, counts, old_counts in layers:
            rows, columns = map(_first_of_each_kind, counts, old_counts)
            matrix[:, columns] = 0
            matrix[rows[:, None], columns] = old_matrix

    def _matrices(self) -> list[Tensor]:
        pieces = self.weights.data.split([rows * columns for rows, columns in self.blocks])
        return [piece.view(shape) for piece, shape in zip(pieces, self.blocks, strict=True)]

    @abstractmethod
    def forward(self, inputs: Tensor) -> Tensor:
        """The output. Autograd follows the inputs, but not the weights."""

    @torch.inference_mode(False)
    @torch.enable_grad()
    def trace(self, inputs: Tensor) -> Trace:
        """The output, with what `gradient` needs."""
        function, leaves = self.differentiable()
        output = function(inputs.detach().clone())
        return Trace(output.detach(), leaves, output)

    @torch.inference_mode(False)
    def gradient(self, trace: Trace, output_gradient: Tensor) -> Tensor:
        """`∇_weights Σ output · output_gradient`, laid out like `weights`."""
        pieces = torch.autograd.grad(trace.packed, trace.inputs, output_gradient.clone(), materialize_grads=True)
        return torch.cat([piece.flatten() for piece in pieces])

    def passed(self, inputs: Tensor) -> Pass:
        """Like `trace`, for a loss that also needs gradients by the inputs."""
        return AutogradPass(self, inputs)

    @abstractmethod
    def differentiable(self) -> tuple[Function, list[Tensor]]:
        """The function for autograd, and its leaves. Flattened and joined, they are `weights`."""

    def in_torch(self, inputs: Tensor) -> Tensor:
        """`forward` with no compiled kernel."""
        return self.forward(inputs)

    def runs_compiled(self, inputs: Tensor) -> bool:
        """Whether the numba kernels can stand in for torch."""
        return False


def _first_of_each_kind(counts: Sequence[int], wanted: Sequence[int]) -> Tensor:
    """The positions of the first `wanted[k]` units of each kind k, where there are `counts[k]` of that kind."""
    positions = torch.arange(sum(counts)).split(list(counts))
    return torch.cat([each[:count] for each, count in zip(positions, wanted, strict=True)])
