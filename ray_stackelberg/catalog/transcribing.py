"""Writing out as a file what was defined in a notebook, a script or a function, with all that it refers to.

A run folder holds code and no pickles, and such a class has no file that could be imported.
"""

import ast
import dataclasses
import inspect
import linecache
import math
import os
import sys
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from ..config.credentials import concealed, credentials_in_environment, is_credential
from ..errors import InputError
from .code import is_users

_MOVE = "Move it to a file, and name it 'path/to/file.py:Class'."
_ENVIRONMENT = "__import__('os').environ"
#: A mapping that shares so many entries with the environment is a copy of it.
FEWEST_INHERITED = 3


def is_importable(value: Any) -> bool:
    """Whether importing its module would give this very class or function, and run nothing else."""
    module = sys.modules.get(value.__module__)
    named = value.__module__ not in ("__main__", "__mp_main__") and getattr(module, "__file__", None)
    return bool(named) and getattr(module, value.__qualname__, None) is value


def _functions_of(value: Any) -> list[FunctionType]:
    members = vars(value).values() if isinstance(value, type) else [value]
    found = (
        inspect.unwrap(getattr(each, "__func__", getattr(each, "fget", each)))
        for each in members
        if not isinstance(each, type)
    )
    return [each for each in found if isinstance(each, FunctionType) and each.__module__ == value.__module__]


def _definitions(value: Any) -> Iterator[str]:
    """Source that may define it, the likeliest first. `inspect` cannot find a class in a notebook's cells."""
    places = [(each.__code__.co_filename, each.__code__.co_firstlineno) for each in _functions_of(value)]
    own = getattr(sys.modules.get(value.__module__), "__file__", None)
    cells = (
        [own] if own else [name for name in reversed(linecache.cache) if "ipykernel" in name or name.startswith("<")]
    )
    for file, line in [*places, *((name, None) for name in cells)]:
        lines = linecache.getlines(file)
        with suppress(SyntaxError):
            # A cell may hold IPython's own commands.
            tree = ast.parse("".join("\n" if each.startswith(("%", "!")) else each for each in lines))
            for node in reversed(list(ast.walk(tree))):
                if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == value.__name__:
                    first = min(each.lineno for each in (node, *node.decorator_list))
                    if line is None or first <= line <= (node.end_lineno or line):
                        yield textwrap.dedent("".join(lines[first - 1 : node.end_lineno]))


def _lambda_of(function: FunctionType) -> ast.Lambda | None:
    """Its definition, if it is the only lambda that begins on its line."""
    code = function.__code__
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    except SyntaxError:
        return None
    found = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno]
    return found[0] if len(found) == 1 else None


def _scope_of(value: Any) -> dict[str, Any]:
    scope = {base.__name__: base for base in getattr(value, "__bases__", ())}
    scope.update(vars(sys.modules[value.__module__]) if value.__module__ in sys.modules else {})
    for function in _functions_of(value):
        scope.update(function.__globals__)
    for function in _functions_of(value):
        with suppress(ValueError):
            scope.update(inspect.getclosurevars(function).nonlocals)
    return scope


class Transcript:
    """`text()` is a module with every name that was added. `modules` are the user's own files that it imports."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.names: set[str] = set()
        self.modules: list[Path] = []

    def text(self) -> str:
        return "\n".join(self.parts) + "\n"

    def add(self, name: str, value: Any) -> None:
        if name in self.names:
            return
        self.names.add(name)
        if isinstance(value, ModuleType):
            self._import(value, f"import {value.__name__} as {name}")
        elif not (isinstance(value, type) or inspect.isroutine(value) or getattr(value, "__module__", "") == "typing"):
            self.parts.append(f"{name} = {self.expression(value, name)}")
        elif (home := _home_of(value)) is not None:
            self._import(home, f"from {home.__name__} import {value.__name__} as {name}")
        else:
            self._define(name, value)

    def _import(self, module: ModuleType, line: str) -> None:
        self.parts.append(line)
        if is_users(top := sys.modules[module.__name__.partition(".")[0]]):
            file = Path(str(top.__file__))
            self.modules.append(file.parent if file.name == "__init__.py" else file)

    def _define(self, name: str, value: Any) -> None:
        source = next(_definitions(value), None)
        if source is None:
            raise InputError(f"The source of `{name}` cannot be found, so it cannot be carried to workers. {_MOVE}")
        self.names.add(value.__name__)
        self._add_names_in(ast.parse(source), _scope_of(value))
        self.parts += ["", source, *([f"{name} = {value.__name__}"] if name != value.__name__ else [])]

    def _add_names_in(self, tree: ast.AST, scope: Mapping[str, Any]) -> None:
        own = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        own |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load) and node.id in scope:
                try:
                    self.add(node.id, scope[node.id])
                except InputError:
                    if node.id not in own:  # Else it is a local name that a global happens to share.
                        raise

    def expression(self, value: Any, name: str) -> str:
        def each(parts: Any) -> str:
            return "".join(f"{self.expression(part, name)}, " for part in parts)

        if isinstance(value, float) and not math.isfinite(value):
            return f"float('{value}')"
        if type(value) in (str, bytes):
            return _text_expression(value, name)
        if value is None or type(value) in (bool, int, float, range):
            return repr(value)
        if type(value) in (list, tuple, set):
            return f"{type(value).__name__}([{each(value)}])"
        if value is os.environ or value is os.environb:
            return _ENVIRONMENT + "b" * (value is os.environb)
        if isinstance(value, Mapping):
            # The environment, or a copy of it, is read again wherever the code runs.
            inherited = {
                key for key, text in os.environ.items() if isinstance(value.get(key), str) and value[key] == text
            }
            is_environment = len(inherited) >= FEWEST_INHERITED
            items = "".join(
                f"{self.expression(key, name)}: {self.expression(part, f'{name}.{key}')}, "
                for key, part in value.items()
                if not (is_environment and key in inherited)
            )
            return f"{{**{_ENVIRONMENT}, {items}}}" if is_environment else f"{{{items}}}"
        if isinstance(value, Tensor):
            self.add("torch", sys.modules["torch"])
            return f"torch.tensor({self.expression(value.tolist(), name)}, dtype={value.dtype})"
        if isinstance(value, np.ndarray | np.generic):
            return f"__import__('numpy').array({self.expression(value.tolist(), name)}, '{value.dtype}')[()]"
        if isinstance(value, PurePath):
            return f"__import__('pathlib').Path({str(value)!r})"
        if isinstance(value, type | FunctionType) and value.__name__.isidentifier():
            self.add(value.__name__, value)
            return value.__name__
        if isinstance(value, FunctionType) and (tree := _lambda_of(value)) is not None:
            self._add_names_in(tree, _scope_of(value))
            return f"({ast.unparse(tree)})"
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
            return f"{self.expression(type(value), name)}(**{self.expression(fields, name)})"
        raise InputError(
            f"`{name}` holds a {type(value).__name__}, which cannot be written out for the workers. {_MOVE}"
        )


def _text_expression(value: str | bytes, name: str) -> str:
    text, known = os.fsdecode(value), credentials_in_environment()
    if value in known:
        return f"{_ENVIRONMENT}.get({known[text]!r})"
    if is_credential(name, text, is_of_game=True) or concealed(text) != text or any(each in text for each in known):
        raise InputError(
            f"`{name}` holds a credential, which would be written into the run folder with the code that uses it. "
            "Read it from os.environ inside that code."
        )
    return repr(value)


def _home_of(value: Any) -> ModuleType | None:
    """The module from which it can be imported by its own name."""
    name = getattr(value, "__module__", None) or ""
    if name in ("__main__", "__mp_main__"):
        return None
    homes = (sys.modules.get(each) for each in (name.partition(".")[0], name))
    return next((home for home in homes if getattr(home, getattr(value, "__name__", ""), None) is value), None)
