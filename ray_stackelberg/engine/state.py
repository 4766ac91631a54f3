"""What the engine is doing in this thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

active_trace: ContextVar[Any] = ContextVar("active_trace", default=None)
may_compile_rows: ContextVar[bool] = ContextVar("may_compile_rows", default=True)


class Untraceable(Exception):
    """The function does something that a compiled program cannot repeat. The message says what."""


def is_tracing() -> bool:
    return active_trace.get() is not None


@contextmanager
def repeatably() -> Iterator[None]:
    """Meanwhile no `CompiledRows` compiles, so that no result's bits depend on how many calls came before."""
    token = may_compile_rows.set(False)
    try:
        yield
    finally:
        may_compile_rows.reset(token)
