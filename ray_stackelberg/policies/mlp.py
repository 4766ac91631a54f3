"""A multilayer perceptron whose weights are one flat vector."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from .approximator import Approximator


class Network(Approximator):
    """`sizes[0] -> ... -> sizes[-1]`, with ReLUs unless it `has_tanh`; with two sizes it is affine.

    `weights` holds, layer by layer, the matrix `[inputs, outputs]` and then the bias. One flat vector makes an
    optimiser step, or a copy to a runner, a single operation.
    """

    def __init__(self, sizes: Sequence[int], has_tanh: bool = False) -> None:
        super().__init__(sizes, sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes)))
        self.has_tanh = has_tanh
        self.blocks = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        self.unit_counts = [((inputs, 1), (outputs,)) for inputs, outputs in pairwise(sizes)]

    def initialise(self, generator: torch.Generator, orthogonal: bool, output_gain: float) -> "Network":
        """Orthogonal matrices and zero biases, or `torch.nn.Linear`'s uniform draw."""
        layers = self.layers()
        for matrix, bias in layers:
            if matrix.numel() == 0:
                continue
            if orthogonal:
                gain = output_gain if bias is layers[-1][1] else math.sqrt(2)
                nn.init.orthogonal_(matrix, gain, generator=generator)  # type: ignore[arg-type]
            else:
                bound = len(matrix) ** -0.5
                matrix.uniform_(-bound, bound, generator=generator)
                bias.uniform_(-bound, bound, generator=generator)
        return self

    def output(self, inputs: Tensor) -> Tensor:
        *hidden, (output_matrix, output_bias) = self.layers()
        for matrix, bias in hidden:
            inputs = torch.addmm(bias, inputs, matrix)
            inputs = inputs.tanh_() if self.has_tanh else inputs.relu_()
        return torch.addmm(output_bias, inputs, output_matrix)
