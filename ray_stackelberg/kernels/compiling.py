"""Tracing and `torch.compile`, two ways to speed up a game's per-round methods. Each falls back to plain torch."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..game import Game
from .fusing import Fused
from .graph import Untraceable
from .purity import Impure, Sources, values_read
from .tracing import culprit

_PER_ROUND = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "constraint", "step")

#: For a method's name, its arguments at varied rows from real play.
Examples = Callable[[str], tuple[Tensor, ...]]


def methods_of(game: Game) -> list[str]:
    """Those that do any work."""
    return [
        name for name in _PER_ROUND if name == "follower_mask" or getattr(type(game), name) is not getattr(Game, name)
    ]


def trace_game(game: Game, examples: Examples) -> None:
    """If the game's own class declares `traceable`, make its methods run as compiled loops from now on.

    A subclass does not inherit the promise, since it may add state that a trace cannot see.
    """
    if vars(type(game)).get("traceable") and "step" not in vars(game):  # Else it is traced or guarded already.
        plain = copy.copy(game)
        for name in methods_of(game):
            setattr(game, name, _Traced(getattr(plain, name), partial(examples, name)))


class WatchedTrace:
    """A traced copy of a game that says nothing of `traceable`, but whose code is plain arithmetic.

    A callback may change the original's parameters, so `refresh` comes before each use.
    """

    def __init__(self, game: Game, examples: Examples) -> None:
        self.original, self.game, self.methods = game, copy.copy(game), methods_of(game)
        self.sources = Sources()
        self.values, self.seen = values_read(game, self.methods, self.sources), self.sources.glance()
        self.traces = {
            name: _Traced(getattr(game, name), partial(examples, name), self.refresh) for name in self.methods
        }
        vars(self.game).update(self.traces)

    @staticmethod
    def of(game: Game, examples: Examples) -> "WatchedTrace | None":
        own = [game, *(kind for kind in type(game).__mro__ if kind is not Game)]
        if not game.has_model or "step" in vars(game) or any(vars(each).get("traceable") is False for each in own):
            return None
        try:
            return WatchedTrace(game, examples)
        except Impure:
            return None

    def refresh(self) -> bool:
        """Take over the original's attributes. If anything that the traces read has changed, drop them all."""
        vars(self.game).update(vars(self.original))
        with suppress(Impure):
            if self.sources.are_as(self.seen) or values_read(self.original, self.methods) == self.values:
                return True
        for each in self.traces.values():
            each.give_up(Untraceable("a value that it reads has changed"))
        return False


class _Traced(Fused):
    """A game's method. `unchanged` is given if nobody asked for the trace: it says whether a first, plain call left
    the game as it was.
    """

    def __init__(
        self,
        method: Callable[..., Any],
        examples: Callable[[], Sequence[Tensor]],
        unchanged: Callable[[], bool] | None = None,
    ) -> None:
        super().__init__(method, examples)
        self.unchanged = unchanged

    def __call__(self, *tensors: Tensor) -> Any:
        if not self.tried and self.unchanged and self.suits(tensors):
            first = self.function(*(tensor.clone() for tensor in tensors))
            if not self.unchanged():
                return first
        return super().__call__(*tensors)

    def give_up(self, error: Exception) -> None:
        super().give_up(error)
        if not self.unchanged:
            warnings.warn(f"{self.function.__qualname__} runs in plain torch: {culprit(error)}", stacklevel=1)


def obstacles(game: Game) -> list[str]:
    """Why each method of a traced game that does not compile does not."""
    methods = {name: method for name in _PER_ROUND if isinstance(method := vars(game).get(name), _Traced)}
    for method in methods.values():
        if not method.tried:
            rows = method.examples() if method.examples else ()
            method(*rows)
    return [f"{name}(): {culprit(method.failure)}" for name, method in methods.items() if method.failure]


def compiles(game: Game) -> bool:
    """Whether all its methods run as loops, so that larger loops may hold them."""
    return isinstance(vars(game).get("step"), _Traced) and not obstacles(game)


def fused(game: Game, function: Callable[..., Any], *shared: Tensor) -> Callable[..., Any]:
    """A function of ours that calls the game, as one loop if the game compiles. It reads `shared` anew at each call."""
    return Fused(function, shared=shared) if all(each.is_cpu for each in shared) and compiles(game) else function


def compiled_game(game: Game) -> Game:
    """A copy of the game whose methods go through `torch.compile` on first use."""
    fast, broken = copy.copy(game), list[str]()

    def compiled(method: Callable[..., Any]) -> Callable[..., Any]:
        optimised = torch.compile(method.function if isinstance(method, _Traced) else method)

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

    for name in methods_of(game):
        setattr(fast, name, compiled(getattr(game, name)))
    return fast
