"""A user's code with its data, as carried to workers and into run folders. `packing.py` chooses the files.

Paths in a bundle are from the code's folder. `__up__/` stands for `../`, and what lies under `__cwd__/` was opened
by a path from the current folder.
"""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from ..rollouts.chance import seeded
from .code import Package, fingerprint, import_installed, is_installed, root_of
from .left_behind import NOTES, notes_in
from .precision import default_dtype

#: File contents by path.
Files = Mapping[str, bytes]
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
        if event in ("open", "sqlite3.connect") and _listeners and isinstance(arguments[0], str | bytes | os.PathLike):
            name, is_written = os.fsdecode(arguments[0]), event == "open" and arguments[2] & os.O_WRONLY
            if not is_written and not name.endswith((".py", ".pyc", ".so", ".nbi", ".nbc")):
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


def _unpack(files: Files) -> Source:
    notes = notes_in(files)
    for note in notes:
        note.refuse_if_changed()
    key = fingerprint(sorted((name, hash(content)) for name, content in files.items()))
    if key not in _unpacked:
        folder = Path(tempfile.mkdtemp(prefix="ray-stackelberg-game-")).resolve()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        root, home = (folder.joinpath(name, *"_" * MOST_UP) for name in ("code", "current"))
        links = {note.place: Path(note.path) for note in notes if note.place}
        everything: dict[str, Path | bytes] = {**links, **files}
        places = {name: content for name, content in everything.items() if not name.startswith(NOTES)}
        for name, content in places.items():
            parts = [".." if part == UP else part for part in name.split("/")]
            path = Path(os.path.normpath(home.joinpath(*parts[1:]) if parts[0] == CWD else root.joinpath(*parts)))
            if path.parent.resolve().is_relative_to(folder):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)  # Two names may be of one place, and nothing is written through a link.
                path.symlink_to(content) if isinstance(content, Path) else path.write_bytes(content)
        moves = any(name.startswith(f"{CWD}/") for name in places)
        home.mkdir(parents=True, exist_ok=True)
        _unpacked[key] = Source(Package(root, first=True), home if moves else None, folder)
    return _unpacked[key]
