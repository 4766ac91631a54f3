"""Running a game's method on an accelerator, although its author kept every tensor on the CPU."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..spaces.base import copy_on


def following_arguments(method: Callable[..., Any]) -> Callable[..., Any]:
    """The tensors that the method makes, reads and gives are on the device of its first argument."""

    @wraps(method)
    def call(state: Tensor, *others: Tensor) -> Any:
        if state.is_cpu:
            return method(state, *others)
        with state.device, _MovingConstants():
            return tree_map_only(Tensor, partial(copy_on, device=state.device), method(state, *others))

    return call


class _MovingConstants(TorchFunctionMode):
    def __torch_function__(self, func: Callable[..., Any], types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        devices = [each.device for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor) and not each.is_cpu]
        if not devices:
            return func(*args, **kwargs)
        moved, options = tree_map_only(Tensor, partial(copy_on, device=devices[0]), (args, kwargs))
        # A write to a copy would be lost without a word, so torch is left to refuse it.
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        return func(*(args[:1] + moved[1:] if writes else moved), **options)
