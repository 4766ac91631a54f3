"""What a compiled function takes and returns: a tensor, a constant such as None, or tuples and dicts of them."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor


def leaves_of(result: Any) -> list[Any]:
    if not isinstance(result, tuple | list | dict):
        return [result]
    leaves: list[Any] = []
    for part in result.values() if isinstance(result, dict) else result:
        leaves += [part] if isinstance(part, Tensor) else leaves_of(part)
    return leaves


def tensors_of(result: Any) -> list[Tensor]:
    return [leaf for leaf in leaves_of(result) if isinstance(leaf, Tensor)]


def builder_of(pattern: Any) -> Callable[[Iterator[Tensor]], Any]:
    """Makes a result like `pattern` from an iterator of tensors."""
    if isinstance(pattern, dict):
        values, keys = builder_of(list(pattern.values())), list(pattern)
        return lambda given: dict(zip(keys, values(given), strict=True))
    if not isinstance(pattern, tuple | list):
        return next if isinstance(pattern, Tensor) else lambda given: pattern
    parts, make = [builder_of(part) for part in pattern], getattr(pattern, "_make", type(pattern))
    return lambda given: make([part(given) for part in parts])
