"""`scan` and `while_loop` within a trace. The body runs once, on tensors that stand for those of any step."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .trace import Trace

#: From a flat carry and a flat slice of the inputs, to the next carry and a flat slice of the outputs.
FlatStep = Callable[[list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor]]]


def _flat(tree: Any) -> tuple[list[Tensor], Callable[[Sequence[Tensor]], Any]]:
    """Its tensors, and the way to put others in their places."""
    leaves, structure = tree_flatten(tree)

    def rebuilt(tensors: Sequence[Tensor]) -> Any:
        given = iter(tensors)
        return tree_unflatten([next(given) if isinstance(each, Tensor) else each for each in leaves], structure)

    return [each for each in leaves if isinstance(each, Tensor)], rebuilt


def _stand_ins(trace: Trace, examples: Sequence[Tensor], values: Sequence[Any]) -> list[Tensor]:
    return [trace.stand_in(*pair) for pair in zip(examples, values, strict=True)]


def traced_while(trace: Trace, step: Callable[..., Any], carry: Any, most: int, begins: Tensor | None = None) -> Any:
    tensors, rebuilt = _flat(carry)
    zero = torch.zeros((), dtype=torch.long, device=tensors[0].device)

    def body(values: tuple[Any, Any, list[Any]]) -> tuple[Any, Any, list[Any]]:
        number, _, carried = values
        with trace.in_loop(), torch.no_grad():
            after, goes_on = step(rebuilt(_stand_ins(trace, tensors, carried)), trace.stand_in(zero, number))
            return number + 1, trace.value(goes_on).any(), [*map(trace.value, _flat(after)[0])]

    first = jnp.int64(0), jnp.bool_(True) if begins is None else trace.value(begins), [*map(trace.value, tensors)]
    if most == 1:  # XLA would move the work of this loop in front of it, where it is done even if it is not wanted.
        last = jax.lax.cond(first[1], lambda: body(first)[2], lambda: first[2])
    else:
        last = jax.lax.while_loop(lambda values: values[1] & (values[0] < most), body, first)[2]
    return rebuilt(_stand_ins(trace, tensors, last))


def _flat_scan(
    trace: Trace, step: FlatStep, carry: Sequence[Tensor], xs: Sequence[Tensor], reverse: bool = False
) -> tuple[list[Tensor], list[Tensor]]:
    examples: list[Tensor] = []
    with trace.paused():
        first_slices = [each.detach()[0] for each in xs]

    def body(carried: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        with trace.in_loop():
            after, examples[:] = step(_stand_ins(trace, carry, carried), _stand_ins(trace, first_slices, slices))
            return [*map(trace.value, after)], [*map(trace.value, examples)]

    last, stacked = jax.lax.scan(body, [*map(trace.value, carry)], [*map(trace.value, xs)], reverse=reverse)
    return _stand_ins(trace, carry, last), _stand_ins(trace, examples, stacked)


def traced_scan(trace: Trace, step: Callable[..., Any], carry: Any, xs: Any, weights: Sequence[Tensor]) -> Any:
    (first, as_carry), (inputs, as_inputs) = _flat(carry), _flat(xs)
    as_outputs: list[Callable[..., Any]] = []

    def flat_step(carried: list[Tensor], slices: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        after, outputs = step(as_carry(carried), as_inputs(slices))
        tensors, rebuilt = _flat(outputs)
        as_outputs[:] = [rebuilt]
        return _flat(after)[0], tensors

    if torch.is_grad_enabled() and any(each.requires_grad for each in (*first, *inputs, *weights)):
        results = _DifferentiatedScan.apply(trace, flat_step, (len(first), len(inputs)), *first, *inputs, *weights)
        last, outputs = results[: len(first)], results[len(first) :]
    else:
        last, outputs = _flat_scan(trace, flat_step, first, inputs)
    return as_carry(last), as_outputs[0](outputs)


class _DifferentiatedScan(torch.autograd.Function):
    """The forward loop also stacks what autograd saved in one step. The backward loop runs that step's graph in
    reverse order, each time on the slices that it saved then.
    """

    @staticmethod
    def forward(context: Any, trace: Trace, step: FlatStep, counts: tuple[int, int], *tensors: Tensor) -> Any:
        carry, xs, weights = tensors[: counts[0]], tensors[counts[0] : sum(counts)], tensors[sum(counts) :]
        saved: list[Tensor] = []

        def save(tensor: Tensor) -> Tensor:
            if trace.is_made_in_this_loop(tensor) and not any(each is tensor for each in saved):
                saved.append(tensor)
            return tensor

        def saving_step(carried: list[Tensor], slices: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
            saved.clear()
            for each in carried:
                each.requires_grad_(each.is_floating_point())
            for each, whole in zip(slices, xs, strict=True):
                each.requires_grad_(whole.requires_grad)
            with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(save, lambda tensor: tensor):
                after, outputs = step(carried, slices)
            context.graph = carried, slices, weights, after, outputs
            return after, [*outputs, *saved]

        last, stacked = _flat_scan(trace, saving_step, carry, xs)
        count = len(stacked) - len(saved)
        context.trace, context.saved, context.stacked = trace, saved, stacked[count:]
        context.set_materialize_grads(False)
        pairs = zip(stacked, context.graph[4], strict=False)
        context.mark_non_differentiable(*(whole for whole, each in pairs if not each.requires_grad))
        return *last, *stacked[:count]

    @staticmethod
    def backward(context: Any, *by_results: Tensor | None) -> Any:
        trace, (carried, slices, weights, after, outputs) = context.trace, context.graph
        by_last, by_outputs = by_results[: len(carried)], by_results[len(carried) :]
        summed, sliced = ([each for each in group if each.requires_grad] for group in ([*carried, *weights], slices))
        used = [(each, by) for each, by in zip(outputs, by_outputs, strict=True) if by is not None]
        ends = [(each, start) for each, start in zip(after, carried, strict=True) if start.requires_grad]

        def step(totals: list[Tensor], given: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
            for each, value in zip(context.saved, given[len(used) :], strict=True):
                trace.bind(each, trace.value(value))
            seeds = zip([each for each, _ in (*ends, *used)], [*totals[: len(ends)], *given], strict=False)
            results, by = zip(*(pair for pair in seeds if pair[0].requires_grad), strict=True)
            found = torch.autograd.grad(results, [*summed, *sliced], by, retain_graph=True, materialize_grads=True)
            by_weights = [old + new for old, new in zip(totals[len(ends) :], found[len(ends) :], strict=False)]
            return [*found[: len(ends)], *by_weights], list(found[len(summed) :])

        given_at_end = {id(each): by for each, by in zip(carried, by_last, strict=True) if by is not None}
        first = [given_at_end.get(id(each), torch.zeros_like(each)) for each in summed]
        totals, by_xs = _flat_scan(trace, step, first, [*(by for _, by in used), *context.stacked], reverse=True)
        found = dict(zip(map(id, [*summed, *sliced]), [*totals, *by_xs], strict=True))
        return None, None, None, *(found.get(id(each)) for each in (*carried, *slices, *weights))
