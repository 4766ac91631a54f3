"""The random numbers of a backup, drawn for a block of outer iterations at once.

Drawing for one step costs a quarter as much as the compiled step itself. A block is a function of its key alone, so
any process can draw it again.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..rollouts.draws import draw_starts, generator_for, shard_of
from .base import GradientStep
from .networks import Networks

#: The outer iterations of a block. Those of the first are drawn one by one, since a run may end there.
BLOCK = 25
#: So are all, where a batch's states have more entries than this.
MOST_ENTRIES = 50_000

#: Groups of tensors, with a row for each game.
Drawn = dict[str, list[Tensor]]


class BlockDraws:
    """`draw(step, count, generator)` gives `count` rows: those of `step`, and then those of the next iterations."""

    def __init__(
        self, networks: Networks, draw: Callable[[GradientStep, int, torch.Generator], Drawn], seed: int, *name: str
    ) -> None:
        self.networks, self.draw, self.seed, self.name = networks, draw, seed, name
        self.games = networks.settings.batch_size
        #: For each step of an iteration: the first iteration of its latest block, and that block.
        self.blocks: dict[object, tuple[int, Drawn]] = {}

    def of_step(self, step: GradientStep, games: slice) -> Drawn:
        """For these games. All are drawn, so that a share does not depend on how many there are."""
        if step.drawn is not None:
            return step.drawn[self.name]
        drawn = {name: [each[0] for each in group] for name, group in self.stacked([step])[self.name].items()}
        return shard_of(drawn, games, self.games, self.networks.device)

    def stacked(self, steps: Sequence[GradientStep]) -> dict[tuple[str, ...], Drawn]:
        """`[steps, games, ...]`, for the same step of successive iterations. A row of it can be a step's `drawn`."""
        step, is_large = steps[0], self.games * self.networks.widths.state > MOST_ENTRIES
        length = 1 if step.iteration < BLOCK or is_large else BLOCK
        row, kind = step.iteration % length, (step.inner, step.players)
        if self.blocks.get(kind, (None,))[0] != (first := step.iteration - row):
            generator = generator_for(self.seed, first, step.inner, *self.name)
            block = self.draw(step._replace(iteration=first), length * self.games, generator)
            self.blocks[kind] = first, _mapped(lambda each: each.unflatten(0, (length, self.games)), block)
        drawn = _mapped(lambda each: each[row : row + len(steps)], self.blocks[kind][1])
        if rest := steps[length - row :]:
            drawn = _mapped(lambda *parts: torch.cat(parts), drawn, self.stacked(rest)[self.name])
        return {self.name: drawn}


def block_of_starts(networks: Networks, count: int, generator: torch.Generator) -> Tensor:
    """A game may give its starts in order, as by `linspace`. Each step of a block must still get all kinds."""
    starts = draw_starts(networks.problem, count, generator, networks.settings.exploring_starts)
    return starts if count == networks.settings.batch_size else starts[torch.randperm(count, generator=generator)]


def _mapped(function: Callable[..., Tensor], *drawn: Drawn) -> Drawn:
    return {name: list(map(function, *(each[name] for each in drawn))) for name in drawn[0]}
