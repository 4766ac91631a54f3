"""Choosing what goes into a bundle: the user's code, and the data that it reads from its own folder.

A hidden file or a credential never does. It is left behind, as is data from elsewhere or over the size limit.
"""

import ast
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.credentials import is_credential_file
from ..errors import InputError
from ..rollouts.examples import is_same_play
from .bundles import CWD, MOST_UP, UP, Source
from .left_behind import LeftBehind

MAX_DATA_BYTES = 20_000_000
#: Libraries read these outside Python, where no audit hook sees it.
_READ_UNSEEN = (".parquet", ".feather", ".arrow", ".orc", ".h5", ".hdf5", ".nc", ".safetensors", ".sqlite", ".onnx")

#: Builds and runs what the code defines, and gives numbers that show how it behaves.
Exercise = Callable[[Source], list[float]]


@dataclass(frozen=True)
class _File:
    """`place` is its path within the bundle, and None where it is too far from the code to have one."""

    path: Path
    place: str | None


def bundle_of(
    name: str, source: Source, exercise: Exercise, params: Iterable[Any] = (), own_folder: Path | None = None
) -> dict[str, bytes]:
    """`own_folder` is where the code came from, if that is not where it is now."""
    if source.package is None:
        return {}
    packer = _Packer(source, exercise, own_folder)
    data = [packer.located(path, not os.path.isabs(given)) for path, given in source.opened.items()]
    strings = packer.strings(params)
    data += packer.needed([each for each in packer.named(strings) if each not in data], data)
    files, left = packer.packed(data)
    try:
        exercise(copy := Source.of(name, files | _as_files(left)))
    except InputError as error:
        raise InputError(
            f"{name} cannot be carried to workers: {error}\nKeep its data in its own folder, or open that by an "
            "absolute path on storage that every node sees."
        ) from None

    # A library reads its own settings once, as it is imported. So they are not among what the copy opened.
    assert copy.folder is not None
    outside = {path.resolve() for path in copy.opened if not path.resolve().is_relative_to(copy.folder)}
    seen = {path.resolve() for path in source.opened}
    left = [each for each in left if (path := Path(each.path)) in outside or path not in seen]
    outside |= {
        Path(each) for each in strings if os.path.isabs(each) and each.endswith(_READ_UNSEEN) and os.path.isfile(each)
    }
    left += [LeftBehind.of(path, None) for path in sorted(outside - {Path(each.path) for each in left})]
    for each in left:
        warnings.warn(
            f"{name} reads {each.path}, which is left behind, so every node and every later use of the run needs it "
            f"there. A run carries only data that is opened by a path from the code's own folder, up to "
            f"{MAX_DATA_BYTES // 10**6} MB, and no hidden file or credential.",
            stacklevel=1,
        )
    return files | _as_files(left)


def _as_files(notes: Iterable[LeftBehind]) -> dict[str, bytes]:
    return {name: content for note in notes for name, content in note.as_file().items()}


class _Packer:
    def __init__(self, source: Source, exercise: Exercise, own_folder: Path | None) -> None:
        assert source.package is not None
        self.exercise, self.expected = exercise, exercise(source)
        self.root, self.home, self.code = source.package.root, source.home or Path.cwd(), source.package.sources
        self.own_folders = [self.root, *([own_folder.resolve()] if own_folder else [])]

    def located(self, path: Path, from_home: bool) -> _File:
        parts = Path(os.path.relpath(path, self.home if from_home else self.root)).parts
        place = "/".join([CWD] * from_home + [UP if part == ".." else part for part in parts])
        return _File(path.resolve(), place if parts.count("..") <= MOST_UP else None)

    def strings(self, params: Iterable[Any]) -> list[str]:
        nodes = (node for code in self.code.values() for node in ast.walk(ast.parse(code)))
        values = [*(node.value for node in nodes if isinstance(node, ast.Constant)), *params]
        return sorted({each for each in values if isinstance(each, str) and "." in each[1:]})

    def named(self, strings: Iterable[str]) -> list[_File]:
        return [
            self.located(Path(os.path.abspath(folder / name)), from_home)
            for name in strings
            for folder, from_home in ((self.root, False), (self.home, True))
            if not os.path.isabs(name) and not name.endswith(".py") and os.path.isfile(folder / name)
        ]

    def needed(self, named: list[_File], opened: list[_File]) -> list[_File]:
        """Libraries such as pyarrow open files unseen. A file that the code names is read if it acts otherwise
        without it.
        """
        if not named or self._suffices(opened):
            return []
        for file in list(named):
            if self._suffices([*opened, *(each for each in named if each != file)]):
                named.remove(file)
        # Code that differs each time it is built shows nothing.
        return named if self._suffices([*opened, *named]) or not self._builds(opened) else []

    def _builds(self, data: list[_File]) -> list[list[float]]:
        """What the exercise gives with just this data; or nothing, if it fails."""
        files, left = self.packed(data)
        try:
            return [self.exercise(Source.of("", files | _as_files(left)))]
        except InputError:
            return []

    def _suffices(self, data: list[_File]) -> bool:
        return any(is_same_play(found, self.expected) for found in self._builds(data))

    def packed(self, data: list[_File]) -> tuple[dict[str, bytes], list[LeftBehind]]:
        files, left = dict[str, bytes](), list[LeftBehind]()
        for path, code in self.code.items():
            place = path.relative_to(self.root).as_posix()
            # The first file is the one that the user named.
            if files and is_credential_file(path):
                left.append(LeftBehind.of(path, place))
            else:
                files[place] = code
        carried: dict[Path, int] = {}
        for file in sorted(data, key=lambda each: (each.path.stat().st_size, each.path)):
            with_it = carried | {file.path: file.path.stat().st_size}
            if file.place and sum(with_it.values()) <= MAX_DATA_BYTES and self._may_carry(file):
                carried, files[file.place] = with_it, file.path.read_bytes()
            else:
                left.append(LeftBehind.of(file.path, file.place))
        return files, left

    def _may_carry(self, file: _File) -> bool:
        """A link counts as what it points to, and as its own name."""
        within = [file.path.relative_to(folder) for folder in self.own_folders if file.path.is_relative_to(folder)]
        is_hidden = any(part.startswith(".") for path in (*within[:1], Path(file.place or "")) for part in path.parts)
        return bool(within) and not is_hidden and not is_credential_file(file.path)
