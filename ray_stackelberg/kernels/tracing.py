"""Turning a batched torch function into the source of a loop over its rows.

The function runs once, on one row. Each tensor in that run gets a shadow of the same layout, whose entries
number the scalar expressions that it holds. An operation that only moves entries is applied to the shadows as
it is; one that computes adds a line of source for each entry.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

MAX_LINES = 3000
_TYPES = {torch.float32: "np.float32", torch.int64: "np.int64", torch.bool: "np.bool_"}
_MOVES = {
    "alias", "cat", "clone", "detach", "expand", "flip", "lift_fresh", "permute", "repeat", "roll", "select",
    "slice", "split", "split_with_sizes", "squeeze", "stack", "t", "transpose", "unbind", "unsqueeze", "view",
    "_unsafe_view",
}  # fmt: skip
_FORMULAS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in [("mul", "*"), ("div", "/"), ("pow", "**"), ("remainder", "%")]},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")]},
    **{name: f"np.{name}({{0}})" for name in ["abs", "cos", "exp", "expm1", "floor", "log", "sin", "sqrt", "tanh"]},
    **{name: f"np.{name}({{0}}, {{1}})" for name in ["bitwise_and", "bitwise_or", "maximum", "minimum"]},
    "add": "{0} + {scale}{1}",
    "sub": "{0} - {scale}{1}",
    "rsub": "{1} - {scale}{0}",
    "addcmul": "{0} + {scale}{1} * {2}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "neg": "-{0}",
    "relu": "np.maximum({0}, 0)",
    "reciprocal": "1 / {0}",
    "bitwise_not": "~{0}",
    "atan2": "np.arctan2({0}, {1})",
    "hypot": "np.sqrt({0} * {0} + {1} * {1})",
    "clamp": "np.minimum(np.maximum({0}, {1}), {2})",
    "where": "{1} if {0} else {2}",
    "masked_fill": "{2} if {1} else {0}",
    "_to_copy": "{0}",
    "copy": "{1}",
}
_READS = {
    "tolist", "numpy", "item", "data_ptr", "storage", "untyped_storage", "_typed_storage", "apply_", "map_", "map2_",
    "__array__", "__dlpack__", "__repr__", "__format__", "__reduce_ex__", "__deepcopy__", "__contains__",
    "__float__", "__int__", "__index__", "__complex__",
}  # fmt: skip
_BUILDS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
_JOINS = {"sum": " + ", "any": " | ", "all": " & "}


class Untraceable(Exception):
    """The function does something that has no formula here."""


class _NoReading(TorchFunctionMode):
    """Refuses what hands a tensor's values to Python unseen by the dispatcher, which would freeze them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        listed = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
        if name in _READS or (name in _BUILDS and any(isinstance(each, Tensor) for each in tree_leaves(listed))):
            raise Untraceable(f"it reads a tensor's values with {name}")
        return func(*args, **kwargs)


class Tracer(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against torch.compile would import it, which takes seconds.

    def __init__(self) -> None:
        super().__init__()
        self.numbers: dict[str, int] = {}  # By expression, so that each is computed once.
        self.constants: list[float] = []
        self.fixed: set[int] = set()
        self.storages: set[int] = set()
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}

    def number(self, expression: str, dtype: torch.dtype) -> int:
        if dtype not in _TYPES or len(self.numbers) > MAX_LINES:
            raise Untraceable(f"it uses {dtype}" if dtype not in _TYPES else "it is too large")
        return self.numbers.setdefault(f"{_TYPES[dtype]}({expression})", len(self.numbers))

    def literal(self, value: float) -> int:
        """Floats are passed in, so that one compiled loop serves many values of a game's parameters."""
        if isinstance(value, float):
            if value not in self.constants:
                self.constants.append(value)
            number = self.number(f"constants[{self.constants.index(value)}]", torch.float32)
        else:
            number = self.number(repr(value), torch.bool if isinstance(value, bool) else torch.int64)
        self.fixed.add(number)
        return number

    def bind(self, tensor: Tensor, numbers: Sequence[int]) -> None:
        shadow = torch.empty_like(tensor, dtype=torch.int64).copy_(torch.tensor(numbers).view(tensor.shape))
        self.remember(tensor, shadow)

    def remember(self, tensor: Tensor, shadow: Tensor) -> None:
        self.shadows[id(tensor)] = tensor, shadow
        self.storages.add(tensor.untyped_storage().data_ptr())

    def shadow(self, value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            return torch.tensor(self.literal(value))
        if id(value) not in self.shadows:
            if value.numel() and value.untyped_storage().data_ptr() in self.storages:
                raise Untraceable("it reaches a tensor's memory by a way round torch")
            self.bind(value, [self.literal(entry) for entry in value.flatten().tolist()])
        return self.shadows[id(value)][1]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        shadows = tree_map_only(Tensor, self.shadow, args)
        result = func(*args, **kwargs)
        read = [part for part in tree_leaves(shadows) if isinstance(part, Tensor)]
        constant = name.startswith("new_") or name.endswith("_like")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        if "out" in kwargs or any(isinstance(each, Tensor) for each in kwargs.values()):
            raise Untraceable(f"it gives {func} a tensor by keyword")
        if name in _MOVES:
            for tensor, shadow in zip(tree_leaves(result), tree_leaves(func(*shadows, **kwargs)), strict=True):
                self.remember(tensor, shadow)
            if any(each.dtype != tensor.dtype for each in tree_leaves(args[0])):  # `cat` promotes its parts.
                self.bind(tensor, [self.number(f"v{number}", tensor.dtype) for number in shadow.flatten().tolist()])
        elif name.endswith("_"):
            numbers = self._compute(name[:-1], func, args, shadows, kwargs, result)
            shadows[0].copy_(torch.tensor(numbers).view(result.shape))
        elif not constant and not all(self.fixed.issuperset(part.flatten().tolist()) for part in read):
            self.bind(result, self._compute(name, func, args, shadows, kwargs, result))
        return result

    def _compute(self, name: str, func: Any, args: Any, shadows: Any, kwargs: Any, result: Any) -> list[int]:
        def each(formula: str, *operands: Tensor) -> list[int]:
            columns = [operand.expand(result.shape).flatten().tolist() for operand in operands]
            rows = ([f"v{number}" for number in row] for row in zip(*columns, strict=True))
            return [self.number(formula.format(*row), result.dtype) for row in rows]

        def slots(count: int) -> list[str]:
            return [f"{{{index}}}" for index in range(count)]

        if name in _FORMULAS and "rounding_mode" not in kwargs:
            if result.dtype == torch.float32:  # As torch does; numba would do integer or logical arithmetic.
                args = [float(each) if type(each) is int and name != "pow" else each for each in args]
            if name == "clamp":
                given = [*args[1:], None, None]
                args = (
                    args[0],
                    *(bound * torch.inf if at is None else at for at, bound in zip(given, (-1, 1), strict=False)),
                )
            factor = kwargs.get("alpha", kwargs.get("value", 1))
            formula = _FORMULAS[name].replace("{scale}", "" if factor == 1 else f"v{self.literal(factor)} * ")
            return each(formula, *map(self.shadow, args))
        if name in _JOINS and len(args) > 1 and len(axes := tree_leaves(args[1])) == 1:
            terms = [term.reshape(result.shape) for term in shadows[0].unbind(axes[0])]
            return each(_JOINS[name].join(slots(len(terms))) or str(name == "all"), *terms or [self.shadow(0)])
        if name == "mm":
            terms = [part for k in range(len(args[1])) for part in (shadows[0][:, k, None], shadows[1][k])]
            return each(" + ".join(f"{{{at}}} * {{{at + 1}}}" for at in range(0, len(terms), 2)), *terms)
        if name == "take" or (name == "index" and len(args[1]) == 1 and args[1][0].dtype == torch.int64):
            table, index = (shadows[0].flatten(), shadows[1]) if name == "take" else (shadows[0], shadows[1][0])
            index = index.view(*index.shape, *[1] * (table.dim() - 1))
            return each(f"({', '.join(slots(len(table)))},)[{{{len(table)}}}]", *table, index)
        raise Untraceable("it branches on a tensor's value" if name == "_local_scalar_dense" else f"it uses {func}")


def trace(function: Callable[..., Any], inputs: Sequence[Tensor]) -> tuple[str, list[float], Any]:
    """The source of `loop(constants, *inputs)`, which returns a tuple of the function's output arrays; the
    constants; and the function's result for one row, as a pattern.
    """

    def entries(tensor: Tensor) -> list[str]:
        return [", ".join(["row", *map(str, at)]) for at in torch.ones(tensor.shape[1:]).nonzero().tolist()]

    tracer, names = Tracer(), [f"in{index}" for index in range(len(inputs))]
    with torch.inference_mode(False), torch.no_grad():
        rows = [tensor[:1].clone() for tensor in inputs]
        for name, row in zip(names, rows, strict=True):
            tracer.bind(row, [tracer.number(f"{name}[{at}]", row.dtype) for at in entries(row)])
        with _NoReading(), tracer:
            pattern = function(*rows)
        outputs = {f"out{index}": part for index, part in enumerate(tree_leaves(pattern)) if part is not None}
        stores = [
            f"        {name}[{at}] = v{number}"
            for name, output in outputs.items()
            for at, number in zip(entries(output), tracer.shadow(output).flatten().tolist(), strict=True)
        ]
    lines = [
        f"def loop(constants, {', '.join(names)}):",
        *(
            f"    {name} = np.empty((len(in0),) + {tuple(out.shape[1:])}, {_TYPES[out.dtype]})"
            for name, out in outputs.items()
        ),
        "    for row in range(len(in0)):",
        *(f"        v{number} = {expression}" for expression, number in tracer.numbers.items()),
        *stores,
        f"    return ({''.join(f'{name}, ' for name in outputs)})",
    ]
    return "\n".join(lines) + "\n", tracer.constants, pattern
