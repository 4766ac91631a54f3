"""All the randomness of a batch of games, as a function of a key.

Nothing holds a running generator. A batch is therefore the same however many runners share it, and a run
resumes exactly from its seed and iteration count.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from ..game import ROLES, Continuous, Game, Role
from .chance import keyed_chance, seed_of

# Games are drawn in blocks, so that a runner draws little more than its own share of a large batch.
BLOCK = 256


def generator_for(*key: object) -> torch.Generator:
    return torch.Generator().manual_seed(seed_of(*key))


def sent_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """On the device by one copy, if they are of one type and all elsewhere."""
    if any(each.device == device or each.dtype != tensors[0].dtype for each in tensors):
        return [each.to(device) for each in tensors]
    parts = torch.cat([each.flatten() for each in tensors]).to(device).split([each.numel() for each in tensors])
    return [part.view(each.shape) for part, each in zip(parts, tensors, strict=True)]


@dataclass(frozen=True)
class Draws:
    """Start states `[games, size]`, and noise for each player and the transition, `[horizon, games, ...]`."""

    start: Tensor
    leader: Tensor
    follower: Tensor
    transition: Tensor
    #: Seeds the generators of a game that has hidden chance.
    key: int = 0

    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.start, self.leader, self.follower, self.transition

    def __len__(self) -> int:
        return len(self.start)

    def select(self, games: slice | Tensor) -> "Draws":
        noises = self.leader[:, games], self.follower[:, games], self.transition[:, games]
        return Draws(self.start[games], *noises, self.key)

    def rounds(self, rounds: slice) -> "Draws":
        return Draws(self.start, self.leader[rounds], self.follower[rounds], self.transition[rounds], self.key)

    def with_noise(self, role: Role, noise: Tensor) -> "Draws":
        return replace(self, leader=noise) if role == "leader" else replace(self, follower=noise)

    def to(self, device: torch.device) -> "Draws":
        start, leader, follower, transition = sent_together(self.tensors(), device)
        return Draws(start, leader, follower, transition, self.key)


def draw(
    game: Game,
    games: int,
    key: tuple[object, ...],
    share: tuple[int, int] = (0, 1),
    anywhere: float = 0.0,
    read: Collection[Role] | None = None,
) -> Draws:
    """Part `share[0]` of `share[1]` of a batch. A fraction `anywhere` starts in the whole state space.

    Training names the players whose noise is `read`, and so gets normal draws by the faster means.
    """
    first, last = (games * (share[0] + edge) // share[1] for edge in (0, 1))
    blocks = [
        _draw_block(game, min(BLOCK, games - offset), generator_for(*key, offset), anywhere, read)
        for offset in range(first - first % BLOCK, last, BLOCK)
    ]
    whole = blocks[0]
    if len(blocks) > 1:
        starts, *noises = zip(*(block.tensors() for block in blocks), strict=True)
        leader, follower, transition = (torch.cat(noise, dim=1) for noise in noises)
        whole = Draws(torch.cat(starts), leader, follower, transition, whole.key)
    return whole if share[1] == 1 else whole.select(slice(first % BLOCK, first % BLOCK + last - first))


def _draw_block(
    game: Game, count: int, generator: torch.Generator, anywhere: float, read: Collection[Role] | None
) -> Draws:
    start, rows = draw_starts(game, count, generator, anywhere), (game.horizon, count)
    spaces = game.leader_actions, game.follower_actions
    if read is not None and type(spaces[0]) is type(spaces[1]) is Continuous:
        shapes = [(*rows, size) for size in (spaces[0].outputs, spaces[1].outputs, game.noise_size)]
        noises = _last_normals()(generator, shapes, [*(role in read for role in ROLES), True])
    else:
        noises = [space.noise(rows, generator) for space in spaces]
        noises.append(torch.randn(*rows, game.noise_size, generator=generator))
    return Draws(start, noises[0], noises[1], noises[2], generator.initial_seed())


@cache
def _last_normals() -> Callable[..., list[Tensor]]:
    return import_module("..kernels.normals", __package__).last_normals  # numba takes a second to import.


def draw_starts(game: Game, count: int, generator: torch.Generator, anywhere: float) -> Tensor:
    with keyed_chance(game, "start", generator.initial_seed()):
        start = game.start(count, generator)
        if not anywhere:
            return start
        chosen = torch.rand(count, 1, generator=generator) < anywhere
        return game.start_anywhere(count, generator).where(chosen, start)
