"""All the randomness of a batch of games, as a function of a key.

Nothing holds a running generator. A batch is therefore the same however many runners share it, and a run
resumes exactly from its seed and iteration count.
"""

import hashlib
from dataclasses import dataclass

import torch
from torch import Tensor

from ..game import Continuous, Discrete, Game

# Games are drawn in blocks, so that a runner draws little more than its own share of a large batch.
BLOCK = 256


def generator_for(*key: object) -> torch.Generator:
    digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest, "little"))


@dataclass(frozen=True)
class Draws:
    """Start states `[games, size]`, and noise for each player and the transition, `[horizon, games, ...]`."""

    start: Tensor
    leader: Tensor
    follower: Tensor
    transition: Tensor

    def __len__(self) -> int:
        return len(self.start)

    def select(self, games: slice | Tensor) -> "Draws":
        return Draws(self.start[games], self.leader[:, games], self.follower[:, games], self.transition[:, games])

    def to(self, device: torch.device) -> "Draws":
        return Draws(*(part.to(device) for part in vars(self).values()))


def draw(
    game: Game, games: int, key: tuple[object, ...], share: tuple[int, int] = (0, 1), anywhere: float = 0.0
) -> Draws:
    """Part `share[0]` of `share[1]` of a batch. A fraction `anywhere` starts in the whole state space."""
    first, last = (games * (share[0] + edge) // share[1] for edge in (0, 1))
    blocks = [
        _draw_block(game, min(BLOCK, games - offset), generator_for(*key, offset), anywhere)
        for offset in range(first - first % BLOCK, last, BLOCK)
    ]
    whole = blocks[0]
    if len(blocks) > 1:
        starts, *noises = zip(*(vars(block).values() for block in blocks), strict=True)
        whole = Draws(torch.cat(starts), *(torch.cat(noise, dim=1) for noise in noises))
    return whole if share[1] == 1 else whole.select(slice(first % BLOCK, first % BLOCK + last - first))


def _draw_block(game: Game, count: int, generator: torch.Generator, anywhere: float) -> Draws:
    def action_noise(space: Discrete | Continuous) -> Tensor:
        if isinstance(space, Discrete):
            return torch.rand(game.horizon, count, generator=generator)
        return torch.randn(game.horizon, count, space.size, generator=generator)

    start = game.start(count, generator)
    if anywhere:
        chosen = torch.rand(count, 1, generator=generator) < anywhere
        start = game.start_anywhere(count, generator).where(chosen, start)
    return Draws(
        start,
        action_noise(game.leader_actions),
        action_noise(game.follower_actions),
        torch.randn(game.horizon, count, game.noise_size, generator=generator),
    )
