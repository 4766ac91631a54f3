"""A user's code with the data files that it opens, as carried to workers and into run folders.

Paths in a bundle are from the code's folder. `__up__/` stands for `../`, and what lies under `__cwd__/` was opened
by a path from the current folder.
"""

import ast
import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from ..rollouts.chance import seeded
from .code import Package, fingerprint, import_installed, is_installed, root_of
from .precision import default_dtype

#: File contents by path.
Files = Mapping[str, bytes]
MAX_DATA_BYTES = 20_000_000
UP, CWD, MOST_UP = "__up__", "__cwd__", 2
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", str(Path(__file__).parents[1]) + "/")
_listeners: list[dict[Path, str]] = []
_originals: dict[Path, "Source"] = {}
_unpacked: dict[str, "Source"] = {}
#: The default dtype that each module set when it was imported, which happens only once.
_dtypes: dict[str, torch.dtype] = {}


@cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _listeners and isinstance(arguments[0], str | bytes | os.PathLike):
            name = os.fsdecode(arguments[0])
            if not arguments[2] & os.O_WRONLY and not name.endswith((".py", ".pyc", ".so", ".nbi", ".nbc")):
                for opened in _listeners:
                    opened[Path(os.path.abspath(name))] = name

    sys.addaudithook(hear)


@contextmanager
def files_opened() -> Iterator[dict[Path, str]]:
    """The data files that Python opens for reading meanwhile, each with the name that it was opened by."""
    _listen()
    _listeners.append(opened := dict[Path, str]())
    try:
        yield opened
    finally:
        _listeners[:] = [each for each in _listeners if each is not opened]
        for path in [
            path for path in opened if is_installed(path) or str(path).startswith(_SYSTEM) or not path.is_file()
        ]:
            del opened[path]


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    before = tempfile.gettempdir()
    with suppress(FileNotFoundError):
        before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before if os.path.isdir(before) else tempfile.gettempdir())


class Source:
    """Where a user's code is imported from: its own place, an unpacked bundle, or with no package an installation."""

    def __init__(self, package: Package | None, home: Path | None = None, folder: Path | None = None) -> None:
        #: `home` is the current folder that the code expects, and `folder` holds all of a bundle.
        self.package, self.home, self.folder = package, home, folder
        self.opened: dict[Path, str] = {}
        #: torch's default within the code, which may set its own.
        self.dtype = torch.float32

    @staticmethod
    def of(location: str, files: Files | None = None) -> "Source":
        if files:
            return _unpack(files)
        if (root := root_of(location)) is None:
            return Source(None)
        known = _originals.get(root)
        if known is None or known.package is None or not known.package.is_current() or known._data_changed():
            known = _originals[root] = Source(Package(root, first=False))
        return known

    def _data_changed(self) -> bool:
        """Data that was read at import would be stale, so any data file means importing anew."""
        return bool(self.opened)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around the user's code as it is imported and built: in its folder, with the global generators seeded, so
        that every process builds the same thing.
        """
        folder = working_in(self.home) if self.home else nullcontext()
        with files_opened() as opened, folder, seeded(None, "build"), default_dtype(self.dtype):
            yield
            self.dtype = torch.get_default_dtype()
        self.opened.update(opened)

    def load(self, location: str) -> ModuleType:
        self.dtype = torch.float32
        with self.running():
            module = import_installed(location) if self.package is None else self.package.load(location)
        self.dtype = _dtypes.setdefault(module.__name__, self.dtype)
        return module

    def left_behind(self) -> list[Path]:
        """What an unpacked bundle's code has opened outside it."""
        return sorted(path for path in self.opened if self.folder is not None and not path.is_relative_to(self.folder))

    def bundle(self, named: Iterable[Any] = ()) -> tuple[dict[str, bytes], list[Path]]:
        """The code imported and the data opened so far, and the files that did not fit.

        Libraries such as pyarrow open files unseen, so any that a string in the code, or in `named`, names count too.
        """
        if self.package is None:
            return {}, []
        root, home = self.package.root, self.home or Path.cwd()
        files = {path.relative_to(root).as_posix(): source for path, source in self.package.sources.items()}
        wanted = {(path, not os.path.isabs(name)) for path, name in self.opened.items()}
        strings = [
            node.value
            for source in files.values()
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Constant)
        ]
        for name in (
            each for each in (*strings, *named) if isinstance(each, str) and "." in each[1:] and not os.path.isabs(each)
        ):
            for folder, relative in ((root, False), (home, True)):
                if os.path.isfile(folder / name) and not name.endswith(".py"):
                    wanted.add((Path(os.path.abspath(folder / name)), relative))
        room, too_large, counted = MAX_DATA_BYTES, [], set()
        for path, relative in sorted(wanted, key=lambda each: (each[0].stat().st_size, each)):
            parts = Path(os.path.relpath(path, home if relative else root)).parts
            if path not in counted and path.stat().st_size > room:
                too_large.append(path)
            elif parts.count("..") <= MOST_UP:
                room -= path.stat().st_size * (path not in counted)
                counted.add(path)
                files["/".join([CWD] * relative + [UP if part == ".." else part for part in parts])] = path.read_bytes()
        return files, sorted(set(too_large))


def _unpack(files: Files) -> Source:
    key = fingerprint(sorted((name, hash(content)) for name, content in files.items()))
    if key not in _unpacked:
        folder = Path(tempfile.mkdtemp(prefix="ray-stackelberg-game-")).resolve()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        root, home = (folder.joinpath(name, *"_" * MOST_UP) for name in ("code", "current"))
        for name, content in files.items():
            parts = [".." if part == UP else part for part in name.split("/")]
            path = Path(os.path.normpath(home.joinpath(*parts[1:]) if parts[0] == CWD else root.joinpath(*parts)))
            if path.is_relative_to(folder):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        moves = any(name.startswith(f"{CWD}/") for name in files)
        home.mkdir(parents=True, exist_ok=True)
        _unpacked[key] = Source(Package(root, first=True), home if moves else None, folder)
    return _unpacked[key]
