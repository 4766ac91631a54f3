"""Games whose code sets torch's default dtype to float64. Everything else here works in float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..problem import Method, Problem

_callers_dtype = ContextVar[torch.dtype | None]("callers_dtype", default=None)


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


def run_in_float64(problem: Problem) -> None:
    """From now on its methods run with that default, on arguments of its own states' type, and answer in float32."""
    with default_dtype(torch.float64):
        try:
            dtype = problem.start(1, torch.Generator()).dtype
        except Exception:  # `check` says what is wrong with it.
            return
    problem.wrap(list(problem.methods), lambda _, method: _converting(method, dtype))
    problem.wrap_opponents(partial(_converting, dtype=dtype))
    problem.why_uncompiled = "it works in float64"


def _converting(method: Method, dtype: torch.dtype) -> Method:
    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with default_dtype(torch.float64):
            return _as_type(method(*_as_type(arguments, dtype), **keywords), torch.float32)

    return call


def _as_type(values: Any, dtype: torch.dtype) -> Any:
    return tree_map_only(Tensor, lambda each: each.to(dtype) if each.is_floating_point() else each, values)
