"""From a graph to machine code that takes eight rows at a time, by numba's own LLVM.

numba itself would take seconds to type so many statements, and would not vectorise them. Nothing is reordered or
fused, so a row's result does not depend on its place in the batch.
"""

import ctypes
import math
import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .elementary import EXPANDED
from .graph import Graph, Kind, Node, Place, Value

WIDTH = 8
#: `loop(rows, addresses of the arrays)`, which is nonzero if a row has a fault.
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.c_void_p)

_SCALAR, _STORED = {"float": "float", "int": "i64", "bool": "i1"}, {"float": "float", "int": "i64", "bool": "i8"}
_FLOATS, _INTS = f"<{WIDTH} x float>", f"<{WIDTH} x i64>"
_INSTRUCTIONS = {
    "float": {
        "add": "fadd",
        "sub": "fsub",
        "mul": "fmul",
        "div": "fdiv",
        "ne": "fcmp une",
        **{name: f"fcmp o{name}" for name in ("lt", "le", "gt", "ge", "eq")},
    },
    "int": {"eq": "icmp eq", "ne": "icmp ne", **{name: f"icmp s{name}" for name in ("lt", "le", "gt", "ge")}},
    "bool": {},
}
_CASTS = {("int", "float"): "sitofp", ("bool", "float"): "uitofp", ("bool", "int"): "zext"}
_INTRINSICS = {"sqrt", "fabs", "floor", "rint", "copysign", "fmuladd"}
_LIBRARY = {"log", "log1p", "expm1", "asin", "erf", "pow"}


class Store(NamedTuple):
    place: Place
    value: Value
    adds: bool = False


class Loop(NamedTuple):
    address: int
    call: Callable[[int, Any], int]
    engine: Any


def compile_loop(graph: Graph, stores: Sequence[Store]) -> Loop:
    """Every load comes before any store. A fault is watched if all that it reads is read anyway."""
    needed = set(graph.needed(store.value for store in stores))
    loads = {number for number in needed if graph.nodes[number].operation == "load"}
    faults = [
        fault for fault in graph.faults
        if all(number in loads for number in graph.needed([fault]) if graph.nodes[number].operation == "load")
    ]  # fmt: skip
    plain, made = Graph(limit=math.inf), dict[int, Value]()
    for number in graph.needed([*(store.value for store in stores), *faults]):
        operation, kind, operands, detail = graph.nodes[number]
        parts = [made[each] for each in operands]
        made[number] = (
            EXPANDED[operation](*parts) if operation in EXPANDED else plain.add(operation, kind, *parts, detail=detail)
        )
    fault = plain.literal(False)
    for each in [*(made[each.number] for each in faults), *plain.faults]:
        fault = fault | each
    return _assembled(_Writer(plain).text([store._replace(value=made[store.value.number]) for store in stores], fault))


def _vector(kind: Kind, types: dict[str, str] = _SCALAR) -> str:
    return f"<{WIDTH} x {types[kind]}>"


def _scalar(value: float, kind: Kind) -> str:
    if kind != "float":
        return str(int(value))
    with np.errstate(over="ignore"):
        return "0x" + struct.pack(">d", float(np.float32(value))).hex()


def _splat(scalar: str, kind: str) -> str:
    return f"<{', '.join([f'{kind} {scalar}'] * WIDTH)}>"


class _Writer:
    """Writes LLVM's text. Past the last row, lanes repeat it."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.names = graph, dict[int, str]()
        self.head, self.setup, self.lines = dict[str, None](), dict[str, None](), list[str]()
        self.starts: dict[tuple[int, int, str], list[str]] = {}

    def line(self, text: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def array(self, argument: int) -> str:
        self.setup[
            f"%s{argument} = getelementptr ptr, ptr %arrays, i64 {argument}\n%a{argument} = load ptr, ptr %s{argument}"
        ] = None
        return f"%a{argument}"

    def addresses(self, place: Place, kind: Kind) -> list[str]:
        """Of the entry in each lane's row."""
        stored, key = _STORED[kind], (place.argument, place.width, kind)
        if key not in self.starts:
            rows = [f"%row{lane}" for lane in range(WIDTH)]
            if place.repeats > 1:
                rows = [self.line(f"udiv i64 {row}, {place.repeats}") for row in rows]
            offsets = [self.line(f"mul i64 {row}, {place.width}") for row in rows]
            self.starts[key] = [
                self.line(f"getelementptr {stored}, ptr {self.array(place.argument)}, i64 {at}") for at in offsets
            ]
        return [self.line(f"getelementptr {stored}, ptr {start}, i64 {place.offset}") for start in self.starts[key]]

    def address(self, place: Place) -> str:
        offset: object = place.offset * (WIDTH if place.layout == "sums" else 1)
        if place.layout == "columns":
            offset = self.line(f"add i64 %first, {self.line(f'mul i64 %padded, {offset}')}")
        return self.line(f"getelementptr float, ptr {self.array(place.argument)}, i64 {offset}")

    def joined(self, scalars: Sequence[str], kind: Kind) -> str:
        vector = "poison"
        for lane, scalar in enumerate(scalars):
            vector = self.line(f"insertelement {_vector(kind, _STORED)} {vector}, {_STORED[kind]} {scalar}, i32 {lane}")
        return self.line(f"icmp ne <{WIDTH} x i8> {vector}, zeroinitializer") if kind == "bool" else vector

    def lanes(self, vector: str, kind: Kind) -> list[str]:
        if kind == "bool":
            vector = self.line(f"zext {_vector(kind)} {vector} to <{WIDTH} x i8>")
        return [self.line(f"extractelement {_vector(kind, _STORED)} {vector}, i32 {lane}") for lane in range(WIDTH)]

    def gathered(self, addresses: Sequence[str], kind: Kind) -> str:
        return self.joined([self.line(f"load {_STORED[kind]}, ptr {each}") for each in addresses], kind)

    def intrinsic(self, name: str, result: str, operands: Sequence[str]) -> str:
        self.head[f"declare {result} @llvm.{name}({', '.join([_FLOATS] * len(operands))})"] = None
        return self.line(f"call {result} @llvm.{name}({', '.join(f'{_FLOATS} {each}' for each in operands)})")

    def load(self, place: Place, kind: Kind) -> str:
        if place.layout == "rows":
            return self.gathered(self.addresses(place, kind), kind)
        if place.layout == "shared":
            return self.joined([self.line(f"load float, ptr {self.address(place)}")] * WIDTH, kind)
        return self.line(f"load {_FLOATS}, ptr {self.address(place)}, align 4")

    def table(self, node: Node, index: str) -> str:
        stored, start = _STORED[node.kind], f"@table{len(self.head)}"
        if isinstance(node.detail, Place):
            start = self.address(node.detail)
        else:
            entries = ", ".join(f"{stored} {_scalar(each, node.kind)}" for each in node.detail)
            self.head[f"{start} = private constant [{len(node.detail)} x {stored}] [{entries}]"] = None
        return self.gathered(
            [self.line(f"getelementptr {stored}, ptr {start}, i64 {at}") for at in self.lanes(index, "int")], node.kind
        )

    def less_multiple(self, names: Sequence[str], unit: float | None) -> str:
        """In double precision, `a - b · unit`; or with no unit, `a - b · trunc(a / b)`."""
        wide = f"<{WIDTH} x double>"
        value, other = (self.line(f"fpext {_FLOATS} {name} to {wide}") for name in names)
        if unit is None:
            self.head[f"declare {wide} @llvm.trunc.v{WIDTH}f64({wide})"] = None
            ratio = self.line(f"fdiv {wide} {value}, {other}")
            factor = self.line(f"call {wide} @llvm.trunc.v{WIDTH}f64({wide} {ratio})")
        else:
            factor = _splat("0x" + struct.pack(">d", unit).hex(), "double")
        product = self.line(f"fmul {wide} {other}, {factor}")
        return self.line(f"fptrunc {wide} {self.line(f'fsub {wide} {value}, {product}')} to {_FLOATS}")

    def node(self, node: Node) -> str:
        operation, kind, detail = node.operation, node.kind, node.detail
        names, kinds = (
            [self.names[each] for each in node.operands],
            [self.graph.nodes[each].kind for each in node.operands],
        )
        if operation == "literal":
            return _splat(_scalar(detail, kind), _SCALAR[kind])
        if operation in ("load", "table"):
            return self.load(detail, kind) if operation == "load" else self.table(node, names[0])
        if operation == "select":
            return self.line(
                f"select {', '.join(f'{_vector(each)} {name}' for each, name in zip(kinds, names, strict=True))}"
            )
        if operation == "cast":
            if kinds[0] == "float":
                return self.intrinsic(f"fptosi.sat.v{WIDTH}i64.v{WIDTH}f32", _INTS, names)
            return self.line(f"{_CASTS[kinds[0], kind]} {_vector(kinds[0])} {names[0]} to {_vector(kind)}")
        if operation in _INTRINSICS:
            return self.intrinsic(f"{operation}.v{WIDTH}f32", _FLOATS, names)
        if operation in _LIBRARY:
            self.head[f"declare float @{operation}f({', '.join(['float'] * len(names))})"] = None
            rows = zip(*(self.lanes(name, "float") for name in names), strict=True)
            return self.joined(
                [self.line(f"call float @{operation}f({', '.join(f'float {each}' for each in row)})") for row in rows],
                kind,
            )
        if operation == "exp2":  # Of a whole number, by writing the exponent's bits.
            small = f"<{WIDTH} x i32>"
            whole = self.line(f"freeze {small} {self.line(f'fptosi {_FLOATS} {names[0]} to {small}')}")
            biased = self.line(f"add {small} {whole}, {_splat('127', 'i32')}")
            bits = self.line(f"shl {small} {biased}, {_splat('23', 'i32')}")
            return self.line(f"bitcast {small} {bits} to {_FLOATS}")
        if operation in ("less_multiple", "wide_remainder"):
            return self.less_multiple(names, detail)
        return self.line(f"{_INSTRUCTIONS[kinds[0]].get(operation, operation)} {_vector(kinds[0])} {', '.join(names)}")

    def store(self, store: Store) -> None:
        place, kind, name = store.place, store.value.kind, self.names[store.value.number]
        if place.layout == "rows":
            pairs = zip(self.lanes(name, kind), self.addresses(place, kind), strict=True)
            self.lines += [f"store {_STORED[kind]} {scalar}, ptr {address}" for scalar, address in pairs]
            return
        if store.adds:
            name = self.line(f"fadd {_FLOATS} {name}, {self.load(place, kind)}")
        self.lines.append(f"store {_FLOATS} {name}, ptr {self.address(place)}, align 4")

    def text(self, stores: Sequence[Store], fault: Value) -> str:
        for number in self.graph.needed([*(store.value for store in stores), fault]):
            self.names[number] = self.node(self.graph.nodes[number])
        for store in stores:
            self.store(store)
        rows = [
            f"%n{lane} = add i64 %first, {lane}\n%row{lane} = call i64 @llvm.smin.i64(i64 %n{lane}, i64 %last)"
            for lane in range(WIDTH)
        ]
        return "\n".join(
            [
                *self.head,
                "declare i64 @llvm.smin.i64(i64, i64)",
                "define i32 @loop(i64 %rows, ptr %arrays) {",
                "entry:",
                *self.setup,
                "%last = sub i64 %rows, 1",
                f"%over = or i64 %last, {WIDTH - 1}",
                "%padded = add i64 %over, 1",
                "br label %body",
                "body:",
                "%first = phi i64 [0, %entry], [%next, %body]",
                f"%faults = phi i{WIDTH} [0, %entry], [%found, %body]",
                *rows,
                *self.lines,
                f"%fresh = bitcast <{WIDTH} x i1> {self.names[fault.number]} to i{WIDTH}",
                f"%found = or i{WIDTH} %faults, %fresh",
                f"%next = add i64 %first, {WIDTH}",
                "%more = icmp slt i64 %next, %rows",
                "br i1 %more, label %body, label %done",
                "done:",
                f"%result = zext i{WIDTH} %found to i32",
                "ret i32 %result",
                "}",
            ]
        )


@cache
def _assembled(text: str) -> Loop:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**processor, opt=1, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, llvm.create_context()), machine)
    engine.finalize_object()
    address = engine.get_function_address("loop")
    return Loop(address, SIGNATURE(address), engine)
