"""Writing a run folder. Only the process that holds its lock does."""

import platform
import socket
import struct
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

from . import checkpoints
from .config import Config
from .folder import FORMAT_VERSION, MANIFEST, METRICS, SUMMARY, Run, encode_json, finite, read_metrics
from .loading import ASSETS
from .storage import MemoryFolder, WritableFolder


@cache
def versions() -> dict[str, str]:
    packages = ("ray-stackelberg", "ray", "torch", "numpy", "numba")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def start_folder(folder: WritableFolder, config: Config, assets: MemoryFolder, command: str, **more: Any) -> None:
    """The manifest comes last: a folder that has one is complete enough to resume."""
    for path, content in assets.files.items():
        folder.write(f"{ASSETS}/{path}", content)
    manifest = {
        "format_version": FORMAT_VERSION,
        "kind": "run" if config.sweep is None else "sweep",
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": command,
        "versions": versions(),
        "seed": config.seed,
        "config": config.model_dump(),
        **more,
    }
    folder.write(MANIFEST, encode_json(manifest))


def rewrite_config(folder: WritableFolder, config: Config) -> None:
    manifest = Run(folder).manifest
    if manifest["config"] != config.model_dump():
        folder.write(MANIFEST, encode_json({**manifest, "config": config.model_dump()}))


class RunWriter:
    """One run's metrics, checkpoints and summary. Opening it returns the folder to its newest checkpoint."""

    def __init__(self, folder: WritableFolder, config: Config) -> None:
        self.folder, self.config = folder, config
        self.state: bytes | None = None
        self.rewind()
        rows = [row for row in read_metrics(folder) if row["outer_iterations"] <= self.iterations]
        if folder.read(METRICS) is not None:
            folder.write(METRICS, b"".join(encode_json(row, None) for row in rows))
        self.latest: dict[str, Any] = rows[-1] if rows else {}
        self._events = f"events.out.tfevents.{int(time.time())}.{socket.gethostname()}"

    def advance(self, iterations: int, moves: int, state: bytes) -> None:
        self.iterations, self.moves, self.state = iterations, moves, state

    def rewind(self) -> None:
        """Return to the newest checkpoint. `state` may later run ahead of the one that is `saved`."""
        checkpoint = checkpoints.newest_checkpoint(self.folder)
        self.iterations, self.moves = (checkpoint.outer_iterations, checkpoint.moves) if checkpoint else (0, 0)
        self.state = checkpoint.encode() if checkpoint else None
        self.saved = self.iterations if checkpoint else -1

    def record(self, metrics: Mapping[str, float]) -> None:
        row = {"outer_iterations": self.iterations, "moves": self.moves, **metrics}
        if self.latest.get("outer_iterations") != self.iterations:
            self.folder.append(METRICS, encode_json(row, None))
            self.folder.append(self._events, _tensorboard_record(self.iterations, row))
            self.latest = finite(row)

    def save(self, status: str, **more: Any) -> dict[str, Any]:
        """Checkpoint the newest state, then write and return the summary."""
        if self.state is not None and self.saved != self.iterations:
            checkpoints.save_checkpoint(self.folder, self.iterations, self.state, self.config.checkpoint.keep)
            self.saved = self.iterations
        summary = {
            "status": status,
            "outer_iterations": self.iterations,
            "moves": self.moves,
            "score": None if status in ("diverged", "failed") else self.latest.get("score"),
            **more,
            "metrics": self.latest,
            "config": self.config.model_dump(),
        }
        self.folder.write(SUMMARY, encode_json(summary))
        return summary


def _tensorboard_record(step: int, scalars: Mapping[str, float]) -> bytes:
    """One TFRecord. tensorboardX's own writers need a thread and a local file for each trial."""
    from tensorboardX.proto.event_pb2 import Event
    from tensorboardX.proto.summary_pb2 import Summary
    from tensorboardX.record_writer import masked_crc32c

    values = [Summary.Value(tag=name, simple_value=value) for name, value in scalars.items()]
    event = Event(wall_time=time.time(), step=step, summary=Summary(value=values)).SerializeToString()
    return b"".join(part + struct.pack("<I", masked_crc32c(part)) for part in (struct.pack("<Q", len(event)), event))
