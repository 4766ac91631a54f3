"""An accelerator's rules with real numbers: `meta` tensors, whose values are kept and computed on the CPU.

As on a GPU, such a tensor has no `numpy()`, is not `is_cpu`, and cannot meet a CPU tensor in one operation.
"""

from contextlib import contextmanager
from weakref import WeakKeyDictionary

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ray_stackelberg.spaces import base

DEVICE = torch.device("meta")
_MAY_MIX = ("copy_", "index", "index_put_", "_index_put_impl_")
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_storages = WeakKeyDictionary()


def _on_cpu(tensor):
    if not tensor.is_meta:
        return tensor
    storage = tensor.untyped_storage()
    if storage not in _storages:
        _storages[storage] = torch.UntypedStorage(storage.nbytes())
    values = _storages[storage]
    return torch.empty(0, dtype=tensor.dtype).set_(values, tensor.storage_offset(), tensor.shape, tensor.stride())


def _on_device(values):
    tensor = torch.empty_like(values, device=DEVICE)
    _on_cpu(tensor).copy_(values)
    return tensor


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        if torch._C._dispatch_has_kernel_for_dispatch_key(
            func.name(), _COMPOSITE
        ):  # Under `inference_mode`, `to` and its like arrive whole.
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        from_device = any(each.is_meta for each in tensors)
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if func.is_view or torch.Tag.inplace_view in func.tags or not (from_device or to_device):
            return func(*args, **kwargs)
        mixes = from_device and any(each.is_cpu and each.dim() for each in tensors)
        assert not mixes or name == "copy_" or (name in _MAY_MIX and args[0].is_meta), f"{func} mixes devices"
        inputs, options = tree_map_only(torch.Tensor, _on_cpu, (args, kwargs))
        result = func(*inputs, **options | ({"device": torch.device("cpu")} if "device" in kwargs else {}))
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, _on_device, result) if to_device else result


class _Conversions(TorchFunctionMode):
    """These go around the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "tolist":
            return args[0].cpu().tolist()
        if name in ("tensor", "as_tensor") and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": None}).to(DEVICE)
        if name == "new_tensor" and args[0].is_meta:
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        return func(*args, **kwargs)


@contextmanager
def stand_in_device():
    base._copies.clear()  # Copies that other tests left on the `meta` device have no values.
    with _Conversions(), _Operations():
        yield DEVICE
