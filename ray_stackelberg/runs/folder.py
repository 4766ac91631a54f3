"""Reading a run folder. docs/run-folder.md describes the format."""

import hashlib
import json
import math
import os
from contextlib import suppress
from typing import Any

from ..config.credentials import revealed
from ..config.sections import Config, make_config
from ..errors import InputError
from .checkpoints import newest_checkpoint
from .files import Folder, WritableFolder
from .migrations import FORMAT_VERSION, migrated
from .storage import folder_at

MANIFEST, SUMMARY, METRICS, TRIALS = "run.json", "summary.json", "metrics.jsonl", "trials"
#: The user's game code and frozen opponents' runs, each under a hash of the name that the config gives it.
ASSETS = "assets"
#: The gap of the newest checkpoint, with the pictures that go with it.
JUDGEMENT = "gap.json"
#: The play of the strongest reply to its leader.
WORST_CASE = "worst_case.csv"
Location = str | os.PathLike[str] | Folder


def finite(value: Any) -> Any:
    """The value with NaN and infinities as None, which JSON can hold."""
    if isinstance(value, dict):
        return {key: finite(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def encode_json(value: Any, indent: int | None = 1) -> bytes:
    return json.dumps(finite(value), indent=indent).encode() + b"\n"


def read_json(folder: Folder, name: str) -> dict[str, Any] | None:
    content = folder.read(name)
    try:
        return None if content is None else json.loads(content)
    except ValueError:
        raise InputError(f"{folder / name} is damaged. Restore it from a copy.") from None


def digest_of(folder: Folder) -> str:
    """Of all files beneath, but for Python's bytecode."""
    digest = hashlib.sha256()
    for name, content in sorted(folder.tree().items()):
        if "__pycache__" not in name:
            digest.update(name.encode() + hashlib.sha256(content).digest())
    return digest.hexdigest()


def holds_run(location: Location) -> bool:
    return (location if isinstance(location, Folder) else folder_at(location)).read(MANIFEST) is not None


class Run:
    """A run's or a sweep's folder."""

    def __init__(self, location: Location) -> None:
        self.folder = location if isinstance(location, Folder) else folder_at(location)
        manifest = read_json(self.folder, MANIFEST)
        if manifest is None:
            raise InputError(
                f"{self.folder} holds no run: it has no {MANIFEST}. Name a folder that `train` or `sweep` wrote."
            )
        if manifest.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{self.folder} has format version {manifest.get('format_version')}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade ray-stackelberg."
            )
        self.manifest = migrated(manifest)
        self.is_sweep = manifest["kind"] == "sweep"

    @property
    def config(self) -> Config:
        return make_config(revealed(self.manifest["config"]), {})

    def summary(self) -> dict[str, Any]:
        """summary.json, or what stands for it if the writer was killed before its first checkpoint."""
        blank: dict[str, Any] = (
            {"trials": [], "settings": [], "best": None} if self.is_sweep else {"outer_iterations": 0, "moves": 0}
        )
        unwritten = {"status": "running", "score": None, "config": self.manifest["config"], **blank}
        return read_json(self.folder, SUMMARY) or unwritten

    def live_summary(self) -> dict[str, Any]:
        """The summary, with `running` as `interrupted` where no process is writing the folder."""
        running = isinstance(self.folder, WritableFolder) and self.folder.is_locked()
        summary = self.summary()
        for part in [summary, *summary.get("trials", [])]:
            if part["status"] == "running" and not running:
                part["status"] = "interrupted"
        return summary

    def metrics(self) -> list[dict[str, Any]]:
        return read_metrics(self.folder)

    def game_digest(self) -> str:
        """It changes with any edit of the game's parameters, or of its code and data in the folder."""
        game = json.dumps(self.manifest["config"]["game"], sort_keys=True)
        return hashlib.sha256((game + digest_of(self.folder / ASSETS)).encode()).hexdigest()

    def judgement(self) -> dict[str, Any] | None:
        """What `judge` found, unless the checkpoint or the game's files are known to have changed since."""
        saved, checkpoint = read_json(self.folder, JUDGEMENT), newest_checkpoint(self.folder)
        if not (saved and checkpoint and saved["checkpoint"] == checkpoint.checksum()):
            return None
        return saved if saved.get("game_sha256") in (None, self.game_digest()) else None

    def best(self) -> "Run":
        """This run, or a sweep's best trial."""
        if not self.is_sweep:
            return self
        best = self.summary()["best"]
        if best is None:
            raise InputError(f"No trial of {self.folder} has a score yet. See `ray-stackelberg status`.")
        return Run(self.folder / best["path"])


def read_metrics(folder: Folder) -> list[dict[str, Any]]:
    rows = []
    for line in folder.read_log(METRICS).splitlines():
        with suppress(ValueError):  # A killed writer can leave half a line.
            rows.append(json.loads(line))
    return rows
