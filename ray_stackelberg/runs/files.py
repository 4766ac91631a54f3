"""The protocol of a folder of files, wherever it lives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ..errors import RunError

LOCK = ".lock"
#: An object store cannot append. So a log there goes on in a new part once its last has this many bytes.
PART_BYTES = 8192


def part_name(log: str, offset: int) -> str:
    """Of the part that begins at this byte of the log."""
    return f"{log}.{offset:012d}.part" if offset else log


class Folder(ABC):
    """Files by relative path. `write` is atomic: a reader sees the old content or the new."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Folder": ...

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """The content, or None if there is no such file."""

    @abstractmethod
    def names(self, recursive: bool = False) -> list[str]:
        """The sorted entries, or with `recursive` the paths of all files beneath."""

    def read_log(self, name: str) -> bytes:
        """A file that is appended to, with the parts that a writer to an object store has not yet joined to it."""
        parts = [self.read(name) or b""]
        while len(parts[-1]) >= PART_BYTES:
            parts.append(self.read(part_name(name, sum(map(len, parts)))) or b"")
        return b"".join(parts)

    def tree(self) -> dict[str, bytes]:
        return {name: self.read(name) or b"" for name in self.names(recursive=True)}


class WritableFolder(Folder):
    @abstractmethod
    def __truediv__(self, name: str) -> "WritableFolder": ...

    @abstractmethod
    def write(self, name: str, content: bytes) -> None: ...

    @abstractmethod
    def remove(self, name: str) -> None: ...

    @abstractmethod
    def lock(self) -> AbstractContextManager[None]:
        """Be the only writer, or refuse."""

    @abstractmethod
    def is_locked(self) -> bool: ...

    @abstractmethod
    def append(self, name: str, content: bytes) -> None: ...

    def write_log(self, name: str, content: bytes) -> None:
        """In place of the whole log, parts and all."""
        self.write(name, content)
        for each in self.names():
            if each.startswith(f"{name}.") and each.endswith(".part"):
                self.remove(each)

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"Could not write {self / name}: {error.strerror or error}. Earlier checkpoints are intact. "
                "Free some disk space or mend the storage, then resume."
            ) from error
