"""Turning a batched torch function into a graph for one row.

The function runs once, on one row. Each tensor in that run gets a shadow of the same layout, whose entries number
the nodes that it holds. An operation that only moves entries is applied to the shadows as it is; one that computes
adds a node for each entry.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from .formulas import ALONG_AN_AXIS, ELEMENTWISE, REDUCTIONS, dot, looked_up
from .graph import Graph, Kind, Place, Untraceable, Value

KINDS: dict[torch.dtype, Kind] = {torch.float32: "float", torch.int64: "int", torch.int32: "int", torch.bool: "bool"}
_MOVES = {
    "alias", "cat", "clone", "detach", "diagonal", "expand", "flip", "lift_fresh", "permute", "repeat", "roll",
    "select", "slice", "split", "split_with_sizes", "squeeze", "stack", "t", "transpose", "unbind", "unsqueeze", "view",
    "_unsafe_view", "_reshape_alias",
}  # fmt: skip
READS_VALUES = {
    "tolist", "numpy", "item", "data_ptr", "storage", "untyped_storage", "_typed_storage", "apply_", "map_", "map2_",
    "__array__", "__dlpack__", "__repr__", "__format__", "__reduce_ex__", "__deepcopy__", "__contains__",
    "__float__", "__int__", "__index__", "__complex__",
}  # fmt: skip
_COPIES = {"cat", "clone", "flip", "repeat", "roll", "stack"}
#: These change what autograd does, unseen by the dispatcher.
_STEERS_AUTOGRAD = {"register_hook", "detach_", "requires_grad_", "backward", "grad"}
_BUILDS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
_active: ContextVar["Tracer | None"] = ContextVar("tracer", default=None)
active_tracer = _active.get


class _NoReading(TorchFunctionMode):
    """Refuses what hands a tensor's values to Python unseen by the dispatcher, which would freeze them."""

    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        listed = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
        if name in READS_VALUES or (name in _BUILDS and any(isinstance(each, Tensor) for each in tree_leaves(listed))):
            self.tracer.refuse(f"it reads a tensor's values with {name}")
        if name == "__set__" or name in _STEERS_AUTOGRAD:
            self.tracer.refuse("it assigns to a tensor's attribute" if name == "__set__" else f"it calls {name}")
        return func(*args, **kwargs)


class Tracer(TorchDispatchMode):
    """With `gradients`, what autograd would not follow gets a `stop` node. `cut` is then asked for each part that
    runs outside the graph.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against torch.compile would import it, which takes seconds.

    def __init__(self, cut: Callable[..., Tensor] | None = None) -> None:
        super().__init__()
        self.graph, self.cut, self.refusal = Graph(), cut, ""
        self.storages: set[int] = set()
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self.shared: dict[int, Tensor] = {}
        #: Storages that have a view with no gradient, and those of them whose view got a shadow of its own.
        self.detached: set[int] = set()
        self.forked: set[int] = set()

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _active.set(self)
        try:
            with torch.inference_mode(False), torch.enable_grad(), _NoReading(self), self:
                yield
        finally:
            _active.reset(token)
        if self.refusal:  # The function caught it, and went on another way.
            raise Untraceable(self.refusal)

    @contextmanager
    def paused(self) -> Iterator[None]:
        token = _active.set(None)
        try:
            with _disable_current_modes(), torch._C.DisableTorchFunction():
                yield
        finally:
            _active.reset(token)

    def refuse(self, reason: str) -> Any:
        self.refusal = reason
        raise Untraceable(reason)

    def bind(self, tensor: Tensor, values: Sequence[Value]) -> Tensor:
        if tensor.dtype not in KINDS:
            self.refuse(f"it uses {tensor.dtype}")
        self._remember(tensor, torch.empty_like(tensor, dtype=torch.int64).copy_(self._numbers(values, tensor)))
        return tensor

    def _numbers(self, values: Sequence[Value], like: Tensor) -> Tensor:
        values = [value.to(KINDS[like.dtype]) for value in values]
        if like.dtype == torch.int32:  # The graph's integers are wider, and would not wrap around.
            self.graph.faults += [(each < -(2**31)) | (each >= 2**31) for each in values]
        return torch.tensor([value.number for value in values], dtype=torch.int64).view(like.shape)

    def share(self, vector: Tensor, argument: int) -> None:
        """Read this flat tensor, and each view of it, from memory when the loop runs. Others are constants."""
        numbers = [self.graph.load(Place("shared", argument, at)).number for at in range(len(vector))]
        self.shared[vector.untyped_storage().data_ptr()] = torch.tensor([0] * int(vector.storage_offset()) + numbers)

    def values(self, tensor: Tensor) -> list[Value]:
        return self._values(self._shadow(tensor))

    def _values(self, shadow: Tensor) -> list[Value]:
        return [Value(self.graph, number) for number in shadow.flatten().tolist()]

    def _remember(self, tensor: Tensor, shadow: Tensor) -> None:
        self.shadows[id(tensor)] = tensor, shadow
        self.storages.add(tensor.untyped_storage().data_ptr())

    def _shadow(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self.shadows:
            storage = tensor.untyped_storage().data_ptr()
            if tensor.numel() and storage in self.shared:
                return self.shared[storage].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
            if tensor.numel() and storage in self.storages:
                self.refuse("it reaches a tensor's memory by a way round torch")
            self.bind(tensor, [self.graph.literal(entry) for entry in tensor.flatten().tolist()])
            self.storages.discard(storage)  # A constant may have other views.
        return self.shadows[id(tensor)][1]

    def _is_constant(self, shadow: Tensor) -> bool:
        return all(self.graph.nodes[number].operation == "literal" for number in shadow.flatten().tolist())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse("it draws random numbers")
        if any(isinstance(each, Tensor) for each in kwargs.values()):
            self.refuse(f"it gives {func} a tensor by keyword")
        if name.startswith("new_") or name.endswith("_like"):
            return func(*args, **kwargs)
        shadows = tree_map_only(Tensor, self._shadow, args)
        result = func(*args, **kwargs)
        stops = self.cut is not None and (name == "detach" or not torch.is_grad_enabled())
        if stops and not torch._C._is_fwd_grad_enabled():  # As within the `forward` of such a function.
            self.refuse("it uses an autograd.Function of its own")
        if name.endswith("_") and self.cut is not None:
            self._refuse_hidden_write(args[0], shadows[0], stops)
        if name in _MOVES or name in ("squeeze_", "unsqueeze_"):
            for tensor, shadow in zip(tree_leaves(result), tree_leaves(func(*shadows, **kwargs)), strict=True):
                self._remember(tensor, shadow)
                if any(each.dtype != tensor.dtype for each in tree_leaves(args[0])):  # Promoted, as by `cat`.
                    self.bind(tensor, self.values(tensor))
                if stops:
                    self._stop(tensor, is_view=name not in _COPIES)
            return result
        if not name.endswith("_") and all(
            self._is_constant(each) for each in tree_leaves(shadows) if isinstance(each, Tensor)
        ):
            return result
        outputs = tree_leaves(result)
        found = self._compute(name.removesuffix("_"), func, args, shadows, kwargs, outputs[0])
        for output, values in zip(outputs, zip(*found, strict=True) if len(outputs) > 1 else [found], strict=True):
            values = [value.stopped() if stops else value for value in values]
            if name.endswith("_"):
                shadows[0].copy_(self._numbers(values, output))
                self.storages.add(output.untyped_storage().data_ptr())
            else:
                self.bind(output, values)
        return result

    def _stop(self, tensor: Tensor, is_view: bool) -> None:
        values, storage = self.values(tensor), tensor.untyped_storage().data_ptr()
        forks = not all(value.has_no_gradient for value in values)
        if forks:
            self.bind(tensor, [value.stopped() for value in values])
        if is_view and tensor.numel() and tensor.is_floating_point():
            self.detached.add(storage)
            self.forked.update([storage] * forks)

    def _refuse_hidden_write(self, target: Tensor, shadow: Tensor, stops: bool) -> None:
        """A write that autograd does not see changes a value and leaves its gradient, which no graph here can hold."""
        storage = target.untyped_storage().data_ptr()
        overwrites_gradient = stops and not all(value.has_no_gradient for value in self._values(shadow))
        if overwrites_gradient or storage in (self.forked if stops else self.detached):
            self.refuse("it writes into a tensor through .data or .detach(), or under no_grad")

    def _compute(self, name: str, func: Any, args: Any, shadows: Any, kwargs: Any, result: Any) -> list[Any]:
        """For each entry of the result, its value; or a tuple of them, if there are several results."""
        if not isinstance(result, Tensor):
            self.refuse("it branches on a tensor's value")
        if not result.numel():
            return []
        named = {**dict(zip((each.name for each in func._schema.arguments), shadows, strict=False)), **kwargs}
        if name == "_to_copy":
            return self._values(shadows[0])
        if name in REDUCTIONS and func._overloadname != "other":
            return self._reduced(name, shadows[0], named, result)
        if name in ELEMENTWISE and "decimals" not in kwargs:
            columns = [self._column(each, result) for each in shadows]
            return [ELEMENTWISE[name](*row, **kwargs) for row in zip(*columns, strict=True)]
        if name in ("mm", "bmm", "mv", "addmm") and not kwargs:
            left, right = shadows[-2], shadows[-1][:, None] if name == "mv" else shadows[-1]
            pairs = (
                self._rows(each) for each in torch.broadcast_tensors(left[..., :, None, :], right.mT[..., None, :, :])
            )
            products = [dot(*pair) if pair[0] else self.graph.literal(0.0) for pair in zip(*pairs, strict=True)]
            return (
                [a + b for a, b in zip(self._column(shadows[0], result), products, strict=True)]
                if name == "addmm"
                else products
            )
        if name in ("_softmax", "_log_softmax", "cumsum"):
            moved = shadows[0].movedim(named["dim"], -1)
            numbers = [each.number for row in self._rows(moved) for each in ALONG_AN_AXIS[name](row)]
            return self._values(torch.tensor(numbers).view(moved.shape).movedim(-1, named["dim"]))
        if name in ("take", "index", "index_select", "gather"):
            return self._indexed(name, args, shadows, result)
        return self.refuse(f"it uses {func}")

    def _column(self, operand: Any, like: Tensor) -> list[Any]:
        if isinstance(operand, Tensor):
            return self._values(operand.expand(like.shape))
        return [operand if operand is None else self.graph.literal(operand)] * like.numel()

    def _rows(self, shadow: Tensor) -> list[list[Value]]:
        return [self._values(row) for row in (shadow.flatten(0, -2) if shadow.dim() > 1 else [shadow])]

    def _reduced(self, name: str, shadow: Tensor, named: dict[str, Any], result: Tensor) -> list[Any]:
        axes = [axis % shadow.dim() for axis in tree_leaves(named.get("dim")) if axis is not None]
        if not axes:
            self.refuse(f"it takes {name} over the whole batch")
        moved = shadow.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
        if not moved.shape[-1]:
            return [self.graph.literal(name in ("all", "prod"))] * result.numel()
        return [REDUCTIONS[name](row, *([named["ord"]] if "ord" in named else [])) for row in self._rows(moved)]

    def _indexed(self, name: str, args: Any, shadows: Any, result: Tensor) -> list[Value]:
        """Each is put as `table[..., index]`, where the two have the result's shape but for the table's last axis."""
        table = shadows[0]
        if name in ("index_select", "gather"):
            axis, index = shadows[1] % table.dim(), shadows[2]
            if name == "index_select":
                index = index.view([-1 if at == axis else 1 for at in range(table.dim())])
            elif any(table.shape[at] != index.shape[at] for at in range(table.dim()) if at != axis):
                self.refuse("it gathers from part of a tensor")
            return self._looked_up(table.movedim(axis, -1).unsqueeze(axis), [index], result, wraps=False)
        if name == "take":
            return self._looked_up(table.flatten(), [shadows[1]], result, wraps=True)
        if all(each is None or self._is_constant(each) for each in shadows[1]):
            return self._values(torch.ops.aten.index(table, args[1]))
        axes = [at for at, each in enumerate(args[1]) if each is not None]
        if any(args[1][at].dtype == torch.bool for at in axes) or axes != list(range(axes[0], axes[-1] + 1)):
            self.refuse("it picks entries by a mask")
        indices, after = torch.broadcast_tensors(*(shadows[1][at] for at in axes)), table.dim() - 1 - axes[-1]
        table = table.movedim(axes, list(range(-len(axes), 0)))
        table = table.reshape(*table.shape[: axes[0]], *[1] * indices[0].dim(), *table.shape[axes[0] :])
        return self._looked_up(
            table, [index.reshape((*index.shape, *[1] * after)) for index in indices], result, wraps=True
        )

    def _looked_up(self, table: Tensor, indices: Sequence[Tensor], result: Tensor, wraps: bool) -> list[Value]:
        sizes, found = table.shape[-len(indices) :], []
        tables = self._rows(table.flatten(-len(indices)).expand(*result.shape, -1))
        for entries, *positions in zip(tables, *(self._column(index, result) for index in indices), strict=True):
            for position, size in zip(positions, sizes, strict=True):
                stride = len(entries) // size
                entries = [looked_up(entries[at::stride], position, wraps) for at in range(stride)]
            found.append(entries[0])
        return found
