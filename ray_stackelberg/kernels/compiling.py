"""Tracing and `torch.compile`, two ways to speed up a game's per-round methods. Each falls back to plain torch."""

import copy
import hashlib
import importlib.util
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..game import Game, Step
from .caching import cache_folder
from .purity import Impure, values_read
from .tracing import Untraceable, trace

_PER_ROUND = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "step")
_HEADER = 'import numpy as np\nfrom numba import njit\n\n\n@njit(cache=True, error_model="numpy")\n'
CHECKED_ROWS = 256
# A trace is held to torch at each of its first calls, and then once in so many.
FIRST_CALLS, CALLS_BETWEEN_CHECKS = 8, 997
#: For a method's name, its arguments at varied rows from real play.
Examples = Callable[[str], tuple[Tensor, ...]]


def _methods(game: Game) -> list[str]:
    """Those that do any work."""
    return [
        name for name in _PER_ROUND if name == "follower_mask" or getattr(type(game), name) is not getattr(Game, name)
    ]


def trace_game(game: Game, examples: Examples) -> None:
    """If the game's own class declares `traceable`, make its methods run as numba loops from now on.

    A subclass does not inherit the promise, since it may add state that a trace cannot see.
    """
    if vars(type(game)).get("traceable") and "step" not in vars(game):  # Else it is traced or guarded already.
        plain = copy.copy(game)
        for name in _methods(game):
            setattr(game, name, _Traced(getattr(plain, name), partial(examples, name)))


class WatchedTrace:
    """A traced copy of a game that says nothing of `traceable`, but whose code is plain arithmetic.

    A callback may change the original's parameters, so `refresh` comes before each use.
    """

    def __init__(self, game: Game, examples: Examples) -> None:
        self.original, self.game, self.methods = game, copy.copy(game), _methods(game)
        self.values = values_read(game, self.methods)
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
            if values_read(self.original, self.methods) == self.values:
                return True
        for each in self.traces.values():
            each.loop, each.tried = None, True
        return False


class _Traced:
    """A method that is traced at its first call. Calls that need gradients or another device stay in torch.

    `unchanged` is given if nobody asked for the trace: it says whether a first, plain call left the game as it was.
    """

    def __init__(
        self,
        method: Callable[..., Any],
        examples: Callable[[], tuple[Tensor, ...]],
        unchanged: Callable[[], bool] | None = None,
    ) -> None:
        self.method, self.examples, self.unchanged = method, examples, unchanged
        self.tried, self.calls = False, 0
        self.loop: Callable[..., tuple[np.ndarray, ...]] | None = None

    def __call__(self, *tensors: Tensor) -> Any:
        state = tensors[0]
        plain = state.is_cpu and state.dtype == torch.float32 and not torch.compiler.is_compiling() and state.shape[0]
        if not plain or any(tensor.requires_grad for tensor in tensors):
            return self.method(*tensors)
        if not self.tried:
            first = self.method(*(tensor.clone() for tensor in tensors)) if self.unchanged else None
            if self.unchanged and not self.unchanged():
                return first
            self.tried = True
            self._or_stay_in_torch(self._compile)
        self.calls += 1
        if self.loop is not None and (self.calls <= FIRST_CALLS or self.calls % CALLS_BETWEEN_CHECKS == 0):
            self._or_stay_in_torch(partial(self._compare, tensors))
        return self.method(*tensors) if self.loop is None else self._run(tensors)

    def _run(self, tensors: tuple[Tensor, ...]) -> Any:
        assert self.loop is not None
        arrays = self.loop(self.constants, *[np.ascontiguousarray(tensor.numpy()) for tensor in tensors])
        outputs = [torch.from_numpy(array) for array in arrays]
        return Step(*outputs) if self.is_step else outputs[0]

    def _or_stay_in_torch(self, attempt: Callable[[], None]) -> None:
        try:
            attempt()
        except Exception as error:
            self.loop = None
            if not self.unchanged:
                warnings.warn(f"{self.method.__qualname__} runs in plain torch: {error}", stacklevel=1)

    def _compile(self) -> None:
        rows = self.examples()
        if self.method(*(tensor.clone() for tensor in rows)) is None:
            return
        source, constants, pattern = trace(self.method, rows)
        for row in (len(rows[0]) // 2, -1):  # A value that was frozen unseen differs from row to row.
            if repr(trace(self.method, [tensor[row:] for tensor in rows])[:2]) != repr((source, constants)):
                raise Untraceable("its trace depends on the row that it is taken from")
        self.constants, self.is_step = np.array(constants, np.float32), isinstance(pattern, tuple)
        self.loop = _load(source)
        self._compare(rows)

    def _compare(self, tensors: tuple[Tensor, ...]) -> None:
        rows = tuple(tensor[:: -(-len(tensor) // CHECKED_ROWS)] for tensor in tensors)
        results = self._run(rows), self.method(*(tensor.clone() for tensor in rows))
        for ours, theirs in zip(*(each if self.is_step else [each] for each in results), strict=True):
            if theirs is not None and _differing_rows(ours, theirs) > 1 + len(theirs) // 100:
                raise Untraceable("its trace gives other results")


def _differing_rows(ours: Tensor, theirs: Tensor) -> int:
    """Judged against each column's own size. Rounding may carry the odd row over a threshold or an angle's cut."""
    ours, theirs = (each.double().reshape(len(theirs), -1).nan_to_num(0, 0, 0) for each in (ours, theirs))
    size = theirs.abs().amax(dim=0)
    room = 1e-4 * size + 1e-6 * (size.max() if len(size) else 0)
    return int(((ours - theirs).abs() > room).any(dim=1).sum())


@cache
def _load(source: str) -> Callable[..., tuple[np.ndarray, ...]]:
    """Import the loop from a file, which is what lets numba cache its machine code."""
    folder = cache_folder()
    path = folder / f"traced_{hashlib.sha256((_HEADER + source).encode()).hexdigest()[:24]}.py"
    if not path.exists():
        with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as unfinished:
            unfinished.write(_HEADER + source)
        os.replace(unfinished.name, path)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.loop


def compiled_game(game: Game) -> Game:
    """A copy of the game whose methods go through `torch.compile` on first use."""
    fast, broken = copy.copy(game), list[str]()

    def compiled(method: Callable[..., Any]) -> Callable[..., Any]:
        optimised = torch.compile(method.method if isinstance(method, _Traced) else method)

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

    for name in _methods(game):
        setattr(fast, name, compiled(getattr(game, name)))
    return fast
