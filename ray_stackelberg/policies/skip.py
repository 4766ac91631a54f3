"""A ReLU network with a skip connection, so that it holds affine and quadratic functions exactly.

    h = [relu(W₁x), (Sx)²]      output = Σ_j clock_j · V_j [x, (Sx)², relu(W₂h)]

Near a point of rest most policies are affine and most values quadratic, which ReLUs alone fit only roughly. The clock's
features, and a constant, each weigh an output of their own, so that gains and curvatures can differ between rounds.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import backend
from ..backend import active_tracer, on_arrays
from .approximator import Approximator, Function, Pass
from .inputs import CLOCK_FEATURES

Layers = list[tuple[Tensor, Tensor]]


class SkipNetwork(Approximator):
    """`sizes` are those of the input, the ReLU layers and the output. With `clocked`, the input ends in the clock."""

    def __init__(self, sizes: Sequence[int], squares: int, clocked: bool) -> None:
        inputs, *hidden, outputs = sizes
        heads = 1 + CLOCK_FEATURES * clocked
        layers = [(inputs,), (*hidden[:1], squares), *((each,) for each in hidden[1:])]
        read_by_output = inputs, squares, *hidden[-1:]
        counts = [((*rows, 1), columns) for rows, columns in [*pairwise(layers), (read_by_output, (heads * outputs,))]]
        shapes = [(sum(rows), sum(columns)) for rows, columns in counts]
        super().__init__(sizes, sum(rows * columns for rows, columns in shapes))
        self.squares = squares
        self.heads = heads
        self.blocks = shapes
        self.unit_counts = counts

    def _split(self, flat: Tensor) -> Layers:
        pieces = flat.split([rows * columns for rows, columns in self.blocks])
        blocks = (piece.view(shape) for piece, shape in zip(pieces, self.blocks, strict=True))
        return [(block[:-1], block[-1]) for block in blocks]

    def initialise(self, generator: torch.Generator, orthogonal: bool, output_gain: float) -> "SkipNetwork":
        *hidden, (output, _) = self._split(self.weights.data)
        for matrix, bias in hidden:
            if orthogonal and matrix.numel():
                # Each unit's input then has a variance near 1, however many units there are.
                nn.init.orthogonal_(matrix, max(1, matrix.shape[1] / len(matrix)) ** 0.5, generator=generator)  # type: ignore[arg-type]
            elif matrix.numel():
                matrix.uniform_(-1, 1, generator=generator).mul_(len(matrix) ** -0.5)
            bias.uniform_(-0.5, 0.5, generator=generator)
        output.normal_(std=output_gain / len(output), generator=generator)
        return self

    def _apply_layers(self, layers: Layers, inputs: Tensor) -> Tensor:
        (matrix, bias), *middle, (output_matrix, output_bias) = layers
        first = torch.addmm(bias, inputs, matrix)
        relus = first.shape[1] - self.squares
        hidden = first[:, :relus].relu()
        squares = first[:, relus:].square() if self.squares else first[:, relus:]
        # Adding products costs less than joining their inputs first.
        for number, (matrix, bias) in enumerate(middle):
            joined = torch.addmm(bias, hidden, matrix[: hidden.shape[1]])
            if number == 0 and self.squares:
                joined = joined.addmm_(squares, matrix[relus:])
            hidden = joined.relu_()
        output = torch.addmm(output_bias, inputs, output_matrix[: inputs.shape[1]])
        output = output.addmm_(hidden, output_matrix[inputs.shape[1] + self.squares :])
        if self.squares:
            output = output.addmm_(squares, output_matrix[inputs.shape[1] : inputs.shape[1] + self.squares])
        if self.heads == 1:
            return output
        heads = output.view(-1, self.heads, self.sizes[-1])
        return heads[:, 0] + (heads[:, 1:] * inputs[:, -CLOCK_FEATURES:, None]).sum(dim=1)

    def forward(self, inputs: Tensor) -> Tensor:
        if (tracer := active_tracer()) is not None:
            tracer.refuse("it holds a network with a skip connection")
        if not self._has_kernels_for(inputs):
            return self._apply_layers(self._split(self.weights), inputs)
        if inputs.requires_grad:
            return _ThroughInputs.apply(inputs, _CompiledPass(self, inputs.detach()))
        return _CompiledPass(self, inputs, keep=False).output

    def passed(self, inputs: Tensor) -> Pass:
        return _CompiledPass(self, inputs.detach()) if self._has_kernels_for(inputs) else super().passed(inputs)

    def _has_kernels_for(self, inputs: Tensor) -> bool:
        is_plain = inputs.is_cpu and inputs.dtype == torch.float32
        return is_plain and self.sizes[0] > 0 and not torch.compiler.is_compiling()

    def differentiable(self) -> tuple[Function, list[Tensor]]:
        layers = [
            (matrix.requires_grad_(), bias.requires_grad_()) for matrix, bias in self._split(self.weights.detach())
        ]
        return partial(self._apply_layers, layers), [leaf for layer in layers for leaf in layer]


class _CompiledPass(Pass):
    """At these sizes, autograd's bookkeeping costs several times the arithmetic."""

    def __init__(self, network: SkipNetwork, inputs: Tensor, keep: bool = True) -> None:
        sizes, clocks = network.sizes, network.heads - 1
        if inputs.shape[1] != sizes[0]:  # numba checks no bounds.
            raise ValueError(f"The observation has {inputs.shape[1]} entries; the network takes {sizes[0]}.")
        self.edges = backend.skip_edges(sizes[0], sizes[1:-1], network.squares, network.heads * sizes[-1])
        self.clocks, self.keep = clocks, keep
        self.input_shape, self.weight_shape = inputs.shape, network.weights.shape
        self.output = on_arrays(self._forward, (inputs.shape[0], sizes[-1]), network.weights, inputs)

    def _forward(self, weights: np.ndarray, inputs: np.ndarray, output: np.ndarray) -> None:
        output[...], *trace = backend.skip_forward(weights, self.edges, inputs, output.shape[1], self.clocks, self.keep)
        #: Of the backward passes. A replay sets them anew.
        self.arguments = weights, self.edges, inputs, self.clocks, *trace

    def by_inputs(self, by_output: Tensor) -> Tensor:
        return on_arrays(lambda *arrays: backend.skip_by_inputs(*self.arguments, *arrays), self.input_shape, by_output)

    def by_weights(self, by_output: Tensor, by_slope: Tensor | None = None) -> Tensor:
        given = by_output, by_output[:0] if by_slope is None else by_slope
        return on_arrays(lambda *arrays: backend.skip_by_weights(*self.arguments, *arrays), self.weight_shape, *given)


class _ThroughInputs(torch.autograd.Function):
    """A finished pass as a step of autograd's graph."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, finished: Pass) -> Tensor:
        context.finished = finished
        return finished.output.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_output: Tensor) -> tuple[Tensor, None]:
        return context.finished.by_inputs(by_output.detach()), None
