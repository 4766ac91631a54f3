"""Reading a game's optional members: which methods take the round, and which names mean what the interface says.

`Game` does not define `leader_constraint`, `safety_margin` or `state_names`, so a game may use them for something else.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

from torch import Tensor

from ..game import Game

Method = Callable[..., Any]
#: The methods that are called in every round, on whole batches, and how many arguments each takes before the round.
ARGUMENT_COUNTS = {
    "observe_leader": 1,
    "observe_follower": 2,
    "leader_mask": 1,
    "follower_mask": 2,
    "constraint": 3,
    "step": 4,
    "leader_constraint": 2,
    "safety_margin": 1,
}
OPTIONAL_METHODS = ("leader_constraint", "safety_margin")


def _accepts(method: Any, count: int, **keywords: Any) -> bool:
    try:
        inspect.signature(method).bind(*range(count), **keywords)
    except (TypeError, ValueError):
        return False
    return True


def takes_round(method: Any, count: int) -> bool:
    """Whether it has a parameter `round` after `count` others. One that defaults to True or False is a flag."""
    if not _accepts(method, count, round=0):
        return False
    parameter = inspect.signature(method).parameters.get("round")
    return parameter is not None and not isinstance(parameter.default, bool)


def optional_method(game: Game, name: str) -> Method | None:
    """None unless the game has a method of that name which can be called as the interface says."""
    member, count = getattr(game, name, None), ARGUMENT_COUNTS[name]
    return member if callable(member) and (_accepts(member, count) or takes_round(member, count)) else None


def with_round_last(method: Method) -> Method:
    """Compiled loops pass all arguments by position, and a game may ask for the round by keyword."""

    @wraps(method)
    def call(*arguments: Tensor) -> Any:
        return method(*arguments[:-1], round=arguments[-1])

    return call


def state_names_of(game: Game) -> tuple[str, ...] | None:
    names = getattr(game, "state_names", None)
    is_names = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    if not is_names or not names:
        return None
    return (names,) if isinstance(names, str) else tuple(names)
