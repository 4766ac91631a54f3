"""The one writer of a folder in an object store: its lease, and the writes that wait for the store.

Training never waits for a request. A thread sends what was written, newest content only, and tries again through
an outage. Files are put before any is deleted, so the store always holds a sound checkpoint.
"""

import json
import logging
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from .stores import Refused, Store, Unavailable

LEASE_SECONDS = 30
#: How long an outage may last, and the longest wait between two tries.
PATIENCE_SECONDS, LONGEST_WAIT = 900, 10
log = logging.getLogger(__name__)
Answer = TypeVar("Answer")


def patiently(request: Callable[[], Answer], seconds: float) -> Answer:
    deadline, wait = time.monotonic() + seconds, 0.25
    while True:
        try:
            return request()
        except Unavailable as error:
            if time.monotonic() + wait > deadline:
                raise Unavailable(f"{error}, for {seconds:g} seconds. Check the address and the network.") from error
            if wait == 4:
                log.warning("The store is unavailable (%s). Trying again for up to %g seconds.", error, seconds)
        time.sleep(wait)
        wait = min(2 * wait, LONGEST_WAIT)


def read_lease(store: Store, key: str) -> dict[str, Any]:
    return json.loads(store.get(key) or b'{"until": 0}')


class Outbox:
    def __init__(self, store: Store, root: str, lease: str) -> None:
        self.store, self.root, self.lease = store, root, lease
        self.owner, self.renewed = f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}", 0.0
        #: Content by key, in the order of writing; None deletes.
        self.pending: dict[str, bytes | None] = {}
        #: What is in each folder, and the files that will be read again. Nobody else writes, so neither goes stale.
        self.entries: dict[str, set[str]] = {}
        self.kept: dict[str, bytes] = {}
        self.failure: Exception | None = None
        self.changed, self.closing = threading.Condition(), False
        self.thread = threading.Thread(target=self._deliver, daemon=True)

    def open(self) -> bool:
        """Take the lease, if it is free."""
        if read_lease(self.store, self.lease)["until"] > time.time() and not self._is_ours():
            return False
        self._renew()
        time.sleep(1)  # Of two that start together, the later write stands.
        if not self._is_ours():
            return False
        for key in self.store.keys(self.root, recursive=True):
            self._enter(key)
        self.thread.start()
        return True

    def close(self) -> None:
        """Wait until all is stored, and give up the lease."""
        with self.changed:
            self.closing = True
            self.changed.notify()
        self.thread.join()
        if self.failure is None:
            with suppress(Unavailable, Refused):  # It lapses by itself.
                self._confirm()
                self.store.delete(self.lease)

    def _enter(self, key: str) -> None:
        while key != self.root:
            key, _, name = key.rpartition("/")
            self.entries.setdefault(key, set()).add(name)

    def holds(self, key: str) -> bool:
        folder, _, name = key.rpartition("/")
        return name in self.entries.get(folder, ())

    def write(self, key: str, content: bytes | None) -> None:
        folder, _, name = key.rpartition("/")
        if content is None:
            self.entries.get(folder, set()).discard(name)
            self.kept.pop(key, None)
        else:
            self._enter(key)
            if not name.endswith(".safetensors"):
                self.kept[key] = content
        with self.changed:
            self.pending.pop(key, None)
            self.pending[key] = content
            self.changed.notify()

    def _is_ours(self) -> bool:
        return read_lease(self.store, self.lease).get("owner") == self.owner

    def _renew(self) -> None:
        now = time.time()
        self.store.put(self.lease, json.dumps({"owner": self.owner, "until": now + LEASE_SECONDS}).encode())
        self.renewed = now

    def _confirm(self) -> None:
        """Before each request. By the wall clock, which also runs while this process is suspended."""
        if time.time() > self.renewed + LEASE_SECONDS / 3:
            if not self._is_ours():
                raise Refused("its lease lapsed and another process took it over, so this one stops writing.")
            self._renew()

    def _send_one(self) -> None:
        self._confirm()
        with self.changed:
            if not self.pending:
                return
            key = next((key for key, content in self.pending.items() if content is not None), next(iter(self.pending)))
            content = self.pending[key]
        self.store.delete(key) if content is None else self.store.put(key, content)
        with self.changed:
            if self.pending.get(key) is content:
                del self.pending[key]

    def _deliver(self) -> None:
        try:
            while True:
                with self.changed:
                    self.changed.wait_for(lambda: self.pending or self.closing, LEASE_SECONDS / 10)
                    if self.closing and not self.pending:
                        return
                patiently(self._send_one, PATIENCE_SECONDS)
        except Exception as error:
            self.failure = error
