"""Following a torch function, operation by operation, while JAX traces the same operations from the table.

The function runs on real tensors, autograd's backward pass included. So torch itself gives each result's shape and
type, and which tensors share memory. A tensor is known by its `Place` in memory, and is one of four kinds:

    traced      it depends on the arguments, and has a JAX value
    a view      it is rebuilt from its parent at each use, so that it sees later writes
    constant    it depends on nothing, so its real entries are its value
    captured    it was there before the trace, and becomes a further argument of the program

A function may write to the tensors that it made, and to those of `allow_writes`.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .escapes import WithoutPython
from .state import Untraceable, active_trace
from .table import OPERATIONS, POINTWISE, SHAPE_ONLY, VIEWS, jax_type

CONSTANT = object()


class Place(NamedTuple):
    storage: StorageWeakRef
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype

    @staticmethod
    def of(tensor: Tensor) -> "Place":
        storage = StorageWeakRef(tensor.untyped_storage())
        return Place(storage, int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride(), tensor.dtype)

    @property
    def is_contiguous(self) -> bool:
        dense = (math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape)))
        return all(size == 1 or step == due for size, step, due in zip(self.shape, self.strides, dense, strict=True))

    def run_within(self, other: "Place") -> slice | None:
        """Its entries among the other's, flattened, if they lie one after another there."""
        first = self.offset - other.offset
        last = first + math.prod(self.shape)
        is_inside = first >= 0 and last <= math.prod(other.shape)
        return slice(first, last) if is_inside and self.is_contiguous and other.is_contiguous else None

    def addresses(self) -> np.ndarray:
        """Of each entry, in its storage."""
        return self.offset + np.tensordot(np.array(self.strides, int), np.indices(self.shape), 1)


class Trace(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        #: The value of each traced tensor. The body of a loop has a map of its own.
        self.values: ChainMap[Place, Any] = ChainMap()
        self.views: dict[Place, tuple[Place, Callable[[Any], Any]]] = {}
        #: Each captured tensor, and the array that stands for it while JAX traces.
        self.captured: dict[Place, tuple[Tensor, jax.Array]] = {}
        #: The tensors of `allow_writes`. Whatever shares memory with one is a view of it.
        self.writable: dict[StorageWeakRef, Place] = {}
        self.is_paused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, for seconds.

    @contextmanager
    def running(self) -> Iterator[None]:
        with jax.extend.core.take_current_trace() as self.outermost:
            token = active_trace.set(self)
        try:
            # JAX's trace belongs to this thread, so the backward pass must stay in it.
            in_this_thread = torch.autograd.set_multithreading_enabled(False)
            without_python = WithoutPython(lambda tensor: self.is_paused or self.is_constant(tensor))
            with torch.inference_mode(False), torch.no_grad(), in_this_thread, without_python, self:
                yield
        finally:
            active_trace.reset(token)

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before

    @contextmanager
    def in_loop(self) -> Iterator[None]:
        self.values = self.values.new_child()
        try:
            yield
        finally:
            self.values = self.values.parents

    def bind(self, tensor: Tensor, value: Any) -> None:
        self.values[Place.of(tensor)] = value

    def allow_writes(self, tensor: Tensor, value: Any) -> None:
        place = Place.of(tensor)
        assert place.storage not in self.writable
        self.writable[place.storage], self.values[place] = place, value

    def stand_in(self, example: Tensor, value: Any) -> Tensor:
        """A new tensor with this JAX value. Its real entries are the example's, repeated where it has fewer axes."""
        with self.paused():
            tensor = example.detach().expand(value.shape).clone(memory_format=torch.contiguous_format)
        self.bind(tensor, value)
        return tensor

    def _root(self, place: Place) -> Place:
        while place not in self.values and place in self.views:
            place = self.views[place][0]
        if (whole := self.writable.get(place.storage, place)) != place:
            self.views[place] = whole, self._part(whole, place)
        return whole

    def is_constant(self, tensor: Tensor) -> bool:
        return not tensor.numel() or self.values.get(self._root(Place.of(tensor))) is CONSTANT

    def is_made_in_this_loop(self, tensor: Tensor) -> bool:
        return self._root(Place.of(tensor)) in self.values.maps[0] and not self.is_constant(tensor)

    def _through_views(self, place: Place, of_root: Any) -> Any:
        if place in self.values or place not in self.views:
            return of_root
        parent, view = self.views[place]
        return view(self._through_views(parent, of_root))

    def value(self, tensor: Tensor) -> Any:
        if self.is_constant(tensor):
            return self._entries(tensor, Place.of(tensor))
        return self._through_views(place := Place.of(tensor), self._root_value(self._root(place), tensor))

    def _real(self, tensor: Tensor, place: Place) -> Tensor:
        """The tensor at a place in this one's storage."""
        with self.paused():
            return tensor.detach().as_strided(place.shape, place.strides, place.offset)

    def _entries(self, tensor: Tensor, place: Place) -> Any:
        with self.paused():
            entries = self._real(tensor, place).cpu().numpy().copy()
        is_uniform = entries.size > 1 and (entries == entries.flat[0]).all()
        return jnp.full(entries.shape, entries.flat[0]) if is_uniform else jnp.asarray(entries)

    def _root_value(self, root: Place, tensor: Tensor) -> Any:
        if root in self.values:
            return self._entries(tensor, root) if self.values[root] is CONSTANT else self.values[root]
        # Views of one storage, such as a network's layers, share an argument, since each argument slows a call.
        whole = Place(root.storage, 0, (tensor.untyped_storage().nbytes() // tensor.itemsize,), (1,), root.dtype)
        whole = whole if root.is_contiguous else root
        if whole not in self.captured:
            with self.paused(), jax.ensure_compile_time_eval():  # JAX would take a lone number for a literal.
                real = self._real(tensor, whole)
                self.captured[whole] = real, jax.device_put(np.zeros(real.shape, jax_type(real.dtype)))
        array = self.captured[whole][1]
        return array.reshape(root.shape) if array.size == math.prod(root.shape) else self._part(whole, root)(array)

    def _part(self, whole: Place, place: Place) -> Callable[[Any], Any]:
        """A view of a tensor from outside the function. It is made outside all loops, so that none copies it anew."""

        def view(value: Any) -> Any:
            with jax.extend.core.set_current_trace(self.outermost):
                return _strided_view(whole, place)(value)

        return view

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.is_paused:
            return op(*args, **kwargs)
        name = op.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in op.tags:
            raise Untraceable("it draws random numbers")
        if name == "lift_fresh":
            return self._constant(args[0].clone())
        if op.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in op.tags:
            return self._view(op, name.rstrip("_"), args, kwargs)
        writes = op._schema.is_mutable
        if writes and (
            "out" in kwargs or (args[0].numel() and self._root(Place.of(args[0])) not in self.values.maps[0])
        ):
            raise Untraceable("it writes to a tensor that it did not make")
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if name in SHAPE_ONLY or all(map(self.is_constant, tensors)):
            result = op(*args, **kwargs)
            return result if writes else self._constant(result.zero_() if "empty" in name else result)
        if (name := name.strip("_")) not in OPERATIONS:
            return self._decomposed(op, name, args, kwargs)
        with jax.disable_jit():  # Each function of jax.numpy would otherwise be traced as a program of its own.
            return self._computed(op, name, args, kwargs)

    def _constant(self, result: Any) -> Any:
        tree_map_only(Tensor, lambda each: self.bind(each, CONSTANT), result)
        return result

    def _decomposed(self, op: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        if name in ("local_scalar_dense", "equal"):
            raise Untraceable("it reads a tensor's value into Python, as `if` and `.item()` do")
        if op not in decomposition_table or op.namespace != "aten":
            raise Untraceable(f"it uses {name}, which cannot be compiled")
        with self:
            return decomposition_table[op](*args, **kwargs)

    def _view(self, op: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        parent, result = Place.of(args[0]), op(*args, **kwargs)
        for number, each in enumerate(tree_leaves(result)):
            place = Place.of(each)
            if place.dtype != parent.dtype:
                raise Untraceable("it views a tensor as another type")
            if place in (parent, self._root(parent)) or place in self.values or place in self.views:
                continue
            if name in VIEWS:
                self.views[place] = parent, _bound_view(VIEWS[name], place.shape, number, args[1:], kwargs)
            else:
                self.views[place] = (root := self._root(parent)), _strided_view(root, place)
        return result

    def _computed(self, op: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> Any:
        given, options = tree_map_only(Tensor, self.value, (args, kwargs))
        if op._schema.is_mutable:
            root = self._root(place := Place.of(args[0]))
            before = self._root_value(root, args[0])
        result = op(*args, **kwargs)
        outputs = tree_leaves(result)
        if name in POINTWISE and outputs[0].dtype != torch.bool:  # Torch computes in the type of the result.
            given = [each.astype(jax_type(outputs[0].dtype)) if isinstance(each, jax.Array) else each for each in given]
        options = {key: each for key, each in options.items() if key not in _PLACEMENT}
        values = OPERATIONS[name](*given, **options)
        for output, value in zip(outputs, values if isinstance(values, tuple | list) else [values], strict=True):
            value = jnp.broadcast_to(jnp.asarray(value, jax_type(output.dtype)), output.shape)
            if not op._schema.is_mutable or root == place:
                self.bind(output, value)
            elif run := place.run_within(root):
                parts = before.ravel()[: run.start], value.ravel(), before.ravel()[run.stop :]
                self.values[root] = jnp.concatenate(parts).reshape(before.shape)
            else:
                entries = self._through_views(place, jnp.arange(before.size).reshape(before.shape))
                self.values[root] = before.ravel().at[entries].set(value).reshape(before.shape)
        return result


#: The real result shows what these options ask for.
_PLACEMENT = ("dtype", "device", "layout", "memory_format", "pin_memory", "non_blocking")


def _bound_view(view: Callable[..., Any], shape: tuple, number: int, args: tuple, kwargs: dict) -> Callable[[Any], Any]:
    return lambda parent: view(parent, shape, number, *args, **kwargs)


def _strided_view(root: Place, place: Place) -> Callable[[Any], Any]:
    """Any view at all, by the addresses of its entries."""
    if run := place.run_within(root):
        return lambda value: value.ravel()[run].reshape(place.shape)
    addresses = root.addresses().ravel()
    numbers = np.full(1 + max(addresses.max(initial=0), place.addresses().max(initial=0)), -1)
    numbers[addresses] = np.arange(len(addresses))
    if ((index := numbers[place.addresses()]) < 0).any():
        raise Untraceable("it views memory outside a tensor")
    return lambda value: value.ravel()[index]
