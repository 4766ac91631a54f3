"""One player's best action at each of many states: the best of a set of candidates, refined by a pattern search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from ...rollouts.draws import generator_for
from ...rows import picked, where_rows
from ...spaces import ActionSpace
from ...spaces.continuous import cube
from ...spaces.ranges import ActionRange

#: For candidates `[n, count, ...]`: the same as they would be played, and float64 gains `[n, count]`, NaN if illegal.
Gains = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Search:
    """`candidates` `[count, ...]` are tried at every state. In the cube of `actions` they lie `spacing` apart.

    Each of the `refinements` then tries a step each way along each axis, starting at half of that spacing.
    Listed actions are all tried, and have no `actions`.
    """

    candidates: Tensor
    actions: ActionRange | None = None
    spacing: float = 0.0
    refinements: int = 0

    @staticmethod
    def on_lattice(space: ActionSpace, reach: float, count: int, refinements: int) -> "Search":
        if not space.dimensions:
            return Search(space.spanning(0))
        actions, points = ActionRange(space, reach), cube(space.outputs, count)
        if not (points == 0).all(dim=1).any():
            points = torch.cat([points, torch.zeros(1, space.outputs)])
        spacing = 2 / max(2, len(points) ** (1 / space.outputs) - 1)
        # Of actions that tie, the first stands, and that should be the mildest.
        return Search(actions.at(points.flip(0)), actions, spacing, refinements)

    def at_random(self, count: int, refinements: int, key: object) -> "Search":
        """A search that shares no candidate with this one. One in ten of each entry's values is at a bound."""
        if self.actions is None:
            return self
        size = len(self.actions.scale)
        engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=generator_for(key).initial_seed() % 2**31)
        points = 1.1 * (2 * engine.draw(count) - 1)
        return Search(self.actions.at(points), self.actions, 2.2 / count ** (1 / size), refinements)

    def including(self, actions: Tensor | None) -> "Search":
        return self if actions is None else replace(self, candidates=torch.cat([self.candidates, actions]))

    def finer(self, refinements: int) -> "Search":
        return self if self.actions is None else replace(self, refinements=self.refinements + refinements)

    @property
    def _size(self) -> int:
        return 0 if self.actions is None else len(self.actions.scale)

    @property
    def _steps(self) -> int:
        """In one dimension each step can be halved. In more, the search also has to travel along ridges."""
        return self.refinements * min(self._size, 2)

    @property
    def cost(self) -> int:
        """The candidates tried at one state."""
        return len(self.candidates) + 2 * self._size * self._steps

    def best(self, gains_of: Gains, count: int, also: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The action of the largest gain at each of `count` states, and that gain. `also` are more candidates for
        each, `[count, any, size]`.
        """
        tried = self.candidates.expand(count, *self.candidates.shape)
        tried, gains = gains_of(tried.contiguous() if also is None else torch.cat([also, tried], dim=1))
        best, best_gain = _best_of(tried, gains)
        step = torch.full((count, 1), self.spacing / 2)
        for number in range(self._steps):
            assert self.actions is not None
            length = step * self.actions.slope(best)
            around = [best + length * direction for direction in _directions(self._size, number)]
            other, gain = _best_of(*gains_of(self.actions.clamp(torch.stack(around, dim=1))))
            improved = (gain > best_gain) | (best_gain.isnan() & ~gain.isnan())
            best, best_gain = where_rows(improved, other, best), gain.where(improved, best_gain)
            step = step / 2 if self._size == 1 else step.where(improved[:, None], step / 2)
        return best, best_gain


def _best_of(actions: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Any number beats NaN. Of those that tie, the first stands."""
    winner = gains.nan_to_num(-math.inf).max(dim=1).indices
    return picked(actions, winner), picked(gains, winner)


@cache
@torch.inference_mode(False)
def _directions(size: int, number: int) -> Tensor:
    """Each way along each axis, `[2 · size, size]`. Every other step turns the axes, or a kink would stop it."""
    axes = torch.eye(size)
    if number % 2 and size > 1:
        axes = torch.linalg.qr(torch.randn(size, size, generator=generator_for("directions", number))).Q
    return torch.cat([axes, -axes])
