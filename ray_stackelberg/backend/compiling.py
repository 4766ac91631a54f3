"""Tracing and `torch.compile`, two ways to speed up a game's per-round methods. Each falls back to plain torch."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, wraps
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from ..game import Game
from ..problem import Method, Problem
from ..problem.tracebacks import culprit
from ..rows import aligned
from .agreement import CheckSchedule, hold_to_torch
from .fusing import Fused, RowLoop, may_loop
from .gradients import FusedGradient, by_autograd
from .graph import Untraceable
from .purity import Impure, Sources, values_read
from .recording import as_one_step, unrecorded
from .replay import Replayed

#: For a method's name, its arguments at varied rows from real play.
Examples = Callable[[str], tuple[Tensor, ...]]


def _working_methods(problem: Problem) -> list[str]:
    """Those that do any work. The default `follower_mask` derives from the constraint."""
    derived = [] if problem.derives_timed_mask else ["follower_mask"]
    return [name for name in problem.per_round_methods if name in (*derived, *problem.own_methods)]


def _is_traced(problem: Problem) -> bool:
    return isinstance(problem.methods["step"], _Traced)


def _traces(problem: Problem) -> dict[str, "_Traced"]:
    return {name: method for name, method in problem.methods.items() if isinstance(method, _Traced)}


def _lapses(problem: Problem) -> list[Exception]:
    return _traces(problem)["step"].lapses


def trace_declared(problem: Problem, examples: Examples) -> None:
    """If the game's own class declares `traceable`, its methods run as compiled loops from now on.

    A subclass does not inherit the promise, since it may add state that a trace cannot see.
    """
    is_declared = vars(type(problem.game)).get("traceable")
    if is_declared and not problem.why_uncompiled and not _is_traced(problem):
        lapses: list[Exception] = []
        problem.wrap(_working_methods(problem), lambda name, method: _Traced(method, partial(examples, name), lapses))


def _forbids_tracing(problem: Problem) -> bool:
    owners = [problem.game, *(kind for kind in type(problem.game).__mro__ if kind is not Game)]
    return any(vars(owner).get("traceable") is False for owner in owners)


class WatchedTrace:
    """Its `problem` is a traced copy of one whose game says nothing of `traceable`, but is plain arithmetic.

    A callback may change the game's parameters, so `refresh` comes before each use.
    """

    def __init__(self, problem: Problem, examples: Examples) -> None:
        self.methods = _working_methods(problem)
        self.sources = Sources()
        self.values = values_read(problem.game, self.methods, self.sources)
        self.seen = self.sources.glance()
        lapses: list[Exception] = []
        self.problem = problem.wrapped(
            self.methods, lambda name, method: _Traced(method, partial(examples, name), lapses, self.refresh)
        )

    @staticmethod
    def of(problem: Problem, examples: Examples) -> "WatchedTrace | None":
        if not problem.has_model or problem.why_uncompiled or _is_traced(problem) or _forbids_tracing(problem):
            return None
        try:
            return WatchedTrace(problem, examples)
        except Impure:
            return None

    def refresh(self) -> bool:
        """Whether the traces still hold. If anything that they read has changed, all are dropped."""
        with suppress(Impure):
            if self.sources.are_as(self.seen) or values_read(self.problem.game, self.methods) == self.values:
                return True
        for trace in _traces(self.problem).values():
            trace.give_up(Untraceable("a value that it reads has changed"))
        return False


class _Traced:
    """A game's method, compiled at its first call on the rows of `examples`, and held to torch now and then. It stays
    in torch if it cannot be traced, and `failure` then says why.

    The game's methods share the list `lapses` of their failures. One entry ends all larger loops and replays.
    `unchanged` is given if nobody asked for the trace: it says whether a first, plain call left the game as it was.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: Callable[[], Sequence[Tensor]],
        lapses: list[Exception],
        unchanged: Callable[[], bool] | None = None,
    ) -> None:
        self.function, self.examples, self.unchanged = function, examples, unchanged
        self.lapses, self.tried, self.checks = lapses, False, CheckSchedule()
        self.loop: RowLoop | None = None
        self.failure: Exception | None = None
        #: On `step`: each `staged` function, as it was compiled for each copy of the problem.
        self.stages: dict[tuple[object, Problem], Callable[..., Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code stays in its process, so a copy is the plain method."""
        return getitem, ([self.function], 0)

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
            return as_one_step(self.function, *tensors)
        if self.checks.is_due():
            self.check(tensors)
        result = self.loop and self.loop(*tensors)
        return self.function(*tensors) if result is None else result

    @unrecorded()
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
        self.lapses.append(error)
        if not self.unchanged:
            warnings.warn(f"{self.function.__qualname__} runs in plain torch: {culprit(error)}", stacklevel=1)


def agrees_with_torch(problem: Problem, arguments: Examples) -> bool:
    """Holds each method of a game that compiles to torch on these rows. One that differs runs in torch from now on."""
    for name, trace in _traces(problem).items():
        trace.check(arguments(name))
    return is_compiled(problem)


def obstacles(problem: Problem) -> list[str]:
    """Why each method of a traced game that does not compile does not."""
    methods = _traces(problem)
    for method in methods.values():
        if not method.tried:
            method(*method.examples())
    return [f"{name}(): {culprit(method.failure)}" for name, method in methods.items() if method.failure]


def is_compiled(problem: Problem) -> bool:
    """Whether all its methods run as loops, so that larger loops may hold them."""
    return _is_traced(problem) and not obstacles(problem)


def why_in_torch(problem: Problem) -> list[str]:
    """Why a game that we have tried to trace runs in plain torch. The list is empty if it runs compiled."""
    if _is_traced(problem):
        return obstacles(problem)
    if problem.why_uncompiled:
        return [problem.why_uncompiled]
    if _forbids_tracing(problem):
        return ["it sets `traceable = False`"]
    try:
        values_read(problem.game, _working_methods(problem))
    except Impure as error:
        return [f"{error}. If that has no side effect and never changes, set `traceable = True` on the class"]
    return ["a value that it reads has changed"]


def fused(problem: Problem, function: Callable[..., Any], *shared: Tensor) -> Callable[..., Any]:
    """A function of ours that calls the game, as one loop if the game compiles. It reads `shared` anew at each call."""
    if all(each.is_cpu for each in shared) and is_compiled(problem):
        return Fused(function, shared, _lapses(problem))
    return lambda *tensors: function(*aligned(*tensors))


def fused_gradient(
    problem: Problem, function: Callable[..., Tensor], count: int, *shared: Tensor
) -> Callable[..., tuple[Tensor, ...]]:
    """Like `fused`, for the gradients of its sum by its first `count` arguments."""
    if all(each.is_cpu for each in shared) and is_compiled(problem):
        return FusedGradient(function, count, shared, _lapses(problem))
    return partial(by_autograd, function, count)


def replayed(problem: Problem, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of ours that calls the game and the networks, as a `Replayed` if the game compiles."""
    return Replayed(function, _lapses(problem)) if is_compiled(problem) else function


def refresh_traces(problem: Problem) -> None:
    """If it is the copy of a `WatchedTrace`, and its game has changed, it runs in torch from now on."""
    step = problem.methods["step"]
    if isinstance(step, _Traced) and step.unchanged and not step.lapses:
        step.unchanged()


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes `function(problem, *tensors)` run `fused`, for whichever game it is given."""

    @wraps(function)
    def call(problem: Problem, *tensors: Tensor) -> Any:
        step = problem.methods["step"]
        if isinstance(step, _Traced) and not step.failure and may_loop(tensors):
            # A copy shares the traces, but may have another objective, or wrap its other methods otherwise.
            if (function, problem) not in step.stages:
                with unrecorded():
                    step.stages[function, problem] = fused(problem, partial(function, problem))
            return step.stages[function, problem](*tensors)
        return function(problem, *aligned(*tensors))

    return call


def torch_compiled(problem: Problem) -> Problem:
    """A copy of the game whose methods go through `torch.compile` on first use."""
    broken: list[str] = []

    def compiled(name: str, method: Method) -> Method:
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

    fast = problem.wrapped(_working_methods(problem), compiled)
    fast.why_uncompiled = "it goes through torch.compile instead"
    return fast
