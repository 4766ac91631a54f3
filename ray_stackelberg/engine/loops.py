"""Loops that stay loops in a compiled program, where Python's own would be unrolled or refused."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ..rows import aligned, where_rows
from .state import active_trace, is_tracing

#: A tensor, or a tuple or dict of them.
Tree = TypeVar("Tree")


def has_static_shapes(tensor: Tensor) -> bool:
    """Whether no shape may depend on a value: in a trace, in an export, and on an accelerator, which would stall."""
    return is_tracing() or torch.compiler.is_compiling() or not tensor.is_cpu


def is_settled(rows: Tensor) -> bool:
    """Whether all are true, so that work can be skipped. Where shapes must be static, none is."""
    return not has_static_shapes(rows) and bool(rows.numpy().all())  # Several times faster than torch's.


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, xs: Any, weights: Sequence[Tensor] = ()
) -> tuple[Tree, Any]:
    """`carry, y = step(carry, x)` for each x along the first axis of `xs`. Gives the last carry, and all y stacked.

    Gradients reach `carry`, `xs`, and the `weights` that `step` reads.
    """
    if (trace := active_trace.get()) is not None:
        from .traced_loops import traced_scan

        return traced_scan(trace, step, carry, xs, weights)
    ys = []
    for at in range(len(tree_leaves(xs)[0])):
        carry, y = step(carry, tree_map(lambda each, at=at: each[at], xs))
        ys.append(y)
    return carry, tree_map(lambda *parts: None if parts[0] is None else torch.stack(parts), *ys)


def while_loop(step: Callable[[Tree, Tensor], tuple[Tree, Tensor]], carry: Tree, most: int) -> Tree:
    """`carry, goes_on = step(carry, number)`, at least once, until no entry of `goes_on` is true or `most` are made.

    An export makes all of them, so a step past the end must change nothing. No gradient passes through the loop.
    """
    first = tree_leaves(carry)[0]
    if (trace := active_trace.get()) is not None and most > 1:
        from .traced_loops import traced_while

        return traced_while(trace, step, carry, most)
    for number in range(most):
        carry, goes_on = step(carry, torch.full((), number, device=first.device))
        if is_settled(~goes_on):
            break
    return carry


def while_any(step: Callable[..., tuple[Tensor, ...]], carry: tuple[Tensor, ...], most: int, *given: Tensor) -> Any:
    """`carry = step(number, *carry, *given)`, as `while_loop` does it, until no entry of the last of `carry` is true.

    `step` reads no other tensor, and so this stays a loop in an export too.
    """
    if not torch.compiler.is_exporting() or most == 1:
        return while_loop(lambda carry, number: (after := step(number, *carry, *given), after[-1]), carry, most)

    def goes_on(number: Tensor, *rest: Tensor) -> Tensor:
        return (number < most) & rest[len(carry) - 1].any()

    def body(number: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        return number + 1, *(each.clone(memory_format=torch.contiguous_format) for each in step(number, *rest))

    first = torch.zeros((), dtype=torch.long), *(each.clone(memory_format=torch.contiguous_format) for each in carry)
    return torch.ops.higher_order.while_loop(goes_on, body, first, given)[1:]


def masked_apply(
    rows: Tensor, kept: Tree, function: Callable[..., Tree], *inputs: Tensor, at_once: int | None = None
) -> Tree:
    """`kept`, with `function(*inputs)` in the rows where `rows` `[n]` is true. A row of an input may serve several.

    A compiled program computes all n rows; or with `at_once`, only the wanted ones, so many at a time.
    """
    if is_tracing() and at_once is not None:
        return _some_at_a_time(rows, kept, function, inputs, min(at_once, len(rows)))
    if has_static_shapes(rows):
        return tree_map(lambda new, old: where_rows(rows, new, old), function(*aligned(*inputs, rows)[:-1]), kept)
    if len(rows) and is_settled(rows):
        return function(*aligned(*inputs, rows)[:-1])
    index = torch.from_numpy(rows.numpy().nonzero()[0])
    return _at(index, len(rows), kept, function, inputs) if len(index) else kept


def _at(index: Tensor, count: int, kept: Tree, function: Callable[..., Tree], inputs: Sequence[Tensor]) -> Tree:
    taken = (each.index_select(0, index if len(each) == count else index // (count // len(each))) for each in inputs)
    return tree_map(lambda new, old: old.index_copy(0, index, new), function(*taken), kept)


def _some_at_a_time(
    rows: Tensor, kept: Tree, function: Callable[..., Tree], inputs: Sequence[Tensor], size: int
) -> Tree:
    from .traced_loops import traced_while

    count, wanted = len(rows), rows.sum()

    def step(result: Tree, number: Tensor) -> tuple[Tree, Tensor]:
        is_more_wanted = (number + 1) * size < wanted
        if size == count:
            return masked_apply(rows, result, function, *inputs), is_more_wanted
        numbers = torch.arange(count, device=rows.device)
        # The numbers of the wanted rows come first. All others go to a spare place at the end.
        order = numbers.new_zeros(count + 1).index_copy(0, (rows.cumsum(dim=0) - 1).where(rows, count), numbers)
        index = order.index_select(0, (number * size + numbers[:size]).minimum(wanted - 1).clamp(min=0))
        return _at(index, count, result, function, inputs), is_more_wanted

    return traced_while(active_trace.get(), step, kept, -(-count // size), begins=wanted > 0)
