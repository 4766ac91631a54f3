"""Following a game's torch code, operation by operation, into piecewise-linear expressions.

The code runs on real tensors. Beside each storage that depends on a variable lies a second one, whose entries number
the expressions; -1 marks a constant, whose real entry is its value. Views and writes then need no rules of their own.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..engine import Untraceable
from .expressions import Terms, added, widened
from .operations import RULES, Operations, without_conditions

#: These only move entries about, so they can move the expressions' numbers.
MOVES = {
    "cat", "stack", "clone", "copy", "_to_copy", "index", "index_select", "gather", "flip", "roll", "repeat", "where",
    "index_put", "index_copy", "scatter", "masked_select", "_unsafe_view", "unsafe_split", "take",
}  # fmt: skip
#: These read only a tensor's shape.
BLANKS = {
    "zeros_like",
    "ones_like",
    "empty_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_empty",
    "new_full",
    "zero",
}
#: A comparison is true where this sign times the difference is positive.
COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Tracer(TorchDispatchMode):
    """An array of expressions has its tensor's shape, and a last axis for the terms."""

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        self.terms = terms
        self.expressions: list[np.ndarray] = []
        #: The numbers that stand for `expression > 0`, and not for the expression.
        self.conditions: set[int] = set()
        #: Each storage is kept too, so that no other takes its address.
        self.numbers: dict[int, tuple[Any, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, for seconds.

    def _numbers_of(self, tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        if storage._cdata not in self.numbers:
            self.numbers[storage._cdata] = storage, torch.full((storage.nbytes() // tensor.element_size(),), -1)
        return self.numbers[storage._cdata][1].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def is_constant(self, tensor: Tensor) -> bool:
        if tensor.untyped_storage()._cdata not in self.numbers:
            return True
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            return bool((self._numbers_of(tensor) < 0).all())

    def write(self, tensor: Tensor, expressions: np.ndarray, is_condition: bool = False) -> Tensor:
        rows = np.broadcast_to(expressions, (*tensor.shape, expressions.shape[-1])).reshape(-1, expressions.shape[-1])
        numbers = np.where(rows[:, 1:].any(axis=1), len(self.expressions) + np.arange(len(rows)), -1)
        self.expressions.extend(rows)
        self.conditions.update(numbers[numbers >= 0].tolist() if is_condition else ())
        self._numbers_of(tensor).copy_(torch.from_numpy(numbers).view(tensor.shape))
        return tensor

    def entries(self, given: Any) -> tuple[np.ndarray, np.ndarray]:
        """The expressions, and which of them are conditions."""
        tensor = given if isinstance(given, Tensor) else torch.tensor(given, dtype=torch.float64)
        entries = widened(tensor.detach().double().numpy()[..., None], self.terms.width)
        numbers = np.full(tensor.shape, -1) if self.is_constant(tensor) else self._numbers_of(tensor).numpy()
        for place in map(tuple, np.argwhere(numbers >= 0)):
            entries[place] = widened(self.expressions[numbers[place]], self.terms.width)
        return entries, np.isin(numbers, list(self.conditions))

    def read(self, given: Any) -> np.ndarray:
        return without_conditions(*self.entries(given))

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__.rstrip("_")
        if torch.Tag.nondeterministic_seeded in op.tags:
            raise Untraceable("it draws random numbers")
        varying = [
            each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor) and not self.is_constant(each)
        ]
        if op.is_view or torch.Tag.inplace_view in op.tags or not varying:
            result = op(*args, **kwargs)
            if varying and any(each.dtype != varying[0].dtype for each in tree_leaves(result)):
                raise Untraceable("it views a tensor as another type")
            return result
        if name in ("_local_scalar_dense", "equal", "is_nonzero"):
            raise Untraceable("it reads a tensor's value into Python, as `if` and `.item()` do")
        if "out" in kwargs:
            raise Untraceable(f"it gives {name} the argument `out`")
        if name in BLANKS:
            return self.write(result := op(*args, **kwargs), np.zeros(1)) if name == "zero" else op(*args, **kwargs)
        is_selection = name == "where" and not self.is_constant(args[0])
        if name in MOVES and not is_selection:
            return self._moved(op, name, args, kwargs)
        if name not in RULES and name not in COMPARISONS:
            raise Untraceable(f"it uses {name} on the state or an action, and that is not piecewise linear")
        with np.errstate(invalid="ignore"):
            if name in COMPARISONS:
                expressions = COMPARISONS[name] * added(self.read(args[0]), -self.read(args[1]))
            else:
                expressions = RULES[name](Operations(self.terms, self.entries, name), *args, **kwargs)
        result = op(*args, **kwargs)
        values, *positions = tree_leaves(result)
        for each in positions:  # Where a maximum lies is a jump.
            self.write(each, np.ones(2), is_condition=True)
        shaped = expressions.reshape(*values.shape, -1) if expressions[..., 0].size == values.numel() else expressions
        self.write(values, shaped, name in COMPARISONS)
        return result

    def _moved(self, op: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Tensor:
        is_cast = name in ("_to_copy", "clone", "copy")
        is_adding = kwargs.get("accumulate") or "reduce" in kwargs or (name == "index_put" and any(args[3:]))

        def numbers(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point() or is_cast:
                return self._numbers_of(tensor).clone()
            if not self.is_constant(tensor):
                raise Untraceable(f"it gives {name} an index or a mask that depends on the state or an action")
            return tensor

        if is_adding or (name == "scatter" and not isinstance(args[3], Tensor)):
            raise Untraceable(f"it uses a form of {name} that is not supported")
        given, options = tree_map_only(Tensor, numbers, (args, kwargs))
        if name == "where":  # A whole number may stand beside a real one.
            given = given[0], *(self._numbers_of(each).clone() for each in args[1:])
        moved = op(*given, **{key: each for key, each in options.items() if key != "dtype"})
        result = op(*args, **kwargs)
        if not result.is_floating_point() and not set(moved[moved >= 0].tolist()) <= self.conditions:
            raise Untraceable("it rounds the state or an action to a whole number")
        self._numbers_of(result).copy_(moved)
        return result
