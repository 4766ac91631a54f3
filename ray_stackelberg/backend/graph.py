"""What a trace records: scalar expressions for one row, each made once, and their reverse-mode derivatives."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, Literal, NamedTuple

#: float32, int64 or bool.
Kind = Literal["float", "int", "bool"]
KINDS: tuple[Kind, ...] = ("bool", "int", "float")
MAX_NODES = 30_000


class Untraceable(Exception):
    """The function does something that has no formula here."""


class Place(NamedTuple):
    """Entry `offset` of the array `argument`, which is laid out as

    `rows`: `[row, width]`; `columns`: `[offset, row]`, with rows padded to whole vectors; `shared`: one for all rows;
    `sums`: `[offset, lane]`, summed over the rows of each lane. In `rows`, each serves `repeats` of the loop's in turn.
    """

    layout: Literal["rows", "columns", "shared", "sums"]
    argument: int
    offset: int
    width: int = 1
    repeats: int = 1


class Node(NamedTuple):
    """`operands` are the numbers of earlier nodes. `detail` is a literal's value, a load's `Place` or a table."""

    operation: str
    kind: Kind
    operands: tuple[int, ...]
    detail: Any = None


class Graph:
    def __init__(self, limit: float = MAX_NODES) -> None:
        self.limit = limit
        self.nodes: list[Node] = []
        self.numbers: dict[Node, int] = {}
        #: True in a row that must be left to torch, as for an index out of range.
        self.faults: list[Value] = []

    def add(self, operation: str, kind: Kind, *operands: "Value", detail: Any = None) -> "Value":
        node = Node(operation, kind, tuple(each.number for each in operands), detail)
        if node not in self.numbers:
            if len(self.nodes) > self.limit:
                raise Untraceable("it is too large")
            self.numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return Value(self, self.numbers[node])

    def literal(self, value: float) -> "Value":
        return self.add(
            "literal", "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "float", detail=value
        )

    def load(self, place: Place, kind: Kind = "float") -> "Value":
        return self.add("load", kind, detail=place)

    def needed(self, values: Iterable["Value"]) -> list[int]:
        """The nodes that these depend on, in order."""
        found = {value.number for value in values}
        for number in range(max(found, default=-1), -1, -1):
            if number in found:
                found.update(self.nodes[number].operands)
        return sorted(found)


def _binary(operation: str, swapped: bool = False, compares: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        first, second = self.alike(other)[:: -1 if swapped else 1]
        if first.kind == "bool" and operation in ("add", "mul"):
            return first | second if operation == "add" else first & second
        if operation == "div" or (first.kind == "bool" and compares):
            first, second = (each.to("float") for each in (first, second))
        return self.graph.add(operation, "bool" if compares else first.kind, first, second)

    return apply


class Value:
    """A node, with Python's operators."""

    def __init__(self, graph: Graph, number: int) -> None:
        self.graph, self.number, self.node = graph, number, graph.nodes[number]
        self.kind = self.node.kind

    @property
    def constant(self) -> Any:
        """A literal's value, or else None."""
        return self.node.detail if self.node.operation == "literal" else None

    def to(self, kind: Kind) -> "Value":
        if kind == self.kind:
            return self
        if self.constant is not None and math.isfinite(self.constant):
            return self.graph.literal({"float": float, "int": int, "bool": bool}[kind](self.constant))
        if (self.kind, kind) == ("float", "int"):  # What torch gives out of range depends on the processor.
            self.graph.faults.append(~(abs(self) < 2.0**62))
        return self.differs(0) if kind == "bool" else self.graph.add("cast", kind, self)

    def alike(self, *others: Any) -> list["Value"]:
        """This and the others, in the widest of their kinds."""
        values = [each if isinstance(each, Value) else self.graph.literal(each) for each in (self, *others)]
        return [each.to(max((each.kind for each in values), key=KINDS.index)) for each in values]

    def call(self, name: str, *others: Any) -> "Value":
        """A function of real numbers, by its name in C."""
        return self.graph.add(name, "float", *(each.to("float") for each in self.alike(*others)))

    def select(self, chosen: Any, otherwise: Any) -> "Value":
        chosen, otherwise = (chosen if isinstance(chosen, Value) else self.graph.literal(chosen)).alike(otherwise)
        return self.graph.add("select", chosen.kind, self.to("bool"), chosen, otherwise)

    def stopped(self) -> "Value":
        """With no gradient."""
        return self.graph.add("stop", self.kind, self) if self.kind == "float" and self.constant is None else self

    def with_gradient_of(self, other: "Value") -> "Value":
        """This value, whose gradient is that of `other`."""
        return self.graph.add("surrogate", "float", self, other) if self.kind == "float" else self

    @property
    def has_no_gradient(self) -> bool:
        return self.kind != "float" or self.node.operation in ("stop", "literal")

    def sign(self) -> "Value":
        return (self > 0).to(self.kind) - (self < 0).to(self.kind)

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return self.call("fabs") if self.kind == "float" else (self < 0).select(-self, self)

    def __invert__(self) -> "Value":
        return self ^ (True if self.kind == "bool" else -1)

    __add__, __sub__, __mul__, __truediv__ = map(_binary, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_binary(name, swapped=True) for name in ("add", "sub", "mul", "div"))
    __and__, __or__, __xor__ = map(_binary, ("and", "or", "xor"))
    __lt__, __le__, __gt__, __ge__, equals, differs = (
        _binary(name, compares=True) for name in ("lt", "le", "gt", "ge", "eq", "ne")
    )


def total(values: Iterable[Value]) -> Value:
    return reduce(operator.add, values)


def _over_squares(first: Value, second: Value) -> Value:
    """`1 / (first² + second²)`, and 0 at the origin."""
    squares = first * first + second * second
    return squares.equals(0).select(0.0, 1 / squares)


#: For an operation with result y and operands a, b: what each operand gets of the adjoint g. Kinks are as in torch.
_SLOPES: dict[str, Callable[..., tuple[Value | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -g * y / b),
    "select": lambda g, y, test, a, b: (None, test.select(g, 0.0), test.select(0.0, g)),
    "max": lambda g, y, a, b: (
        (a < b).select(0.0, a.equals(b).select(g / 2, g)),
        (a > b).select(0.0, a.equals(b).select(g / 2, g)),
    ),
    "surrogate": lambda g, y, a, b: (None, g),
    "fmod": lambda g, y, a, b: (g, -g * (a / b).sign() * abs(a / b).call("floor")),
    "fabs": lambda g, y, a: (g * a.sign(),),
    "sqrt": lambda g, y, a: (g / (2 * y),),
    "exp": lambda g, y, a: (g * y,),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log": lambda g, y, a: (g / a,),
    "log1p": lambda g, y, a: (g / (1 + a),),
    "sin": lambda g, y, a: (g * a.call("cos"),),
    "cos": lambda g, y, a: (-g * a.call("sin"),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "asin": lambda g, y, a: (g / (1 - a * a).call("sqrt"),),
    "erf": lambda g, y, a: (g * (-a * a).call("exp") * (2 / math.sqrt(math.pi)),),
    "atan2": lambda g, y, a, b: (g * b * _over_squares(a, b), -g * a * _over_squares(a, b)),
    "pow": lambda g, y, a, b: (
        b.equals(0).select(0.0, g * b * a.call("pow", b - 1)),
        (a.equals(0) & (b >= 0)).select(0.0, g * y * a.call("log")),
    ),
}
_FLAT = {"load", "literal", "stop", "cast", "floor", "rint", "table"}


def adjoints(
    graph: Graph, seeds: Iterable[tuple[Value, Value]], wanted: Callable[[Place], bool]
) -> Mapping[Place, Value]:
    """`∂ Σ seed · value / ∂ load` for each wanted load that the values depend on. `seeds` has (value, seed) pairs."""
    seeds, reached = list(seeds), set[int]()
    order = graph.needed(value for value, _ in seeds)
    for number in order:
        operation, kind, operands, detail = graph.nodes[number]
        if kind == "float" and (
            wanted(detail) if operation == "load" else operation not in _FLAT and reached & set(operands)
        ):
            reached.add(number)
    parts: dict[int, list[Value]] = {}
    for value, seed in seeds:
        parts.setdefault(value.number, []).append(seed)
    found = {}
    for number in reversed(order):
        if number in reached and number in parts:
            node, adjoint = graph.nodes[number], total(parts[number])
            if node.operation == "load":
                found[node.detail] = adjoint
                continue
            slopes = _SLOPES[node.operation](adjoint, *(Value(graph, each) for each in (number, *node.operands)))
            for operand, slope in zip(node.operands, slopes, strict=True):
                if slope is not None:
                    parts.setdefault(operand, []).append(slope)
    return found
