"""Playing on an accelerator, and whether that is likely to pay."""

import copy
import inspect

import torch

from ..config.settings import Settings
from ..game import Game
from ..kernels.compiling import methods_of

#: A round is many small operations, and each costs a launch of some microseconds whatever its batch. Under about this
#: many games, a core finishes the operation in less.
SMALLEST_PAYING_BATCH = 4096


def accelerator_warning(settings: Settings) -> list[str]:
    own_network = ":" in settings.policy + settings.critic_network
    if own_network or settings.batch_size >= SMALLEST_PAYING_BATCH or max(*settings.policy_layers, 0, 0) >= 512:
        return []
    return [
        f"With algorithm.batch_size = {settings.batch_size} and networks this small, a GPU is likely to be slower than "
        f"one CPU core. Ask for none, or raise the batch to {SMALLEST_PAYING_BATCH:,} or more."
    ]


def on_device(game: Game, device: torch.device) -> Game:
    """A copy whose own tensors are on the device already, so that its `constant.to(state)` copies nothing."""
    if device.type == "cpu" or not game.has_model or ("step" in vars(game) and not game.traceable):
        return game
    moved = copy.copy(game)
    for name in dir(game):
        if isinstance(value := inspect.getattr_static(game, name), torch.Tensor):
            vars(moved)[name] = value.to(device)
    for name in methods_of(game):
        vars(moved).pop(name, None)
    vars(moved).update(start=game.start, start_anywhere=game.start_anywhere)  # Starts are drawn on the CPU.
    return moved
