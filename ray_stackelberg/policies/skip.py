"""A ReLU network with a skip connection, so that it holds affine and quadratic functions exactly.

    h = [relu(W₁x), (Sx)²]      output = Σ_j clock_j · V_j [x, (Sx)², relu(W₂h)]

Near a point of rest most policies are affine and most values quadratic, which ReLUs alone fit only roughly. The clock's
features, and a constant, each weigh an output of their own, so that gains and curvatures can differ between rounds.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from ..backend import active_tracer
from .approximator import Approximator, Function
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
        self._views: Layers = []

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
        return self._apply_layers(self._layers(), inputs)

    def _layers(self) -> Layers:
        """Views of the weights. They are kept until the module is moved or copied, since making them is slow."""
        weights = self.weights
        if torch.compiler.is_compiling() or not weights.is_cpu:
            return self._split(weights)
        if not self._views or self._views[0][0].data_ptr() != weights.data_ptr():
            with torch.inference_mode(False):
                self._views = self._split(weights.data)
        return self._views

    def differentiable(self) -> tuple[Function, list[Tensor]]:
        layers = [
            (matrix.requires_grad_(), bias.requires_grad_()) for matrix, bias in self._split(self.weights.detach())
        ]
        return partial(self._apply_layers, layers), [leaf for layer in layers for leaf in layer]
