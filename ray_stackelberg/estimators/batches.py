"""A batch is a named tuple of tensors with equally many rows. Between processes it travels as flat columns."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

import torch
from torch import Tensor

#: A field `observation` of a batch's field `leader` is the column `leader_observation`.
Columns = dict[str, Tensor]
Batch = TypeVar("Batch", bound=tuple)


def to_columns(batch: Any, prefix: str = "") -> Columns:
    """A field that is None has no column."""
    columns: Columns = {}
    for name, part in zip(batch._fields, batch, strict=True):
        if isinstance(part, tuple):
            columns.update(to_columns(part, f"{prefix}{name}_"))
        elif part is not None:
            columns[prefix + name] = part
    return columns


def from_columns(kind: type[Batch], columns: Columns, prefix: str = "") -> Batch:
    """The inverse of `to_columns`."""
    parts: list[Any] = []
    for name, inner in _layout(kind):
        if inner is None:
            parts.append(columns.get(prefix + name))
        else:
            is_present = f"{prefix}{name}_{inner._fields[0]}" in columns
            parts.append(from_columns(inner, columns, f"{prefix}{name}_") if is_present else None)
    return kind(*parts)


@cache
def _layout(kind: type) -> list[tuple[str, Any]]:
    """Each field's name, and the named tuple that it holds if it holds one."""
    return [
        (name, next((each for each in get_args(hint) or [hint] if issubclass(each, tuple)), None))
        for name, hint in get_type_hints(kind).items()
    ]


def map_rows(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """The batch with `function` applied to each of its tensors."""
    parts = (
        map_rows(function, part) if isinstance(part, tuple) else None if part is None else function(part)
        for part in batch
    )
    return type(batch)(*parts)


def joined_rows(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    columns = [to_columns(each) for each in batches]
    return from_columns(type(batches[0]), {name: torch.cat([each[name] for each in columns]) for name in columns[0]})
