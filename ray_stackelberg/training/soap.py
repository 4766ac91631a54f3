"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient covariance.

For a layer's gradient G `[inputs + 1, outputs]`, with running means `L` of GGᵀ and `R` of GᵀG and their eigenvectors
`U` and `V`, Adam runs on UᵀGV and its step is turned back. On small networks this fits a value function more
closely than Adam does in as many steps, which is what a search over that function needs.
"""

from itertools import pairwise

import torch
from torch import Tensor

#: Steps between updates of the eigenvectors, and the widest side of a layer that has any.
REFRESH, WIDEST = 25, 512


class Rotation:
    """`state` holds L, U, R and V for each layer in turn, flat, so that a checkpoint can hold it."""

    def __init__(self, sizes: tuple[int, ...], like: Tensor) -> None:
        self.shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        sides = [side for shape in self.shapes for side in shape for _ in range(2)]
        self.state = like.new_zeros(sum(side * side for side in sides))
        parts = [
            part.view(side, side) for part, side in zip(self.state.split([n * n for n in sides]), sides, strict=True)
        ]
        for basis in parts[1::2]:
            basis.diagonal().fill_(1)
        self.turned = torch.zeros_like(like)
        self.views: dict[int, list[Tensor]] = {}
        self.layers = [parts[at : at + 4] for at in range(0, len(parts), 4)]

    @staticmethod
    def suits(sizes: tuple[int, ...]) -> bool:
        return len(sizes) > 2 and max(sizes) < WIDEST

    def blocks(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([rows * columns for rows, columns in self.shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def _kept_blocks(self, flat: Tensor) -> list[Tensor]:
        if id(flat) not in self.views:
            self.views[id(flat)] = self.blocks(flat)
        return self.views[id(flat)]

    def step(
        self,
        weights: Tensor,
        gradient: Tensor,
        mean: Tensor,
        square: Tensor,
        betas: tuple[float, float],
        rate: float,
        epsilon: float,
    ) -> None:
        """`mean` and `square` are Adam's moments, in the eigenbasis."""
        turned, layers = self._kept_blocks(self.turned), self.layers
        for (left, u, right, v), g, out in zip(layers, self.blocks(gradient), turned, strict=True):
            left.addmm_(g, g.t(), beta=betas[1], alpha=1 - betas[1])
            right.addmm_(g.t(), g, beta=betas[1], alpha=1 - betas[1])
            torch.mm(u.t() @ g, v, out=out)
        mean.lerp_(self.turned, 1 - betas[0])
        square.mul_(betas[1]).addcmul_(self.turned, self.turned, value=1 - betas[1])
        torch.div(mean, square.sqrt().add_(epsilon), out=self.turned)
        for (_, u, _, v), w, direction in zip(layers, self._kept_blocks(weights), turned, strict=True):
            w.addmm_(u @ direction, v.t(), alpha=-rate)

    def refresh(self, mean: Tensor, square: Tensor) -> None:
        """One step of orthogonal iteration on each basis. The moments are carried over into the new one."""
        for (left, u, right, v), m, s in zip(self.layers, self.blocks(mean), self.blocks(square), strict=True):
            turns = []
            for covariance, basis in ((left, u), (right, v)):
                pushed = covariance @ basis
                order = (basis * pushed).sum(dim=0).argsort(descending=True, stable=True)
                # A trace of the old basis keeps the directions that no gradient has taken.
                pushed = pushed / covariance.trace().clamp(min=1e-30) + 1e-7 * basis
                fresh = torch.linalg.qr(pushed[:, order]).Q
                turns.append(fresh.t() @ basis)
                basis.copy_(fresh)
            m.copy_(turns[0] @ m @ turns[1].t())
            s.copy_(turns[0].square() @ s @ turns[1].square().t())
