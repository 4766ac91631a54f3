"""A ReLU network whose weights are one flat vector, with its own backward pass."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from .. import backend
from ..backend import active_tracer, on_arrays
from .approximator import Approximator, Function, Trace


class Network(Approximator):
    """`sizes[0] -> ... -> sizes[-1]`; with two sizes it is affine.

    `weights` holds, layer by layer, the matrix `[inputs, outputs]` and then the bias. One flat vector
    makes an optimiser step, a copy to a runner and a compiled kernel's argument a single operation.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__(sizes, sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes)))
        self.blocks = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        self.unit_counts = [((inputs, 1), (outputs,)) for inputs, outputs in pairwise(sizes)]
        self.size_array = np.array(self.sizes)
        self._views: list[tuple[Tensor, Tensor]] = []
        self._array, self._address = np.empty(0), -1

    def split(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each layer's matrix and bias, as views of a vector laid out like `weights`."""
        layers, offset = [], 0
        for inputs, outputs in pairwise(self.sizes):
            block = flat[offset : offset + (inputs + 1) * outputs].view(inputs + 1, outputs)
            layers.append((block[:inputs], block[inputs]))
            offset += block.numel()
        return layers

    @property
    def layers(self) -> list[tuple[Tensor, Tensor]]:
        # Moving or copying the module gives `weights` new storage, which old views would miss.
        weights = self.weights
        if torch.compiler.is_compiling():
            return self.split(weights)
        if not self._views or not _same_storage(self._views[0][1], weights):
            with torch.inference_mode(False):
                self._views = self.split(weights.data)
        return self._views

    @property
    def array(self) -> np.ndarray:
        """The weights for numba, sharing their memory."""
        weights = self.weights
        if weights.data_ptr() != self._address:
            self._array, self._address = weights.numpy(), weights.data_ptr()
        return self._array

    def initialise(self, generator: torch.Generator, orthogonal: bool, output_gain: float) -> "Network":
        """Orthogonal matrices and zero biases, or `torch.nn.Linear`'s uniform draw."""
        for matrix, bias in self.layers:
            if matrix.numel() == 0:
                continue
            if orthogonal:
                gain = output_gain if bias is self.layers[-1][1] else math.sqrt(2)
                nn.init.orthogonal_(matrix, gain, generator=generator)  # type: ignore[arg-type]
            else:
                bound = len(matrix) ** -0.5
                matrix.uniform_(-bound, bound, generator=generator)
                bias.uniform_(-bound, bound, generator=generator)
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        return self.trace(inputs, keep=False).output if active_tracer() is None else self.in_torch(inputs)

    def in_torch(self, inputs: Tensor) -> Tensor:
        if (tracer := active_tracer()) is not None:
            return tracer.cut(self, inputs) if tracer.cut else tracer.refuse("it holds a network")
        return apply_layers(self.layers, inputs)

    def differentiable(self) -> tuple[Function, list[Tensor]]:
        # Slicing one flat leaf would cost a copy for each use.
        layers = [(matrix.detach().requires_grad_(), bias.detach().requires_grad_()) for matrix, bias in self.layers]
        return partial(apply_layers, layers), [leaf for layer in layers for leaf in layer]

    def runs_compiled(self, inputs: Tensor) -> bool:
        """On plain float32 CPU tensors that need no gradient."""
        plain = inputs.is_cpu and inputs.dtype == torch.float32 and not inputs.requires_grad
        return plain and len(self.sizes) > 2 and not torch.compiler.is_compiling()

    def trace(self, inputs: Tensor, keep: bool = True) -> Trace:
        """The output, with what `gradient` needs."""
        if self.runs_compiled(inputs):
            if inputs.shape[1] != self.sizes[0]:  # numba checks no bounds.
                raise ValueError(f"The observation has {inputs.shape[1]} entries; the network takes {self.sizes[0]}.")
            return self._compiled_trace(inputs, keep)
        *layers, (matrix, bias) = self.layers
        values = [inputs]
        for hidden_matrix, hidden_bias in layers:
            values.append(_rectified(hidden_bias, values[-1], hidden_matrix))
        return Trace(torch.addmm(bias, values[-1], matrix), values, None)

    def _compiled_trace(self, inputs: Tensor, keep: bool) -> Trace:
        shape, network = (inputs.shape[0], self.sizes[-1]), (self.weights, self.size_array)
        if not keep:
            return Trace(on_arrays(backend.write_outputs, shape, *network, inputs), [inputs], None)
        arguments: list[np.ndarray] = []  # Of the backward pass. A replay fills them anew.

        def forward(weights: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, output: np.ndarray) -> None:
            output[...], *hidden = backend.network_forward(weights, sizes, inputs, True)
            arguments[:] = weights, sizes, inputs, *hidden

        return Trace(on_arrays(forward, shape, *network, inputs), [inputs], arguments)

    def gradient(self, trace: Trace, output_gradient: Tensor) -> Tensor:
        """`∇_weights Σ output · output_gradient`, flat, without autograd's bookkeeping."""
        if trace.packed is not None:

            def backward(delta: np.ndarray, gradient: np.ndarray) -> None:
                gradient[...] = backend.network_backward(*trace.packed, delta)

            return on_arrays(backward, self.weights.shape, output_gradient)
        pieces, delta = [], output_gradient
        for values, (matrix, _) in zip(reversed(trace.inputs), reversed(self.layers), strict=True):
            pieces += [delta.sum(dim=0), (values.t() @ delta).flatten()]
            if values is not trace.inputs[0]:
                delta = torch.ops.aten.threshold_backward(delta @ matrix.t(), values, 0)
        return torch.cat(pieces[::-1])


def _rectified(bias: Tensor, values: Tensor, matrix: Tensor) -> Tensor:
    if values.is_cpu or values.requires_grad:
        return torch.addmm(bias, values, matrix).relu_()
    return torch._addmm_activation(bias, values, matrix)  # One launch, but autograd cannot follow it.


def apply_layers(layers: list[tuple[Tensor, Tensor]], values: Tensor) -> Tensor:
    for matrix, bias in layers[:-1]:
        values = torch.addmm(bias, values, matrix).relu_()
    return torch.addmm(layers[-1][1], values, layers[-1][0])


def _same_storage(view: Tensor, weights: Tensor) -> bool:
    start = view.data_ptr() - int(view.storage_offset()) * view.element_size()
    return start == weights.data_ptr() and view.device == weights.device
