"""A torch function that runs as an XLA program where it can, and as itself where it cannot."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import SUPPORTED_NODES, tree_flatten, tree_map, tree_unflatten

from .agreement import differing_rows
from .loops import has_static_shapes
from .state import Untraceable, is_tracing, may_compile_rows

#: `CompiledRows` is held to torch at its first call, and then once in so many.
CALLS_BETWEEN_CHECKS = 500
#: Rounding may break a tie the other way, but in no larger share of the rows than this.
MOST_DIFFERING = 0.25
#: On a batch of more pieces, torch's cost for each operation no longer matters, and it is as fast.
MOST_PIECES = 16
#: A function whose shapes keep changing would spend its time compiling, so further ones run in plain torch.
MOST_SHAPES = 32


def _always() -> bool:
    return True


def _signature(tree: Any, tensors: list[Tensor]) -> Hashable:
    """All but the entries of its tensors, which are appended to `tensors`. `tree_flatten` is many times slower."""
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return tree.shape, tree.dtype
    if isinstance(tree, dict):
        return *tree, _signature(tuple(tree.values()), tensors)
    if isinstance(tree, tuple | list):
        return type(tree), *[_signature(each, tensors) for each in tree]
    return (
        _signature(SUPPORTED_NODES[type(tree)].flatten_fn(tree)[0], tensors) if type(tree) in SUPPORTED_NODES else tree
    )


class Compiled:
    """Arguments and results are tensors, or tuples, lists and dicts of them. Other arguments count as shapes do.

    Tensors that the function reads besides its arguments, such as weights, are read anew at each call. It must write
    to none of them. Whatever else it reads is frozen, so it runs in plain torch while `holds()` is false. It also does
    once it has proved untraceable, and `failure` then says why.
    """

    def __init__(self, function: Callable[..., Any], holds: Callable[[], bool] = _always) -> None:
        self.function, self.holds = function, holds
        self.programs: dict[object, Any] = {}
        self.failure: Exception | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Machine code stays in its process, so a copy compiles its own."""
        return vars(self) | {"programs": {}, "failure": None}

    def __call__(self, *arguments: Any) -> Any:
        if self.failure or is_tracing() or torch.compiler.is_compiling() or not self.holds():
            return self.function(*arguments)
        tensors: list[Tensor] = []
        if (key := _signature(arguments, tensors)) not in self.programs:
            # A plain call raises the function's own errors, fills its caches, and shows its side effects to `holds`.
            plain = self.function(*arguments)
            if (
                len(self.programs) >= MOST_SHAPES
                or not self.holds()
                or not self._compile(key, *tree_flatten(arguments))
            ):
                return plain
        return self.programs[key](tensors)

    def _compile(self, key: object, leaves: list[Any], structure: Any) -> bool:
        from .program import Program

        def of_tensors(tensors: list[Tensor]) -> Any:
            given = iter(tensors)
            filled = [next(given) if isinstance(each, Tensor) else each for each in leaves]
            return self.function(*tree_unflatten(filled, structure))

        try:
            self.programs[key] = Program(of_tensors, [each for each in leaves if isinstance(each, Tensor)])
        except Exception as error:
            self.failure = error
        return self.failure is None


class CompiledRows:
    """A function of rows, none of which affects another, and through which no gradient is wanted.

    Batches are cut and padded to `size` rows, so that one program serves all. The first `patience` calls run in
    plain torch, since compiling takes seconds.
    """

    def __init__(
        self, function: Callable[..., Any], size: int, patience: int, holds: Callable[[], bool] = _always
    ) -> None:
        self.function, self.compiled = function, Compiled(function, holds)
        self.size, self.patience = size, patience
        self.calls = 0

    def __call__(self, *rows: Tensor) -> Any:
        if has_static_shapes(rows[0]) or not (count := len(rows[0])) or not may_compile_rows.get():
            return self.function(*rows)
        if count > MOST_PIECES * self.size:
            return self.function(*rows)
        self.calls += 1
        if self.calls <= self.patience or self.compiled.failure:
            return self.function(*rows)
        result = self._in_pieces(rows)
        if (self.calls - self.patience - 1) % CALLS_BETWEEN_CHECKS == 0:
            plain = self.function(*rows)
            if differing_rows(result, plain).sum() > 1 + MOST_DIFFERING * count:
                self.compiled.failure, result = Untraceable("its compiled form gives other results"), plain
        return result

    def _in_pieces(self, rows: Sequence[Tensor]) -> Any:
        if (count := len(rows[0])) == self.size:
            return self.compiled(*rows)
        padded = [torch.cat([each, each[-1:].expand(-count % self.size, *each.shape[1:])]) for each in rows]
        pieces = [self.compiled(*piece) for piece in zip(*(each.split(self.size) for each in padded), strict=True)]
        return tree_map(lambda *parts: torch.cat(parts)[:count], *pieces)


def compiled_steps(*arguments: Any) -> Any:
    """A `stepping.CompiledSteps`."""
    from .stepping import CompiledSteps

    return CompiledSteps(*arguments)
