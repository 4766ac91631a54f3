"""Comparing compiled results with torch's."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

#: An entry may be off by these shares of its column's largest, and of its tensor's.
COLUMN_ROOM, TENSOR_ROOM = 1e-4, 1e-6


def differing_rows(ours: Any, theirs: Any) -> Tensor:
    """Bool `[n]`, for two results whose tensors all have n rows."""
    pairs = zip(tree_leaves(ours), tree_leaves(theirs), strict=True)
    return torch.stack([_differing(*pair) for pair in pairs if isinstance(pair[1], Tensor)]).any(dim=0)


def _differing(ours: Tensor, theirs: Tensor) -> Tensor:
    ours, theirs = (each.double().reshape(len(theirs), theirs[0].numel()) for each in (ours, theirs))
    size = theirs.nan_to_num(0, 0, 0).abs().amax(dim=0)
    room = COLUMN_ROOM * size + TENSOR_ROOM * (size.max() if len(size) else 0)
    return ~(((ours - theirs).abs() <= room) | ~(ours.isfinite() | theirs.isfinite())).all(dim=1)
