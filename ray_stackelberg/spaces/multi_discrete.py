"""Several discrete choices made at once."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .base import checked_names
from .discrete import Listed

MAX_COMBINATIONS = 65_536


@dataclass(frozen=True)
class MultiDiscrete(Listed):
    """Entry i is one of 0 .. counts[i] - 1; batched as int64 `[batch, len(counts)]`.

    A policy has a logit for each value of each entry, and a combination's logit is their sum. Masks are over the
    combinations, in the order of `itertools.product`, so a constraint may tie the entries together.
    """

    counts: tuple[int, ...]
    names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        counts = np.asarray(self.counts).tolist()
        if not isinstance(counts, list) or not counts or any(not isinstance(n, Integral) or n < 1 for n in counts):
            raise InputError(f"MultiDiscrete({self.counts!r}) is no list of counts. Give, say, (3, 4).")
        if math.prod(counts) > MAX_COMBINATIONS:
            raise InputError(
                f"MultiDiscrete({counts}) has {math.prod(counts):,} combinations, and the limit is "
                f"{MAX_COMBINATIONS:,}. Use Continuous, and round in step()."
            )
        vars(self).update(counts=tuple(counts), choices=math.prod(counts), outputs=sum(counts))
        vars(self)["names"] = checked_names(self.names, len(counts), f"MultiDiscrete({counts})")

    @cached_property
    def _table(self) -> np.ndarray:
        return np.indices(self.counts).reshape(len(self.counts), -1).T.copy()

    @cached_property
    def _incidence(self) -> np.ndarray:
        return np.hstack([np.eye(count, dtype=np.float32)[self._table[:, at]] for at, count in enumerate(self.counts)])

    def at(self, index: Tensor) -> Tensor:
        return torch.from_numpy(self._table).to(index.device)[index]

    def index(self, action: Tensor) -> Tensor:
        strides = [math.prod(self.counts[at + 1 :]) for at in range(len(self.counts))]
        return (action * action.new_tensor(strides)).sum(dim=-1)

    def logits(self, output: Tensor) -> Tensor:
        return output @ torch.from_numpy(self._incidence).to(output).t()

    def encode(self, action: Tensor) -> Tensor:
        parts = [action[:, at, None] == torch.arange(n, device=action.device) for at, n in enumerate(self.counts)]
        return torch.cat(parts, dim=1).float()

    def checked(self, values: Tensor, batch: int, name: str) -> Tensor:
        if list(values.shape) != (shape := [batch, len(self.counts)]):
            raise InputError(f"{name} has shape {list(values.shape)}. Give {shape}, as `leader` returns.")
        if ((values < 0) | (values >= torch.tensor(self.counts)) | (values != values.long())).any():
            raise InputError(f"{name} holds {values.unique().tolist()}. Use whole numbers from 0, below {self.counts}.")
        return values.long()

    def gymnasium(self) -> Any:
        from gymnasium import spaces

        return spaces.MultiDiscrete(list(self.counts))
