"""Nested policy gradient descent ascent for zero-sum Markov Stackelberg games, on Ray."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import InputError
    from .game import Continuous, Discrete, Game, Opponent, Step
    from .rllib.algorithm import NestedGDA
    from .rllib.config import NestedGDAConfig
    from .runs.loading import load
    from .runs.tables import results

# Names resolve on first use, so that `--help` and `load` do not wait for Ray.
_HOMES = {
    "Continuous": "game",
    "Discrete": "game",
    "Game": "game",
    "InputError": "errors",
    "NestedGDA": "rllib.algorithm",
    "NestedGDAConfig": "rllib.config",
    "Opponent": "game",
    "Step": "game",
    "load": "runs.loading",
    "results": "runs.tables",
}
__all__ = [
    "Continuous",
    "Discrete",
    "Game",
    "InputError",
    "NestedGDA",
    "NestedGDAConfig",
    "Opponent",
    "Step",
    "load",
    "results",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
