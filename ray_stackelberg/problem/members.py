"""Reading a game's members: how each method is called, and which take the round."""

import inspect
from collections.abc import Callable, Iterable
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
    "target_margin": 1,
    "measure": 2,
}
#: `Game` does not define these.
OPTIONAL_METHODS = ("leader_constraint", "safety_margin", "target_margin", "measure")


def accepts(method: Any, count: int, **keywords: Any) -> bool:
    try:
        inspect.signature(method).bind(*range(count), **keywords)
    except (TypeError, ValueError):
        return False
    return True


def takes_round(method: Any, count: int) -> bool:
    """Whether it has a parameter `round` after `count` others. One that defaults to True or False is a flag."""
    if not accepts(method, count, round=0):
        return False
    parameter = inspect.signature(method).parameters.get("round")
    return parameter is not None and not isinstance(parameter.default, bool)


def is_callable_each_round(method: Any, count: int) -> bool:
    return callable(method) and (accepts(method, count) or takes_round(method, count))


def with_round_last(method: Method) -> Method:
    """`Problem` passes all arguments by position, and a game may ask for the round by keyword."""

    @wraps(method)
    def call(*arguments: Tensor) -> Any:
        return method(*arguments[:-1], round=arguments[-1])

    return call


def state_names_of(game: Game) -> tuple[str, ...] | None:
    names = getattr(game, "state_names", None)
    if not isinstance(names, Iterable):
        return None
    return (names,) if isinstance(names, str) else tuple(map(str, names))
