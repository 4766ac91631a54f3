"""The protocol of a function with weights, and the vectors that are saved beside such functions."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..engine import has_static_shapes

#: The hidden layers of more rows would leave the processor's cache.
ROWS_AT_ONCE = 1024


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
        self._views: tuple[object, list[tuple[Tensor, Tensor]]] = None, []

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

    def forward(self, inputs: Tensor) -> Tensor:
        """Autograd follows the weights only within `learning`."""
        if has_static_shapes(inputs) or len(inputs) <= 2 * ROWS_AT_ONCE:
            return self.output(inputs)
        return torch.cat([self.output(part) for part in inputs.split(ROWS_AT_ONCE)])

    @abstractmethod
    def output(self, inputs: Tensor) -> Tensor: ...

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Each block's matrix and bias, as views of `weights`."""
        weights = self.weights
        if weights.requires_grad or torch.compiler.is_compiling():
            return self._split(weights)
        # Making the views costs as much as a small batch does. Moving or copying the module leaves old ones behind.
        if self._views[0] is not (storage := weights.untyped_storage()):
            with torch.inference_mode(False):
                self._views = storage, self._split(weights.data)
        return self._views[1]

    def _split(self, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
        pieces = flat.split([size for rows, columns in self.blocks for size in ((rows - 1) * columns, columns)])
        return [
            (matrix.view(rows - 1, columns), bias)
            for matrix, bias, (rows, columns) in zip(pieces[::2], pieces[1::2], self.blocks, strict=True)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_views": (None, [])}


@contextmanager
def learning(networks: Iterable[Approximator]) -> Iterator[list[Tensor]]:
    """Meanwhile, autograd follows these networks' weights. It gives those."""
    weights: list[Tensor] = [network.weights.requires_grad_() for network in networks]
    try:
        with torch.enable_grad():
            yield weights
    finally:
        for each in weights:
            each.requires_grad_(False)


def _first_of_each_kind(counts: Sequence[int], wanted: Sequence[int]) -> Tensor:
    """The positions of the first `wanted[k]` units of each kind k, where there are `counts[k]` of that kind."""
    positions = torch.arange(sum(counts)).split(list(counts))
    return torch.cat([each[:count] for each, count in zip(positions, wanted, strict=True)])
