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
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []

    def __getstate__(self) -> dict[str, Any]:
        """Copied views would no longer share the copy's weights."""
        return super().__getstate__() | {"_views": [], "_arrays": []}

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
        layers = self._layers()
        if layers is self._views and inputs.shape[0] == 1 and not inputs.requires_grad:
            return torch.from_numpy(self._one_row(inputs.numpy()[0])[None])
        return self._apply_layers(layers, inputs)

    @np.errstate(all="ignore")  # As torch is.
    def _one_row(self, inputs: np.ndarray) -> np.ndarray:
        """`_apply_layers` for a controller's one state, where torch's overhead is nearly all of the time."""
        (matrix, bias), *middle, (output_matrix, output_bias) = self._arrays
        hidden = inputs.dot(matrix) + bias
        relus = len(hidden) - self.squares
        squares = np.square(hidden[relus:])
        hidden = np.maximum(hidden[:relus], 0)
        for number, (matrix, bias) in enumerate(middle):
            joined = np.concatenate([hidden, squares]) if number == 0 else hidden
            hidden = np.maximum(joined.dot(matrix) + bias, 0)
        output = np.concatenate([inputs, squares, hidden]).dot(output_matrix) + output_bias
        if self.heads == 1:
            return output
        heads = output.reshape(self.heads, -1)
        return heads[0] + inputs[-CLOCK_FEATURES:].dot(heads[1:])

    def _layers(self) -> Layers:
        """Views of the weights. They are kept until the module is moved or copied, since making them is slow."""
        weights = self.weights
        if torch.compiler.is_compiling() or not weights.is_cpu:
            return self._split(weights)
        if not self._views or self._views[0][0].data_ptr() != weights.data_ptr():
            with torch.inference_mode(False):
                self._views = self._split(weights.data)
            self._arrays = [(matrix.numpy(), bias.numpy()) for matrix, bias in self._views]
        return self._views

    def differentiable(self) -> tuple[Function, list[Tensor]]:
        layers = [
            (matrix.requires_grad_(), bias.requires_grad_()) for matrix, bias in self._split(self.weights.detach())
        ]
        return partial(self._apply_layers, layers), [leaf for layer in layers for leaf in layer]
