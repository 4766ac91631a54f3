"""Tensors whose first axis is a batch of rows."""

import torch
from torch import Tensor

#: A floor under a divisor that may be 0. Far smaller ones overflow a float32.
TINY = 1e-30
#: Rounds count from 0: one number for the whole batch, or int64 `[batch]`.
Round = int | Tensor


def rounds_of(round: Round, state: Tensor) -> Tensor:
    return round if isinstance(round, Tensor) else torch.full_like(state[:, 0], round, dtype=torch.long)


def repeated(values: Tensor, times: int) -> Tensor:
    """Each row `times` times over, as `repeat_interleave` but faster."""
    if times == 1:
        return values
    return values[:, None].expand(-1, times, *values.shape[1:]).flatten(0, 1)


def aligned(*tensors: Tensor) -> list[Tensor]:
    """Each with as many rows as the last."""
    count = tensors[-1].shape[0]
    return [
        each if each.shape[0] == count else repeated(each, count // each.shape[0]) if each.shape[0] else each
        for each in tensors
    ]


def picked(values: Tensor, index: Tensor) -> Tensor:
    """`values[i, index[i]]`."""
    index = index.view(-1, *[1] * (values.dim() - 1)).expand(-1, 1, *values.shape[2:])
    return values.gather(1, index).squeeze(1)


def where_rows(rows: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` in the rows where `rows` `[n]` is true, and `old` in the others."""
    if new.dtype == torch.bool and new.is_cpu:  # ONNX Runtime has no `Where` for them.
        return (rows & new) | (~rows & old)
    return new.where(rows.view(-1, *[1] * (new.dim() - 1)), old)


def straight_through(value: Tensor, source: Tensor) -> Tensor:
    """`value`, with the gradient of `source`."""
    return value.detach() + (source - source.detach())


def huber(error: Tensor, width: Tensor | float) -> Tensor:
    """`error² / 2` up to `width`, and linear beyond, so that its slope is the error clipped to ± `width`."""
    clipped = error.detach().clamp(-width, width)  # type: ignore[arg-type]
    return clipped * (error - clipped / 2)
