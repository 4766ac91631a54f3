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
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..game import Game, Step
from .purity import Impure, readings
from .tracing import Untraceable, trace

_PER_ROUND = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "step")
_HEADER = 'import numpy as np\nfrom numba import njit\n\n\n@njit(cache=True, error_model="numpy")\n'
CHECKED_ROWS = 64


def _methods(game: Game) -> list[str]:
    """Those that do any work."""
    return [
        name for name in _PER_ROUND if name == "follower_mask" or getattr(type(game), name) is not getattr(Game, name)
    ]


def trace_game(game: Game) -> None:
    """If the game's own class declares `traceable`, make its methods run as numba loops from now on.

    A subclass does not inherit the promise, since it may add state that a trace cannot see.
    """
    if vars(type(game)).get("traceable") and not isinstance(game.step, _Traced):
        plain = copy.copy(game)
        for name in _methods(game):
            setattr(game, name, _Traced(getattr(plain, name)))


class WatchedTrace:
    """A traced copy of a game that says nothing of `traceable`, but whose code is plain arithmetic.

    A callback may change the original's parameters, so `refresh` comes before each use.
    """

    def __init__(self, game: Game) -> None:
        self.original, self.game, self.methods = game, copy.copy(game), _methods(game)
        self.readings = readings(game, self.methods)
        self.traces = {name: _Traced(getattr(game, name), self.refresh) for name in self.methods}
        vars(self.game).update(self.traces)

    @staticmethod
    def of(game: Game) -> "WatchedTrace | None":
        own = [game, *(kind for kind in type(game).__mro__ if kind is not Game)]
        if not game.has_model or any(vars(each).get("traceable") is False for each in own):
            return None
        try:
            return WatchedTrace(game)
        except Impure:  # As is a game that is already traced.
            return None

    def refresh(self) -> bool:
        """Take over the original's attributes. If anything that the traces read has changed, drop them all."""
        vars(self.game).update(vars(self.original))
        with suppress(Impure):
            if readings(self.original, self.methods) == self.readings:
                return True
        for each in self.traces.values():
            each.loop, each.tried = None, True
        return False


class _Traced:
    """A method that is traced at its first call. Calls that need gradients or another device stay in torch.

    `unchanged` is given if nobody asked for the trace: it says whether a first, plain call left the game as it was.
    """

    def __init__(self, method: Callable[..., Any], unchanged: Callable[[], bool] | None = None) -> None:
        self.method, self.unchanged, self.tried = method, unchanged, False
        self.loop: Callable[..., tuple[np.ndarray, ...]] | None = None

    def __call__(self, *tensors: Tensor) -> Any:
        state = tensors[0]
        plain = state.is_cpu and state.dtype == torch.float32 and state.shape[0] and not torch.compiler.is_compiling()
        if not plain or any(tensor.requires_grad for tensor in tensors):
            return self.method(*tensors)
        if not self.tried:
            first = self.method(*(tensor.clone() for tensor in tensors)) if self.unchanged else None
            if self.unchanged and not self.unchanged():
                return first
            self._compile(tensors)
        return self.method(*tensors) if self.loop is None else self._run(tensors)

    def _run(self, tensors: tuple[Tensor, ...]) -> Any:
        assert self.loop is not None
        arrays = self.loop(self.constants, *[np.ascontiguousarray(tensor.numpy()) for tensor in tensors])
        outputs = [torch.from_numpy(array) for array in arrays]
        return Step(*outputs) if self.is_step else outputs[0]

    def _compile(self, tensors: tuple[Tensor, ...]) -> None:
        sample = tuple(tensor[:CHECKED_ROWS] for tensor in tensors)
        expected, self.tried = self.method(*sample), True
        if expected is None:
            return
        try:
            source, constants, pattern = trace(self.method, sample)
            self.constants, self.is_step = np.array(constants, np.float32), isinstance(pattern, tuple)
            self.loop = _load(source)
            found = self._run(sample)
            for ours, theirs in zip(*(each if self.is_step else [each] for each in (found, expected)), strict=True):
                # Rounding may carry a few entries over a threshold or an angle's cut.
                if theirs is not None and (~torch.isclose(ours, theirs, 1e-3, 1e-4, True)).float().mean() > 0.02:
                    raise Untraceable("its trace gives other results")
        except Exception as error:
            self.loop = None
            if not self.unchanged:
                warnings.warn(f"{self.method.__qualname__} runs in plain torch: {error}", stacklevel=1)


@cache
def _load(source: str) -> Callable[..., tuple[np.ndarray, ...]]:
    """Import the loop from a file, which is what lets numba cache its machine code."""
    folder = Path(__file__).parent / "__pycache__"
    if not os.access(folder, os.W_OK):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ray-stackelberg"
        folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"traced_{hashlib.sha256((_HEADER + source).encode()).hexdigest()[:24]}.py"
    if not path.exists():
        with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as partial:
            partial.write(_HEADER + source)
        os.replace(partial.name, path)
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
