"""Any game's per-round methods under `torch.compile`, falling back to plain torch."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..game import Game

_PER_ROUND = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "step")


def compiled_game(game: Game) -> Game:
    """A copy of the game whose methods are compiled on first use, for any batch size."""
    fast, broken = copy.copy(game), list[str]()

    def compiled(method: Callable[..., Any]) -> Callable[..., Any]:
        optimised = torch.compile(method, dynamic=True, options={"cpp_wrapper": True, "size_asserts": False})

        def call(*tensors: Tensor) -> Any:
            if broken or tensors[0].shape[0] < 2:  # A batch of one would be compiled anew.
                return method(*tensors)
            try:
                return optimised(*tensors)
            except Exception as error:
                result = method(*tensors)  # A fault of the game's own is raised here, with its plain traceback.
                broken.append(str(error).strip().partition("\n")[0])
                warnings.warn(f"torch.compile failed, so the game runs uncompiled: {broken[0]}", stacklevel=1)
                return result

        return call

    for name in _PER_ROUND:
        if name == "follower_mask" or getattr(type(game), name) is not getattr(Game, name):
            setattr(fast, name, compiled(getattr(game, name)))
    return fast
