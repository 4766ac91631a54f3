"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariance.

For a layer's gradient G `[inputs + 1, outputs]`, with running means `L` of GGᵀ and `R` of GᵀG and their eigenvectors
`U` and `V`, Adam runs on UᵀGV and its step is turned back. On small networks this fits a value function more
closely than Adam does in as many steps, which is what a search over that function needs.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..rows import TINY

#: Steps between updates of the eigenvectors, and the widest side of a layer that has any.
REFRESH, WIDEST = 25, 512


class Soap:
    """`layers` holds L, U, R and V for each layer."""

    def __init__(self, shapes: Sequence[tuple[int, int]], weights: Tensor) -> None:
        self.shapes = shapes
        self.layers = [
            [make(side, side).to(weights) for side in shape for make in (torch.zeros, torch.eye)] for shape in shapes
        ]
        self.matrices = [matrix for layer in self.layers for matrix in layer]

    @staticmethod
    def suits(shapes: Sequence[tuple[int, int]]) -> bool:
        return len(shapes) > 1 and all(min(shape) > 0 and max(shape[0] - 1, shape[1]) < WIDEST for shape in shapes)

    def blocks(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([rows * columns for rows, columns in self.shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def observe(self, gradient: Tensor, beta: float) -> None:
        for (left, _, right, _), g in zip(self.layers, self.blocks(gradient), strict=True):
            left.addmm_(g, g.t(), beta=beta, alpha=1 - beta)
            right.addmm_(g.t(), g, beta=beta, alpha=1 - beta)

    def rotated(self, flat: Tensor) -> Tensor:
        pairs = zip(self.layers, self.blocks(flat), strict=True)
        return torch.cat([u.t().mm(block).mm(v).view(-1) for (_, u, _, v), block in pairs])

    def rotated_back(self, flat: Tensor) -> Tensor:
        pairs = zip(self.layers, self.blocks(flat), strict=True)
        return torch.cat([u.mm(block).mm(v.t()).view(-1) for (_, u, _, v), block in pairs])

    def refresh(self, mean: Tensor, square: Tensor) -> None:
        """One step of orthogonal iteration on each basis. The moments are carried over into the new one."""
        for (left, u, right, v), m, s in zip(self.layers, self.blocks(mean), self.blocks(square), strict=True):
            turns = []
            for covariance, basis in ((left, u), (right, v)):
                pushed = covariance @ basis
                order = (basis * pushed).sum(dim=0).argsort(descending=True, stable=True)
                # A trace of the old basis keeps the directions that no gradient has taken.
                pushed = pushed / covariance.trace().clamp(min=TINY) + 1e-7 * basis
                fresh = torch.linalg.qr(pushed[:, order]).Q
                turns.append(fresh.t() @ basis)
                basis.copy_(fresh)
            m.copy_(turns[0] @ m @ turns[1].t())
            s.copy_(turns[0].square() @ s @ turns[1].square().t())
