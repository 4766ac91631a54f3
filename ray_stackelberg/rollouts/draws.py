"""All the randomness of a batch of games, as a function of a key.

Nothing holds a running generator. A batch is therefore the same however many runners share it, and a run
resumes exactly from its seed and iteration count.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from ..game import Role
from ..problem import Problem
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
        leader, follower, transition = (
            noise[:, games] if isinstance(games, slice) else noise.index_select(1, games)
            for noise in self.tensors()[1:]
        )
        return Draws(self.start[games], leader, follower, transition, self.key)

    def rounds(self, rounds: slice) -> "Draws":
        return Draws(self.start, self.leader[rounds], self.follower[rounds], self.transition[rounds], self.key)

    def with_noise(self, role: Role, noise: Tensor) -> "Draws":
        return replace(self, leader=noise) if role == "leader" else replace(self, follower=noise)

    def to(self, device: torch.device) -> "Draws":
        start, leader, follower, transition = sent_together(self.tensors(), device)
        return Draws(start, leader, follower, transition, self.key)


# A game that is compiled has no hidden chance, so there the key is dropped, and each batch has the same structure.
register_pytree_node(Draws, lambda draws: (list(draws.tensors()), None), lambda tensors, _: Draws(*tensors))


def draw(
    problem: Problem,
    games: int,
    key: tuple[object, ...],
    shard: tuple[int, int] = (0, 1),
    anywhere: float = 0.0,
) -> Draws:
    """Part `shard[0]` of `shard[1]` of a batch. A fraction `anywhere` starts in the whole state space."""
    first, last = (games * (shard[0] + edge) // shard[1] for edge in (0, 1))
    blocks = [
        _draw_block(problem, min(BLOCK, games - offset), generator_for(*key, offset), anywhere)
        for offset in range(first - first % BLOCK, last, BLOCK)
    ]
    whole = side_by_side(blocks)
    return whole if shard[1] == 1 else whole.select(slice(first % BLOCK, first % BLOCK + last - first))


def side_by_side(parts: Sequence[Draws]) -> Draws:
    if len(parts) == 1:
        return parts[0]
    starts, *noises = zip(*(part.tensors() for part in parts), strict=True)
    leader, follower, transition = (torch.cat(noise, dim=1) for noise in noises)
    return Draws(torch.cat(starts), leader, follower, transition, parts[0].key)


def _draw_block(problem: Problem, count: int, generator: torch.Generator, anywhere: float) -> Draws:
    start, rows = draw_starts(problem, count, generator, anywhere), (problem.horizon, count)
    spaces = problem.leader_actions, problem.follower_actions
    noises = [space.noise(rows, generator) for space in spaces]
    noises.append(torch.randn(*rows, problem.noise_size, generator=generator))
    return Draws(start, noises[0], noises[1], noises[2], generator.initial_seed())


def draw_starts(problem: Problem, count: int, generator: torch.Generator, anywhere: float) -> Tensor:
    with keyed_chance(problem, "start", generator.initial_seed()):
        start = problem.start(count, generator)
        if not anywhere:
            return start
        chosen = torch.rand(count, 1, generator=generator) < anywhere
        return problem.start_anywhere(count, generator).where(chosen, start)


def shard_of(drawn: dict[str, list[Tensor]], rows: slice, count: int, device: torch.device) -> dict[str, list[Tensor]]:
    """These rows of groups of draws, on the device. All `count` were drawn, so no row depends on the shards."""
    if device.type == "cpu" and rows.stop - rows.start == count:
        return drawn
    sent = iter(sent_together([each[rows] for group in drawn.values() for each in group], device))
    return {name: [next(sent) for _ in group] for name, group in drawn.items()}
