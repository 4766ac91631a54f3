"""The files that a user's code reads and that its bundle does not carry.

The bundle has a note on each. The file is read where it is, and must be as it was when the run began.
"""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..config.credentials import is_credential_file
from ..errors import InputError
from .code import fingerprint

NOTES = "__left_behind__"


class LeftBehind(NamedTuple):
    """`place` is where the code looks for the file within its bundle, if it does not give an absolute path.

    A credential has no checksum: that would help to guess it, and it may be renewed without changing the game.
    """

    path: str
    place: str | None
    sha256: str | None

    @staticmethod
    def of(path: Path, place: str | None) -> "LeftBehind":
        return LeftBehind(str(path), place, None if is_credential_file(path) else _checksum(path))

    def as_file(self) -> dict[str, bytes]:
        return {f"{NOTES}/{fingerprint(self.path, self.place)}.json": json.dumps(self._asdict()).encode()}

    def refuse_if_changed(self) -> None:
        path = Path(self.path)
        if self.sha256 is not None and not (path.is_file() and _checksum(path) == self.sha256):
            raise InputError(
                f"{path} {'has changed' if path.is_file() else 'is missing'} since this run began. The run's game "
                "reads it, and the run folder has no copy. Put it back as it was, on every node, or train anew."
            )


def notes_in(files: Mapping[str, bytes]) -> list[LeftBehind]:
    return [LeftBehind(**json.loads(content)) for name, content in files.items() if name.startswith(f"{NOTES}/")]


def _checksum(path: Path) -> str:
    status = path.stat()
    return _checksum_of_version(path, status.st_size, status.st_ctime_ns)


@cache
def _checksum_of_version(path: Path, size: int, changed_at: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
