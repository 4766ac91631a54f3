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
    """`state` holds L, U, R and V for each layer in turn, flat, so that a checkpoint can hold it."""

    def __init__(self, shapes: Sequence[tuple[int, int]], weights: Tensor) -> None:
        self.shapes = shapes
        sides = [side for shape in self.shapes for side in shape for _ in range(2)]
        self.state = weights.new_zeros(sum(side * side for side in sides))
        parts = [
            part.view(side, side) for part, side in zip(self.state.split([n * n for n in sides]), sides, strict=True)
        ]
        for basis in parts[1::2]:
            basis.diagonal().fill_(1)
        self.layers = [parts[at : at + 4] for at in range(0, len(parts), 4)]
        self.gradient, self.turned = torch.zeros_like(weights), torch.zeros_like(weights)
        # Making a view costs as much as one of these small products, so each is made once.
        self.weights, self.turned_blocks = self.blocks(weights), self.blocks(self.turned)
        self.views = [
            (g, g.t(), u.t(), v.t()) for g, (_, u, _, v) in zip(self.blocks(self.gradient), self.layers, strict=True)
        ]

    @staticmethod
    def suits(shapes: Sequence[tuple[int, int]]) -> bool:
        return len(shapes) > 1 and all(min(shape) > 0 and max(shape[0] - 1, shape[1]) < WIDEST for shape in shapes)

    def blocks(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([rows * columns for rows, columns in self.shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def step(
        self,
        gradient: Tensor,
        mean: Tensor,
        square: Tensor,
        number: int,
        betas: tuple[float, float],
        rate: float,
        epsilon: float,
    ) -> None:
        """`mean` and `square` are Adam's moments, in the eigenbasis. `number` counts the steps from 1."""
        unbias = (1 - betas[1] ** number) ** 0.5
        rate, epsilon = rate * unbias / (1 - betas[0] ** number), epsilon * unbias
        self.gradient.copy_(gradient)
        for (left, _, right, v), (g, g_t, u_t, _), out in zip(self.layers, self.views, self.turned_blocks, strict=True):
            left.addmm_(g, g_t, beta=betas[1], alpha=1 - betas[1])
            right.addmm_(g_t, g, beta=betas[1], alpha=1 - betas[1])
            torch.mm(u_t.mm(g), v, out=out)
        mean.lerp_(self.turned, 1 - betas[0])
        square.mul_(betas[1]).addcmul_(self.turned, self.turned, value=1 - betas[1])
        torch.div(mean, square.sqrt().add_(epsilon), out=self.turned)
        for (_, u, _, _), views, w, direction in zip(
            self.layers, self.views, self.weights, self.turned_blocks, strict=True
        ):
            w.addmm_(u.mm(direction), views[3], alpha=-rate)
        if number % REFRESH == 1:
            self.refresh(mean, square)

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
