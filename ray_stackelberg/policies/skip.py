"""A ReLU network with a skip connection, so that it holds affine and quadratic functions exactly.

    h = [relu(W₁x), (Sx)²]      output = Σ_j clock_j · V_j [x, (Sx)², relu(W₂h)]

Near a point of rest most policies are affine and most values quadratic, which ReLUs alone fit only roughly. The clock's
features, and a constant, each weigh an output of their own, so that gains and curvatures can differ between rounds.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from .approximator import Approximator
from .inputs import CLOCK_FEATURES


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

    def initialise(self, generator: torch.Generator, orthogonal: bool, output_gain: float) -> "SkipNetwork":
        *hidden, (output, _) = self.layers()
        for matrix, bias in hidden:
            if orthogonal and matrix.numel():
                # Each unit's input then has a variance near 1, however many units there are.
                nn.init.orthogonal_(matrix, max(1, matrix.shape[1] / len(matrix)) ** 0.5, generator=generator)  # type: ignore[arg-type]
            elif matrix.numel():
                matrix.uniform_(-1, 1, generator=generator).mul_(len(matrix) ** -0.5)
            bias.uniform_(-0.5, 0.5, generator=generator)
        output.normal_(std=output_gain / len(output), generator=generator)
        return self

    def output(self, inputs: Tensor) -> Tensor:
        (matrix, bias), *middle, (output_matrix, output_bias) = self.layers()
        relus = matrix.shape[1] - self.squares
        hidden, roots = torch.addmm(bias, inputs, matrix).split([relus, self.squares], dim=1)
        hidden, squares = hidden.relu(), roots * roots
        for number, (matrix, bias) in enumerate(middle):
            hidden = _affine(bias, [hidden, squares] if number == 0 else [hidden], matrix).relu_()
        output = _affine(output_bias, [inputs, squares, hidden], output_matrix)
        if self.heads == 1:
            return output
        heads = output.view(-1, self.heads, self.sizes[-1])
        return heads[:, 0] + (heads[:, 1:] * inputs[:, -CLOCK_FEATURES:, None]).sum(dim=1)


def _affine(bias: Tensor, parts: list[Tensor], matrix: Tensor) -> Tensor:
    """`bias + cat(parts) @ matrix`. Adding products costs less than joining their inputs first."""
    for part, rows in zip(parts, matrix.split([each.shape[1] for each in parts]), strict=True):
        bias = torch.addmm(bias, part, rows) if part.shape[1] or bias.dim() == 1 else bias
    return bias
