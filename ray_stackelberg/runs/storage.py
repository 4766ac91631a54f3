"""Where a run folder lives: a local or shared disk, or memory. Object stores are in `remote.py`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import filelock

from ..errors import InputError
from .files import LOCK, Folder, WritableFolder
from .remote import RemoteFolder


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
    return RemoteFolder.at(text)
