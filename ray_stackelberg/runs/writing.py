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

from ..config.credentials import concealed_text
from ..config.sections import Config
from . import checkpoints
from .files import WritableFolder
from .folder import (
    ASSETS,
    JUDGEMENT,
    MANIFEST,
    METRICS,
    SUMMARY,
    WORST_CASE,
    Run,
    digest_of,
    encode_json,
    finite,
    read_json,
    read_metrics,
)
from .migrations import FORMAT_VERSION
from .occupancy import clear_unbegun, refuse_occupied
from .storage import MemoryFolder


@cache
def versions() -> dict[str, str]:
    packages = ("ray-stackelberg", "ray", "torch", "numpy", "jax")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def start_folder(folder: WritableFolder, config: Config, assets: MemoryFolder, command: str, **more: Any) -> None:
    """The manifest comes last: a folder that has one is complete enough to resume."""
    for path, content in assets.files.items():
        folder.write(f"{ASSETS}/{path}", content)
    saved = config.saved()
    manifest = {
        "format_version": FORMAT_VERSION,
        "kind": "run" if config.sweep is None else "sweep",
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": concealed_text(command),
        "versions": versions(),
        "seed": config.seed,
        "config": saved,
        "assets_sha256": digest_of(assets),
        "chosen": [],
        **more,
        "notes": [concealed_text(note) for note in more.get("notes", [])],
    }
    folder.write(MANIFEST, encode_json(manifest))


def rewrite_config(folder: WritableFolder, config: Config, **more: Any) -> None:
    """If anything changes, the manifest is written in the present format."""
    run = Run(folder)
    if run.config != config or any(run.manifest.get(key) != value for key, value in more.items()):
        folder.write(MANIFEST, encode_json({**run.manifest, "config": config.saved(), **more}))


def write_judgement(folder: WritableFolder, checkpoint: checkpoints.Checkpoint, judgement: Mapping[str, Any]) -> None:
    kept = {name: part for name, part in judgement.items() if name != "scenario"}
    folder.write(WORST_CASE, judgement["scenario"].encode())
    judged = {"checkpoint": checkpoint.checksum(), "game_sha256": Run(folder).game_digest()}
    folder.write(JUDGEMENT, encode_json(kept | judged, None))


def write_finished_run(
    folder: WritableFolder,
    config: Config,
    assets: MemoryFolder,
    command: str,
    checkpoint: checkpoints.Checkpoint,
    metrics: Mapping[str, float],
    judgement: Mapping[str, Any] | None,
) -> None:
    """For players that no trial trained."""
    refuse_occupied(folder)
    with folder.lock():
        clear_unbegun(folder)
        start_folder(folder, config, assets, command)
        writer = RunWriter(folder, config)
        writer.advance(checkpoint.outer_iterations, checkpoint.moves, checkpoint.encode())
        writer.record(metrics)
        writer.save("finished", stopped_early=False)
        if judgement:
            write_judgement(folder, checkpoint, judgement)


class RunWriter:
    """One run's metrics, checkpoints and summary. Opening it returns the folder to its newest checkpoint."""

    def __init__(self, folder: WritableFolder, config: Config) -> None:
        self.folder, self.config = folder, config
        self.state: bytes | None = None
        self.iterations, self.moves, self.saved = 0, 0, -1
        self.rewind()
        rows = self._keep_rows_before(self.iterations + 1)
        self.latest: dict[str, Any] = rows[-1] if rows else {}
        self._summary = read_json(folder, SUMMARY) or {}
        #: Of training so far. A folder that does not say has the sum of its rows'.
        self.seconds: float = self._summary.get("seconds", sum(row.get("seconds", 0) for row in rows))
        #: What the summary says of `algorithm.target_gap`.
        self.target: dict[str, Any] = {"restarts": self._summary["restarts"]} if "restarts" in self._summary else {}
        self.phase = "starting"
        self._events = f"events.out.tfevents.{int(time.time())}.{socket.gethostname()}"

    def _keep_rows_before(self, iterations: int) -> list[dict[str, Any]]:
        rows = [row for row in read_metrics(self.folder) if row["outer_iterations"] < iterations]
        if self.folder.read(METRICS) is not None:
            self.folder.write_log(METRICS, b"".join(encode_json(row, None) for row in rows))
        return rows

    def advance(self, iterations: int, moves: int, state: bytes) -> None:
        if iterations == self.saved and state != self.state:  # Judging may change which players are deployed.
            self.saved = -1
        self.iterations, self.moves, self.state = iterations, moves, state

    def rewind(self) -> None:
        """Return to the newest checkpoint. `state` may later run ahead of the one that is `saved`."""
        checkpoint = checkpoints.newest_checkpoint(self.folder)
        self.iterations, self.moves = (checkpoint.outer_iterations, checkpoint.moves) if checkpoint else (0, 0)
        self.state = checkpoint.encode() if checkpoint else None
        self.saved = self.iterations if checkpoint else -1

    def replace_state(self, state: bytes) -> None:
        """Take another trial's checkpoint of the same iteration as this one's own."""
        checkpoints.save_checkpoint(self.folder, self.iterations, state, self.config.checkpoint.keep)
        self.rewind()

    def record(self, metrics: Mapping[str, float], is_final: bool = False, at: tuple[int, int] | None = None) -> None:
        """An outer iteration has one row. A final measure takes the place of an earlier score there.

        `at` has the row's outer iterations and moves, which are by default those of the newest state.
        """
        iterations, moves = at or (self.iterations, self.moves)
        row = {"outer_iterations": iterations, "moves": moves, **metrics}
        if self.latest.get("outer_iterations") == iterations:
            if not is_final:
                return
            self._keep_rows_before(iterations)
            row = {name: value for name, value in self.latest.items() if value is not None} | row
        self.folder.append(METRICS, encode_json(row, None))
        self.folder.append(self._events, _tensorboard_record(iterations, row))
        self.latest = finite(row)

    def save(self, status: str, **more: Any) -> dict[str, Any]:
        """Checkpoint the newest state, then write and return the summary."""
        if self.state is not None and self.saved != self.iterations:
            checkpoints.save_checkpoint(self.folder, self.iterations, self.state, self.config.checkpoint.keep)
            self.saved = self.iterations
        config = self.config.saved()
        more |= {"error": concealed_text(more["error"])} if "error" in more else {}
        self._summary = summary = {
            "status": status,
            **({"phase": self.phase} if status == "running" else {}),
            "outer_iterations": self.iterations,
            "moves": self.moves,
            "seconds": self.seconds,
            "gradient": self.config.algorithm.gradient,
            "score": None if status in ("diverged", "failed") else self.latest.get("score"),
            **self.target,
            **more,
            "metrics": self.latest,
            "config": config,
        }
        self.folder.write(SUMMARY, encode_json(summary))
        return summary

    def show_phase(self) -> None:
        """Rewrite the last summary with the present phase."""
        self.folder.write(SUMMARY, encode_json(self._summary | {"phase": self.phase}))


def _tensorboard_record(step: int, scalars: Mapping[str, float]) -> bytes:
    """One TFRecord. tensorboardX's own writers need a thread and a local file for each trial."""
    from tensorboardX.proto.event_pb2 import Event
    from tensorboardX.proto.summary_pb2 import Summary
    from tensorboardX.record_writer import masked_crc32c

    values = [Summary.Value(tag=name, simple_value=value) for name, value in scalars.items()]
    event = Event(wall_time=time.time(), step=step, summary=Summary(value=values)).SerializeToString()
    return b"".join(part + struct.pack("<I", masked_crc32c(part)) for part in (struct.pack("<Q", len(event)), event))
