"""Nested policy gradient descent ascent for zero-sum Markov Stackelberg games, on Ray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import Run, attack, sweep, train
    from .disturbance import Disturbance
    from .errors import InputError
    from .game import Game, Opponent, Step
    from .rllib.algorithm import NestedGDA
    from .rllib.config import NestedGDAConfig
    from .runs.tables import results
    from .saved.loading import load
    from .spaces import Continuous, Discrete, MultiDiscrete

# Names resolve on first use, so that `--help` and `load` do not wait for Ray.
_HOMES = {
    "Continuous": "spaces",
    "Discrete": "spaces",
    "Disturbance": "disturbance",
    "Game": "game",
    "InputError": "errors",
    "MultiDiscrete": "spaces",
    "NestedGDA": "rllib.algorithm",
    "NestedGDAConfig": "rllib.config",
    "Opponent": "game",
    "Run": "api",
    "Step": "game",
    "attack": "api",
    "load": "saved.loading",
    "results": "runs.tables",
    "sweep": "api",
    "train": "api",
}
__all__ = [
    "Continuous", "Discrete", "Disturbance", "Game", "InputError", "MultiDiscrete", "NestedGDA", "NestedGDAConfig",
    "Opponent", "Run", "Step", "attack", "load", "results", "sweep", "train",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
