"""A run folder in an object store, where putting an object is already atomic."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from ..errors import InputError, RunError
from . import outbox
from .files import LOCK, PART_BYTES, WritableFolder, part_name
from .outbox import Answer, Outbox, patiently, read_lease
from .stores import Refused, Store, Unavailable, store_at

#: How long a store that has never answered gets, since its address may be wrong.
FIRST_PATIENCE_SECONDS = 15


@dataclass
class _Connection:
    """What a folder shares with those inside it. It has an `outbox` while it is locked."""

    store: Store
    scheme: str
    query: str
    outbox: Outbox | None = None
    has_answered: bool = False
    #: For each log that was appended to, by its folder's path and its name: where its last part begins.
    last_parts: dict[tuple[str, str], int] = field(default_factory=dict)


@dataclass(frozen=True)
class RemoteFolder(WritableFolder):
    connection: _Connection
    path: str

    @staticmethod
    def at(address: str) -> "RemoteFolder":
        store, path = store_at(address)
        return RemoteFolder(
            _Connection(store, address.partition("://")[0], "".join(address.partition("?")[1:])), path.rstrip("/")
        )

    def __str__(self) -> str:
        return f"{self.connection.scheme}://{self.path}{self.connection.query}"

    def __truediv__(self, name: str) -> "RemoteFolder":
        return replace(self, path=f"{self.path}/{name}")

    def _ask(self, request: Callable[[], Answer]) -> Answer:
        known = self.connection.has_answered
        try:
            answer = patiently(request, outbox.PATIENCE_SECONDS if known else FIRST_PATIENCE_SECONDS)
        except (Refused, Unavailable) as error:
            raise (RunError if known else InputError)(f"The store of {self} cannot be used: {error}") from None
        self.connection.has_answered = True
        return answer

    def read(self, name: str) -> bytes | None:
        key, box = f"{self.path}/{name}", self.connection.outbox
        if box is not None:
            if not box.holds(key):
                return None
            if (content := box.kept.get(key, box.pending.get(key))) is not None:
                return content
        return self._ask(partial(self.connection.store.get, key))

    def names(self, recursive: bool = False) -> list[str]:
        if (box := self.connection.outbox) is None:
            keys = self._ask(partial(self.connection.store.keys, self.path, recursive))
            return sorted(key.removeprefix(f"{self.path}/") for key in keys)
        names = sorted(box.entries.get(self.path, ()))
        if not recursive:
            return names
        folders = [name for name in names if f"{self.path}/{name}" in box.entries]
        beneath = [f"{name}/{path}" for name in folders for path in (self / name).names(recursive=True)]
        return sorted({*names, *beneath} - set(folders))

    def write(self, name: str, content: bytes | None) -> None:
        key, store, box = f"{self.path}/{name}", self.connection.store, self.connection.outbox
        if box is None:
            self._ask(partial(store.delete, key) if content is None else partial(store.put, key, content))
        else:
            self._raise_failure(box)
            box.write(key, content)

    def append(self, name: str, content: bytes) -> None:
        """Only the log's last part is sent again, so the bytes sent grow in proportion to the log."""
        offset = self.connection.last_parts.get((self.path, name), 0)
        while len(part := self.read(part_name(name, offset)) or b"") >= PART_BYTES:
            offset += len(part)
        self.connection.last_parts[self.path, name] = offset
        self.write(part_name(name, offset), part + content)

    def write_log(self, name: str, content: bytes) -> None:
        self.connection.last_parts.pop((self.path, name), None)
        super().write_log(name, content)

    def _join_logs(self) -> None:
        for (path, name), offset in list(self.connection.last_parts.items()):
            if offset:
                folder = replace(self, path=path)
                folder.write_log(name, folder.read_log(name))

    def remove(self, name: str) -> None:
        self.write(name, None)

    def _raise_failure(self, box: Outbox) -> None:
        if box.failure is not None:
            raise RunError(f"Could not write to {self}: {box.failure} Earlier checkpoints are intact.")

    def is_locked(self) -> bool:
        return self._ask(partial(read_lease, self.connection.store, f"{self.path}/{LOCK}"))["until"] > time.time()

    @contextmanager
    def lock(self) -> Iterator[None]:
        """A lease that a thread renews, so that a killed writer's lapses by itself."""
        box = Outbox(self.connection.store, self.path, f"{self.path}/{LOCK}")
        try:
            opened = self._ask(box.open)
        except RunError as error:
            raise InputError(str(error)) from None
        if not opened:
            raise InputError(
                f"Another process is writing {self}. If it was killed, try again in {outbox.LEASE_SECONDS} seconds."
            )
        self.connection.outbox = box
        try:
            yield
        finally:
            with suppress(RunError):  # The parts read as the same log.
                self._join_logs()
            self.connection.outbox = None
            box.close()
        self._raise_failure(box)
