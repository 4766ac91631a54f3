"""Where a run folder lives: a local or shared disk, or memory. Object stores are in `remote.py`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import filelock

from ..errors import InputError, RunError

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


class LocalFolder(WritableFolder):
    """It stays where it is if the working folder changes, but is shown as the user named it."""

    def __init__(self, shown: Path, path: Path | None = None) -> None:
        self.shown, self.path = shown, path or shown.absolute()

    def __str__(self) -> str:
        return str(self.shown)

    def __truediv__(self, name: str) -> "LocalFolder":
        return LocalFolder(self.shown / name, self.path / name)

    def read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, recursive: bool = False) -> list[str]:
        paths = (path for path in self.path.rglob("*") if path.is_file()) if recursive else self.path.glob("*")
        return sorted(path.relative_to(self.path).as_posix() for path in paths)

    def write(self, name: str, content: bytes) -> None:
        target = self.path / name
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
        with self._writing(name):
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)

    def append(self, name: str, content: bytes) -> None:
        with self._writing(name), (self.path / name).open("ab") as file:
            file.write(content)

    def remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """The operating system's lock, which ends with its process however that ends."""
        lock = filelock.FileLock(self.path / LOCK)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0.5)  # `is_locked` elsewhere holds it for an instant.
        except filelock.Timeout:
            raise InputError(f"Another process is writing {self}. Wait for it to end, or stop it.") from None
        except OSError as error:
            raise InputError(f"{self} cannot be written: {error.strerror}. Choose another folder.") from None
        try:
            yield
        finally:
            lock.release()

    def is_locked(self) -> bool:
        try:
            if (self.path / LOCK).exists():
                with filelock.FileLock(self.path / LOCK, timeout=0):
                    pass
        except OSError as error:
            return isinstance(error, filelock.Timeout)
        return False


class MemoryFolder(Folder):
    """Files that travel inside a message to a worker."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        self.files = dict(files or {})

    def __repr__(self) -> str:
        return f"<{len(self.files)} files>"

    def __truediv__(self, name: str) -> "MemoryFolder":
        inside = f"{name}/"
        return MemoryFolder({path[len(inside) :]: data for path, data in self.files.items() if path.startswith(inside)})

    def read(self, name: str) -> bytes | None:
        return self.files.get(name)

    def names(self, recursive: bool = False) -> list[str]:
        return sorted(self.files if recursive else {path.split("/")[0] for path in self.files})


def folder_at(location: str | os.PathLike[str]) -> WritableFolder:
    text = os.fspath(location)
    scheme, remote, rest = text.partition("://")
    if not remote or scheme == "file":
        return LocalFolder(Path(rest or text).expanduser())
    from .remote import RemoteFolder

    return RemoteFolder.at(text)
