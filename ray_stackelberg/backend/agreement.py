"""Holding a compiled loop to the torch function that it stands for."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .fusing import RowLoop
from .graph import Untraceable
from .recording import active_recording, unrecorded
from .results import leaves_of

CHECKED_ROWS = 1024
#: An entry may be off by these shares of its column's largest, and of the whole result's.
COLUMN_ROOM, RESULT_ROOM = 1e-4, 1e-6
#: A nudge moves an entry by up to this share of its column's size, which is a few roundings of a float32.
NUDGE, NUDGES = 1e-6, 4
#: A loop is held to torch at each of its first calls, and then once in so many.
FIRST_CALLS, CALLS_BETWEEN_CHECKS = 4, 997


def is_due_for_check(calls: int) -> bool:
    return calls <= FIRST_CALLS or calls % CALLS_BETWEEN_CHECKS == 0


class CheckSchedule:
    """Counts the calls of a loop, those in replays too. A replay is given up where a call is due for a check."""

    def __init__(self) -> None:
        self.calls = 0

    def is_due(self) -> bool:
        if (recording := active_recording()) is not None:
            recording.add(self._stops_replay)
        self.calls += 1
        return is_due_for_check(self.calls)

    def _stops_replay(self) -> bool:
        is_due = is_due_for_check(self.calls + 1)
        self.calls += not is_due
        return is_due


def nudged(values: Tensor, count: int = 1, seed: int = 0) -> Iterator[Tensor]:
    """`count` opposite pairs of copies that differ from `values` as rounding might make them."""
    generator = torch.Generator().manual_seed(seed)
    for _ in range(count):
        step = torch.zeros_like(values)
        if values.is_floating_point() and values.numel():
            size = values.nan_to_num(0, 0, 0).abs()
            step = NUDGE * (size + size.mean(dim=0)) * (2 * torch.rand(values.shape, generator=generator) - 1)
        yield from (values + step, values - step) if values.is_floating_point() else (values, values)


@unrecorded()
def hold_to_torch(loop: RowLoop, function: Callable[..., Any], tensors: Sequence[Tensor]) -> None:
    """Raises `Untraceable` unless the two agree on every row. Each argument has all the rows, or just one.

    Compiled functions such as cos round differently, which may carry a row over a threshold. That is accepted for one
    row in a hundred at most, and only if torch itself gives the compiled result on inputs a few roundings away.
    """
    every = -(-len(tensors[-1]) // CHECKED_ROWS)
    rows = [tensor[::every] for tensor in tensors]
    if (ours := loop(*rows)) is None:  # Such a batch is left to torch anyway.
        return

    def differing(inputs: Sequence[Tensor]) -> Tensor:
        found = torch.zeros(len(rows[-1]), dtype=torch.bool)
        for mine, theirs in zip(leaves_of(ours), leaves_of(function(*(each.clone() for each in inputs))), strict=True):
            if (mine is None) != (theirs is None) or (mine is not None and mine.shape != theirs.shape):
                raise Untraceable("its trace gives other results")
            found |= False if mine is None else _differing_rows(mine, theirs)
        return found

    unexplained = differing(rows)
    if 0 < unexplained.sum() <= 1 + len(unexplained) // 100:
        for inputs in zip(*(nudged(each, NUDGES, seed) for seed, each in enumerate(rows)), strict=True):
            unexplained &= differing(inputs)
    if unexplained.any():
        raise Untraceable("its trace gives other results")


def _differing_rows(ours: Tensor, theirs: Tensor) -> Tensor:
    ours, theirs = (each.double().reshape(len(theirs), theirs[0].numel()) for each in (ours, theirs))
    size = theirs.nan_to_num(0, 0, 0).abs().amax(dim=0)
    room = COLUMN_ROOM * size + RESULT_ROOM * (size.max() if len(size) else 0)
    agrees = ((ours - theirs).abs() <= room) | ~(ours.isfinite() | theirs.isfinite())
    return ~agrees.all(dim=1)
