"""Many steps that change some tensors in place, as one call of an XLA program."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .program import Executable, Graph, as_array, as_tensor, started_on


class CompiledSteps:
    """Calling it with `[(kind, row), ...]` does this, and gives a way to ask for each kind's last result:

        for kind, row in order:
            step(kind, that row of each tensor of inputs[kind])

    `step` may write to the tensors of `state`, and to their views. It may have no other effect. All tensors are read
    anew at each call. One program serves every order of up to `longest` steps, so no bit depends on where calls end.
    """

    def __init__(
        self, step: Callable[[Any, Any], Any], inputs: Mapping[Hashable, Any], state: Sequence[Tensor], longest: int
    ) -> None:
        self.kinds, self.longest = {kind: number for number, kind in enumerate(inputs)}, longest
        with started_on(state[0].device):
            flat = [tree_flatten(each) for each in inputs.values()]
            self.graphs = [_traced(partial(step, kind), *each, state) for kind, each in zip(inputs, flat, strict=True)]
            read = [[graph.captured, rows] for graph, (rows, _) in zip(self.graphs, flat, strict=True)]
            self.state = state
            self.executable = Executable(self._loop, [list(state), read], [np.zeros((longest + 1, 2), np.int32)], {})

    def _loop(self, captured: Any, arrays: list[Any]) -> Any:
        """The last row of `order` holds the number of steps."""
        (state, read), (order,) = captured, arrays

        def branch(number: int, row: Any, state: list[Any], results: list[Any]) -> Any:
            given = [jax.lax.dynamic_index_in_dim(each, row, keepdims=False) for each in read[number][1]]
            result, state = self.graphs[number](read[number][0], given, state)
            return state, [result if at == number else each for at, each in enumerate(results)]

        branches = [partial(branch, number) for number in range(len(self.graphs))]
        blank = [[jnp.zeros(each.shape, each.dtype) for each in graph.result_shapes] for graph in self.graphs]
        return jax.lax.fori_loop(
            0,
            order[-1, 0],
            lambda at, carry: jax.lax.switch(order[at, 0], branches, order[at, 1], *carry),
            (state, blank),
        )

    def __call__(self, order: Sequence[tuple[Hashable, int]]) -> Callable[[Hashable], Any]:
        table = np.zeros((self.longest + 1, 2), np.int32)
        table[: len(order)], table[-1] = [(self.kinds[kind], row) for kind, row in order], len(order)
        state, results = self.executable([table])
        for tensor, array in zip(self.state, state, strict=True):
            if tensor.is_cpu:
                np.copyto(as_array(tensor), array)
            else:
                tensor.copy_(as_tensor(array, False))
        is_cpu = self.state[0].is_cpu
        return lambda kind: self.graphs[self.kinds[kind]].result(results[self.kinds[kind]], is_cpu)


def _traced(step: Callable[[Any], Any], rows: list[Tensor], structure: Any, state: Sequence[Tensor]) -> Graph:
    def of_tensors(tensors: list[Tensor]) -> Any:
        return step(tree_unflatten(tensors, structure))

    examples = [each[0] for each in rows]
    with _unchanged(state):
        of_tensors(examples)  # A plain call raises the step's own errors, and fills its caches.
    with _unchanged(state):
        return Graph(of_tensors, examples, state)


@contextmanager
def _unchanged(state: Sequence[Tensor]) -> Iterator[None]:
    """A trace runs on the real tensors."""
    before = [each.clone() for each in state]
    try:
        yield
    finally:
        for tensor, entries in zip(state, before, strict=True):
            tensor.copy_(entries)
