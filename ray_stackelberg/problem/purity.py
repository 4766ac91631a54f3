"""Whether a game's methods are plain arithmetic, and so can be traced without their author's word.

The test reads bytecode and runs nothing. It errs toward "no": whatever it does not know is impure.
"""

import builtins
import dis
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise, repeat
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

from ..game import Game, Step
from ..spaces import Continuous, Discrete, MultiDiscrete

_HARMLESS_BUILTINS = {
    "abs", "all", "any", "bool", "dict", "enumerate", "float", "int", "isinstance", "len", "list", "map", "max",
    "min", "pow", "range", "reversed", "round", "slice", "sorted", "sum", "super", "tuple", "zip",
}  # fmt: skip
_HARMLESS = {id(each) for each in (Step, Discrete, Continuous, *(vars(builtins)[name] for name in _HARMLESS_BUILTINS))}
_WRITES = {"STORE_ATTR", "STORE_GLOBAL", "DELETE_ATTR", "DELETE_GLOBAL", "IMPORT_NAME"}
_PLAIN = (type(None), bool, int, float, str, np.number, torch.dtype, torch.device, Discrete, Continuous, MultiDiscrete)
#: Besides its ufuncs. They are harmless on constants, and a trace refuses them on a tensor.
_NUMPY = ("array", "asarray", "arange", "linspace", "eye", "zeros", "ones", "diag", "float32", "float64")
_HARMLESS |= {id(getattr(np, name)) for name in _NUMPY}
MAX_ENTRIES = 10_000


class Impure(Exception):
    """The code may have a side effect, or may read something that cannot be watched."""


class Sources:
    """Where `values_read` found its values. Looking there again is quick, and shows whether any may have changed."""

    def __init__(self) -> None:
        self.places: dict[int, tuple[Callable[..., Any], list[str]]] = {}
        self.changeable: list[Any] = []

    def note(self, scope: Mapping[str, Any], name: str) -> None:
        self.places.setdefault(id(scope), (scope.get, []))[1].append(name)

    def glance(self) -> tuple[list[Any], list[Any]]:
        """Objects, to be compared by identity, and the entries of arrays."""
        objects, entries = list[Any](), []
        for get, names in self.places.values():
            objects += map(get, names, repeat(Impure))
        for each in self.changeable:
            if isinstance(each, np.ndarray):
                entries.append(each.tolist())
            else:
                objects += (
                    [each.cell_contents] if isinstance(each, CellType) else [*each, *getattr(each, "values", tuple)()]
                )
        return objects, entries

    def are_as(self, before: tuple[list[Any], list[Any]]) -> bool:
        objects, entries = self.glance()
        return len(objects) == len(before[0]) and all(map(operator.is_, objects, before[0])) and entries == before[1]


def values_read(game: Game, methods: Iterable[str], sources: Sources | None = None) -> list[Any]:
    """Every value that these methods can read besides their arguments. A trace holds while it stays equal."""
    scopes = [vars(game), *map(vars, type(game).__mro__[:-1])]
    found: list[Any] = []
    sources = sources or Sources()
    names_seen: set[str] = set()
    functions_seen: set[FunctionType] = set()

    def read_attribute(name: str) -> None:
        """Any attribute may be one of `self`, or through `super()` of any base class."""
        if name not in names_seen:
            names_seen.add(name)
            for scope in scopes:
                sources.note(scope, name)
                if name in scope:
                    read(scope[name])

    def read_function(function: FunctionType) -> None:
        if function in functions_seen:
            return
        functions_seen.add(function)
        variables, attributes = _names(function.__code__)
        sources.changeable += function.__closure__ or ()
        for name, member in variables:
            sources.note(function.__globals__, name)
            value = function.__globals__.get(name, vars(builtins).get(name))
            if isinstance(value, ModuleType) and member in vars(value) and not _is_arithmetic(value):
                sources.note(vars(value), member)  # Of another module, such as numpy, only this is read.
                value = vars(value)[member]
            read(value)
        read([function.__defaults__, function.__kwdefaults__, [c.cell_contents for c in function.__closure__ or ()]])
        for name in attributes:
            read_attribute(name)

    def read(value: Any) -> None:
        if isinstance(value, torch.Tensor):  # A compiled program reads it anew at each call.
            found.append((id(value), value.data_ptr()))
            return
        if isinstance(value, np.ndarray | list | Mapping):
            sources.changeable.append(value)
        if isinstance(value, _PLAIN):
            found.append(value)
        elif isinstance(value, np.ndarray) and value.size <= MAX_ENTRIES:
            found.append(value.tolist())
        elif isinstance(value, tuple | list | Mapping):
            found.append(len(value))
            for part in value.items() if isinstance(value, Mapping) else value:
                read(part)
        elif id(value) in _HARMLESS or id(value) in map(id, type(game).__mro__) or _is_arithmetic(value):
            found.append(id(value))
        elif isinstance(value, FunctionType):
            read_function(value)
        elif isinstance(value, property | staticmethod | classmethod):
            read(value.fget if isinstance(value, property) else value.__func__)
        else:
            raise Impure(f"it uses {getattr(value, '__name__', None) or 'a ' + type(value).__name__}")

    for method in (*methods, "__getattr__", "__getattribute__"):
        read_attribute(method)
    return found


def _is_arithmetic(value: Any) -> bool:
    """torch and math, and their functions and classes; not instances, which may hold state."""
    if isinstance(value, np.ufunc):
        return True
    if isinstance(value, ModuleType):
        home = value.__name__
    else:
        home = getattr(value, "__module__", "") if hasattr(value, "__name__") else ""
    return str(home).partition(".")[0] in ("torch", "math")


@cache
def _names(code: CodeType) -> tuple[tuple[tuple[str, str], ...], tuple[str, ...]]:
    """The global variables that the code loads, each with the member that it takes, if any; and the attributes."""
    instructions = [each for part in _nested(code) for each in dis.get_instructions(part)]
    for each in instructions:
        if each.opname in _WRITES or (each.opname == "STORE_DEREF" and each.argval in code.co_freevars):
            raise Impure(f"{code.co_name} sets {each.argval}")
    variables = {
        (each.argval, after.argval if after.opname.endswith(("_ATTR", "_METHOD")) else "")
        for each, after in pairwise(instructions)
        if each.opname == "LOAD_GLOBAL"
    }
    attributes = {each.argval for each in instructions if each.opname.endswith(("_ATTR", "_METHOD"))}
    return tuple(sorted(variables)), tuple(sorted(attributes))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


class Purity:
    """Whether a trace of a game's methods still stands for them. A callback may change the game at any time.

    A class that sets `traceable = True` is taken at its word. A subclass is not, since it may add state of its own.
    """

    def __init__(self, game: Game, methods: Sequence[str]) -> None:
        self.game, self.methods = game, methods
        self.is_declared = bool(vars(type(game)).get("traceable"))
        self.sources: Sources | None = None
        owners = [game, *(kind for kind in type(game).__mro__ if kind is not Game)]
        is_forbidden = not self.is_declared and any(vars(owner).get("traceable") is False for owner in owners)
        #: Once there is one, it stays.
        self.obstacle = "it sets `traceable = False`" if is_forbidden else None

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("game", "methods", "is_declared", "obstacle")} | {"sources": None}

    def holds(self) -> bool:
        if self.obstacle or self.is_declared:
            return not self.obstacle
        try:
            if self.sources is None:
                self.values = values_read(self.game, self.methods, sources := Sources())
                self.sources, self.seen = sources, sources.glance()
            elif not self.sources.are_as(self.seen) and values_read(self.game, self.methods) != self.values:
                self.obstacle = "a value that it reads has changed"
        except Impure as error:
            self.obstacle = (
                f"{error}. If that has no side effect and never changes, set `traceable = True` on the class"
            )
        return not self.obstacle
