"""Games whose code sets torch's default dtype to float64. Everything else here works in float32."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..game import Game, Opponent

_METHODS = (
    "start", "start_anywhere", "step", "constraint", "observe_leader", "observe_follower", "leader_mask",
    "follower_mask", "finite_starts", "finite_noise", "search_hint", "start_position",
)  # fmt: skip
_callers_dtype = ContextVar[torch.dtype | None]("callers_dtype", default=None)
_within_game = ContextVar("within_game", default=False)


@contextmanager
def default_dtype(dtype: torch.dtype = torch.float32) -> Iterator[None]:
    before, token = torch.get_default_dtype(), _callers_dtype.set(callers_dtype())
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
        _callers_dtype.reset(token)


def callers_dtype() -> torch.dtype:
    """The default in the user's own script, under which the classes that it defines were written."""
    return _callers_dtype.get() or torch.get_default_dtype()


def run_in_float64(game: Game) -> None:
    """From now on its methods run with that default, on arguments of its own states' type, and answer in float32."""
    with default_dtype(torch.float64):
        try:
            dtype = game.start(1, torch.Generator()).dtype
        except Exception:  # `check` says what is wrong with it.
            return
        opponents: Mapping[str, Opponent] = game.opponents()
    opponents = {name: replace(each, act=_converting(each.act, dtype)) for name, each in opponents.items()}
    converting = {name: _converting(getattr(game, name), dtype) for name in _METHODS}
    vars(game).update(converting, opponents=lambda: opponents)


def _converting(method: Callable[..., Any], dtype: torch.dtype) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _within_game.get():  # One of its methods calls another.
            return method(*arguments, **keywords)
        token = _within_game.set(True)
        try:
            with default_dtype(torch.float64):
                return _as_type(method(*_as_type(arguments, dtype), **keywords), torch.float32)
        finally:
            _within_game.reset(token)

    return call


def _as_type(values: Any, dtype: torch.dtype) -> Any:
    return tree_map_only(Tensor, lambda each: each.to(dtype) if each.is_floating_point() else each, values)
