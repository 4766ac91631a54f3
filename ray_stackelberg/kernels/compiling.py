"""Tracing and `torch.compile`, two ways to speed up a game's per-round methods. Each falls back to plain torch."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor

from ..game import Game
from .agreement import hold_to_torch
from .fusing import Fused, RowLoop, aligned, may_loop
from .graph import Untraceable
from .purity import Impure, Sources, values_read
from .tracing import culprit

_PER_ROUND = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "constraint", "step")
# A method's loop is held to torch at each of its first calls, and then once in so many.
FIRST_CALLS, CALLS_BETWEEN_CHECKS = 4, 997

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


class _Traced:
    """A game's method, compiled at its first call on the rows of `examples`, and held to torch now and then. It stays
    in torch if it cannot be traced, and `failure` then says why.

    `unchanged` is given if nobody asked for the trace: it says whether a first, plain call left the game as it was.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: Callable[[], Sequence[Tensor]],
        unchanged: Callable[[], bool] | None = None,
    ) -> None:
        self.function, self.examples, self.unchanged = function, examples, unchanged
        self.tried, self.calls = False, 0
        self.loop: RowLoop | None = None
        self.failure: Exception | None = None
        #: On `step`: for each `staged` function, the game that it was compiled for, and the result.
        self.stages: dict[object, tuple[Game, Callable[..., Any]]] = {}

    def __call__(self, *tensors: Tensor) -> Any:
        if not may_loop(tensors):
            return self.function(*tensors)
        if not self.tried and self.unchanged:
            first = self.function(*(tensor.clone() for tensor in tensors))
            if not self.unchanged():
                return first
        if not self.tried:
            self._compile()
        if self.loop is None or self.loop.inputs != RowLoop.form(tensors):
            return self.function(*tensors)
        self.calls += 1
        if self.calls <= FIRST_CALLS or self.calls % CALLS_BETWEEN_CHECKS == 0:
            self.check(tensors)
        result = self.loop and self.loop(*tensors)
        return self.function(*tensors) if result is None else result

    def _compile(self) -> None:
        self.tried = True
        try:
            rows = self.examples()
            if self.function(*(tensor.clone() for tensor in rows)) is not None:
                self.loop = RowLoop(self.function, rows)
                hold_to_torch(self.loop, self.function, rows)
        except Exception as error:
            self.give_up(error)

    def check(self, tensors: Sequence[Tensor]) -> None:
        try:
            if self.loop is not None:
                hold_to_torch(self.loop, self.function, tensors)
        except Untraceable as error:
            self.give_up(error)

    def give_up(self, error: Exception) -> None:
        self.loop, self.tried, self.failure = None, True, error
        if not self.unchanged:
            warnings.warn(f"{self.function.__qualname__} runs in plain torch: {culprit(error)}", stacklevel=1)


def agrees_with_torch(game: Game, arguments: Examples) -> bool:
    """Holds each method of a game that compiles to torch on these rows. One that differs runs in torch from now on."""
    for name in methods_of(game):
        vars(game)[name].check(arguments(name))
    return compiles(game)


def obstacles(game: Game) -> list[str]:
    """Why each method of a traced game that does not compile does not."""
    methods = {name: method for name in _PER_ROUND if isinstance(method := vars(game).get(name), _Traced)}
    for method in methods.values():
        if not method.tried:
            method(*method.examples())
    return [f"{name}(): {culprit(method.failure)}" for name, method in methods.items() if method.failure]


def compiles(game: Game) -> bool:
    """Whether all its methods run as loops, so that larger loops may hold them."""
    return isinstance(vars(game).get("step"), _Traced) and not obstacles(game)


def fused(game: Game, function: Callable[..., Any], *shared: Tensor) -> Callable[..., Any]:
    """A function of ours that calls the game, as one loop if the game compiles. It reads `shared` anew at each call."""
    if all(each.is_cpu for each in shared) and compiles(game):
        return Fused(function, shared)
    return lambda *tensors: function(*aligned(*tensors))


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `function(game, *tensors)` run `fused`, for whichever game it is given."""

    @wraps(function)
    def call(game: Game, *tensors: Tensor) -> Any:
        step = vars(game).get("step")
        if isinstance(step, _Traced) and not step.failure and may_loop(tensors):
            if function not in step.stages:
                step.stages[function] = game, fused(game, partial(function, game))
            owner, stage = step.stages[function]
            if owner is game:  # A copy shares the traces, but may have other attributes.
                return stage(*tensors)
        return function(game, *aligned(*tensors))

    return call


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
