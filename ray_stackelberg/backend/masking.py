"""Applying a function to some rows of a batch, in a way that a trace, an export and an accelerator can follow."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..rows import aligned, where_rows
from .recording import active_recording, as_one_step_if, unrecorded
from .tracing import active_tracer

#: A tensor, or a named tuple of them.
Result = TypeVar("Result", bound=Tensor | tuple)
#: Where this share of the rows is wanted, a replay computes all of them, which spares it the picking.
MOST_ROWS = 0.7


def masked_apply(rows: Tensor, kept: Result, function: Callable[..., Result], *inputs: Tensor) -> Result:
    """`kept`, with `function(*inputs)` in the rows where `rows` `[n]` is true.

    An input with fewer rows stands for each of them repeated. Where shapes must be static, all rows are computed.
    """
    if _needs_static_shapes(rows):
        return _in_all_rows(rows, kept, function, *inputs)
    if active_recording() is not None:
        return as_one_step_if(rows, kept, masked_apply, rows, kept, function, *inputs)

    count = rows.shape[0]
    chosen = np.flatnonzero(rows.numpy())  # numpy takes a fifth of torch's time.
    if not len(chosen):
        return kept
    if len(chosen) == count:
        return function(*aligned(*inputs, rows)[:-1])

    index = torch.from_numpy(chosen)
    taken = (
        part.index_select(0, index if part.shape[0] == count else index // (count // part.shape[0])) for part in inputs
    )
    return _merged(lambda new, old: old.index_copy(0, index, new), function(*taken), kept)


def mostly_apply(rows: Tensor, kept: Result, function: Callable[..., Result], *inputs: Tensor) -> Result:
    """`masked_apply`, for a function of fixed shapes that is often wanted in nearly all rows, such as a critic."""
    recording = active_recording()
    if recording is None or _share_of(rows) < MOST_ROWS:
        return masked_apply(rows, kept, function, *inputs)
    before, recording.has_spare_rows = recording.has_spare_rows, True
    result = _in_all_rows(rows, kept, function, *inputs)
    recording.has_spare_rows = before
    return result


@unrecorded()
def _share_of(rows: Tensor) -> float:
    return float(rows.float().mean())


def _in_all_rows(rows: Tensor, kept: Result, function: Callable[..., Result], *inputs: Tensor) -> Result:
    everywhere = function(*aligned(*inputs, rows)[:-1])
    return _merged(lambda new, old: where_rows(rows, new, old), everywhere, kept)


def repeats_each_row(times: int, *tensors: Tensor) -> bool:
    """Whether every one is `repeated(rows, times)` of some rows, so that work on it can be shared.

    Where shapes must be static, or a gradient may tell equal rows apart, the answer is no.
    """
    if times == 1 or _needs_static_shapes(tensors[0]) or any(each.requires_grad for each in tensors):
        return False
    does_repeat = _repeats(times, tensors)
    if does_repeat and (recording := active_recording()) is not None:
        recording.add(lambda: not _repeats(times, tensors))
    return does_repeat


@unrecorded()
def _repeats(times: int, tensors: Sequence[Tensor]) -> bool:
    groups = [each.numpy().reshape(len(each) // times, times, *each.shape[1:]) for each in tensors]
    # Where the answer is no, the first group nearly always shows it.
    return all((each[:count] == each[:count, :1]).all() for count in (1, None) for each in groups)


def _needs_static_shapes(tensor: Tensor) -> bool:
    return torch.compiler.is_compiling() or active_tracer() is not None or not tensor.is_cpu


def _merged(merge: Callable[[Tensor, Tensor], Tensor], new: Any, old: Any) -> Any:
    return merge(new, old) if isinstance(old, Tensor) else type(old)(*map(merge, new, old))
