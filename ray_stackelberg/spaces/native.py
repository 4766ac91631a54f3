"""Gymnasium's action spaces as ours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from ..errors import InputError
from . import ActionSpace, Continuous, Discrete, MultiDiscrete
from .continuous import NO_BOUND


class Translation(NamedTuple):
    """Our space for a native one. `decode` takes one of our actions or a batch, and `encode` a native batch.

    `decode_in_torch` is `decode` for a batch, in a form that can be exported.
    """

    space: ActionSpace
    decode: Callable[[Any], Any]
    encode: Callable[[Any], Tensor]
    decode_in_torch: Callable[[Tensor], Tensor]


def translate(native: Any, owner: str) -> Translation:
    if isinstance(native, spaces.Discrete):
        start = int(native.start)
        return Translation(
            Discrete(int(native.n)),
            lambda action: action + start,
            lambda actions: torch.from_numpy(np.array(actions, np.int64) - start),
            lambda action: action + start,
        )
    if isinstance(native, spaces.MultiDiscrete | spaces.MultiBinary):
        counts, first = getattr(native, "nvec", np.full(native.shape, 2)), getattr(native, "start", 0)
        return Translation(
            MultiDiscrete(tuple(counts.flatten())),
            lambda action: (_shaped(action, native) + first).astype(native.dtype),
            lambda actions: torch.from_numpy(np.array(actions, np.int64) - first).flatten(1).long(),
            lambda action: action.view(-1, *native.shape) + torch.as_tensor(first).long(),
        )
    if isinstance(native, spaces.Box):
        return _box(native)
    raise InputError(f"{owner} acts in {native}. Use a Discrete, MultiDiscrete, MultiBinary or Box action space.")


def _shaped(action: Any, native: Any) -> np.ndarray:
    return np.reshape(action, np.shape(action)[:-1] + native.shape)


def _box(native: Any) -> Translation:
    """A box with every bound finite is played as [-1, 1]. Any other is played freely, and clipped."""
    low, high = native.low.astype(float), native.high.astype(float)  # Small integer types would overflow.
    whole = not np.issubdtype(native.dtype, np.floating)
    bounded = native.is_bounded() and max(np.abs(low).max(), np.abs(high).max()) < NO_BOUND
    # Half a step beyond each end gives the two ends the same share as every other whole number.
    centre, half = ((low + high) / 2, (high - low + whole) / 2) if bounded else (0.0, 1.0)

    def decode(action: Any) -> np.ndarray:
        values = centre + half * _shaped(action, native)
        return np.minimum(np.maximum(np.rint(values) if whole else values, low), high).astype(native.dtype)

    def encode(actions: Any) -> Tensor:
        values = (np.array(actions, float).reshape(-1, *native.shape) - centre) / np.maximum(half, 1e-30)
        return torch.from_numpy(values.reshape(len(values), -1)).float()

    ends = [torch.as_tensor(each, dtype=torch.float32) for each in (centre, half, low, high)]

    def decode_in_torch(action: Tensor) -> Tensor:
        values = ends[0] + ends[1] * action.view(-1, *native.shape)
        return (values.round() if whole else values).clamp(ends[2], ends[3])

    return Translation(
        Continuous(spaces.flatdim(native), (-1.0, 1.0) if bounded else None), decode, encode, decode_in_torch
    )
