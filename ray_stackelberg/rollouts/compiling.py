"""One round of any game under `torch.compile`, falling back to plain torch."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .play import Rows, play_round


class CompiledRound:
    """`play_round`, compiled. Where compiling fails, as without a C++ compiler, it warns once."""

    def __init__(self) -> None:
        self.compiled: Any = torch.compile(play_round, dynamic=True)

    def __call__(self, *arguments: Any) -> tuple[Tensor, Rows]:
        game, leader, follower, *tensors = arguments
        # A batch of one, and each new layout, would be compiled again.
        if self.compiled is None or len(tensors[0]) < 2:
            return play_round(*arguments)
        try:
            fresh = (tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors)
            return self.compiled(game, leader, follower, *fresh)
        except Exception as error:
            # A fault of the game's own is raised again here, with its plain traceback.
            result = play_round(*arguments)
            self.compiled = None
            reason = str(error).strip().splitlines()[0]
            warnings.warn(f"torch.compile failed, so rollouts run uncompiled: {reason}", stacklevel=2)
            return result
