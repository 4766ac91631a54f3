"""Keying the chance that a game draws for itself, from the global generators or from its own."""

import hashlib
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from ..game import Game
from ..problem import Problem


def seed_of(*key: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=7).digest(), "little")


class Source(NamedTuple):
    """A generator of any library: its state, restoring that, and seeding it."""

    state: Callable[[], Any]
    restore: Callable[[Any], Any]
    seed: Callable[[int], Any]


def _source(value: Any) -> Source | None:
    if isinstance(value, torch.Generator):
        return Source(value.get_state, value.set_state, value.manual_seed)
    if value is random or (isinstance(value, random.Random) and not isinstance(value, random.SystemRandom)):
        return Source(value.getstate, value.setstate, value.seed)
    if value is np.random or isinstance(value, np.random.RandomState):
        return Source(value.get_state, value.set_state, lambda seed: value.seed(seed % 2**32))
    if isinstance(value, np.random.Generator):
        bits = value.bit_generator

        def restore(state: Any) -> None:
            bits.state = state

        return Source(lambda: bits.state, restore, lambda seed: restore(type(bits)(seed).state))
    return None


def sources_of(game: Game | None, also: Iterable[Any] = ()) -> list[Source]:
    """The global generators, those that the game, its classes or their modules hold, and any among `also`."""
    kinds = [kind for kind in type(game).__mro__[:-1] if issubclass(kind, Game) and kind is not Game]
    modules = [sys.modules[kind.__module__] for kind in kinds if kind.__module__ in sys.modules]
    held = [value for owner in (game, *kinds, *modules) if owner is not None for value in vars(owner).values()]
    distinct = {id(value): value for value in (torch.default_generator, random, np.random, *held, *also)}
    return [source for value in distinct.values() if (source := _source(value))]


@contextmanager
def seeded(game: Game | None, *key: object, also: Iterable[Any] = ()) -> Iterator[None]:
    """Within, all the game's generators follow from the key. Afterwards they are as they were."""
    sources = sources_of(game, also)
    states = [source.state() for source in sources]
    for number, source in enumerate(sources):
        source.seed(seed_of(*key, number))
    try:
        yield
    finally:
        for source, state in zip(sources, states, strict=True):
            source.restore(state)


@contextmanager
def keyed_chance(problem: Problem, *key: object) -> Iterator[None]:
    """`seeded`, for a game that needs it."""
    if not problem.hidden_chance:
        yield
        return
    with seeded(problem.game, *key):
        yield
