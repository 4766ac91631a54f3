"""Holding a game's members to the interface: their arguments, and names that are nearly right."""

import difflib
import inspect
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any

import numpy as np

from ..game import Game
from ..problem.members import accepts, takes_round

#: Each method's parameters. The first group may also take the round.
EACH_ROUND = {
    "step": "state, leader_action, follower_action, noise",
    "constraint": "state, leader_action, follower_action",
    "leader_constraint": "state, leader_action",
    "safety_margin": "state",
    "target_margin": "state",
    "measure": "state, noise",
    "observe_leader": "state",
    "observe_follower": "state, leader_action",
    "leader_mask": "state",
    "follower_mask": "state, leader_action",
}
METHODS = EACH_ROUND | {
    "start": "count, generator",
    "start_anywhere": "count, generator",
    "finite_starts": "",
    "finite_noise": "",
    "opponents": "",
    "search_hint": "state, role",
    "start_position": "state",
    "draw": "state",
}
NAMES = "state_names"
ATTRIBUTES = (
    NAMES,
    "noise_size",
    "measurement_noise_size",
    "outcomes",
    "simultaneous",
    "handles_cornered",
    "differentiable",
)
#: Names that people guess, and that are not spelt like the right ones.
GUESSES = {
    "follower_constraint": "constraint",
    "follower_constraints": "constraint",
    "leader_observation": "observe_leader",
    "follower_observation": "observe_follower",
    "noise_dim": "noise_size",
}
LIKENESS = 0.86


def member_fault(game: Game) -> str | None:
    """A member that would otherwise be ignored, or be called with other arguments than it expects."""
    for name, parameters in METHODS.items():
        member = getattr(game, name, None)
        if member is not None and not _fits(member, name):
            found = f"{name}{inspect.signature(member)}" if callable(member) else f"{name} = {member!r}"
            return (
                f"{found} cannot be called as {name}({parameters}){' with an optional `round`' * (name in EACH_ROUND)}."
                " Define it so, or give it another name if it means something else."
            )
    if not isinstance(names := getattr(game, NAMES, None), Sequence | np.ndarray | None):
        return f"state_names is {names!r}. Give a tuple with a name for each entry of the state."
    for name, meant in _near_misses(game):
        if meant in METHODS and _fits(getattr(game, name), meant):
            return f"{name}() is never called. Did you mean {meant}()? Rename it to that, or else to _{name}."
    return None


def member_hints(game: Game) -> list[str]:
    return [f"`{name}` is never read. Did you mean `{meant}`?" for name, meant in _near_misses(game)]


def _fits(method: Any, name: str) -> bool:
    count = len(METHODS[name].split())
    if not callable(method):
        return False
    if name in EACH_ROUND and "round" in inspect.signature(method).parameters:
        return takes_round(method, count)
    return accepts(method, count)


def _near_misses(game: Game) -> Iterator[tuple[str, str]]:
    """The game's own names that its code never uses, each with a member that it lacks and that is spelt much alike."""
    own = {
        name: value
        for kind in type(game).__mro__[::-1]
        if kind not in Game.__mro__
        for name, value in vars(kind).items()
    }
    own |= vars(game)
    functions = [
        inspect.unwrap(getattr(each, "__func__", getattr(each, "fget", each)))
        for each in own.values()
        if callable(each) or isinstance(each, property | classmethod)
    ]
    used = {
        name
        for each in functions
        if inspect.isfunction(each) and each.__name__ not in ("__init__", "__repr__", "__eq__")
        for name in _names_in(each.__code__)
    }
    lacking = [name for name in (*METHODS, *ATTRIBUTES) if name not in own]
    for name in sorted(own.keys() - used - {*METHODS, *ATTRIBUTES, *dir(Game)}):
        close = difflib.get_close_matches(name.lower(), lacking, n=1, cutoff=LIKENESS)
        meant = GUESSES.get(name, close[0] if close else None)
        if meant in lacking and not name.startswith("_"):
            yield name, meant


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
