"""The ways out of torch that are no operations. A trace would miss them, and freeze a value without a word."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from .state import Untraceable


class WithoutPython(TorchFunctionMode):
    """Refuses them for each tensor that is not constant."""

    def __init__(self, is_constant: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self.is_constant = is_constant

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        read: Any = []
        if name in ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr"):
            read = args[0]
        elif name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            read = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
        elif name == "one_hot" and (classes := (*args[1:], kwargs.get("num_classes", -1))[0]) > 0:
            return (args[0][..., None] == torch.arange(classes, device=args[0].device)).long()
        if not all(self.is_constant(each) for each in tree_leaves(read) if isinstance(each, Tensor)):
            raise Untraceable("it reads a tensor's values into Python or numpy")
        return func(*args, **kwargs)
