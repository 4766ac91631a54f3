"""Checkpoints: one safetensors file each, so that writing one is atomic and opening one runs no code."""

import json
import logging
import re
import zlib
from dataclasses import dataclass

import safetensors.torch
from torch import Tensor

from .files import Folder, WritableFolder

FOLDER = "checkpoints"
_NAME = re.compile(r"\d{9}\.safetensors")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoint:
    """All random numbers follow from the seed and `outer_iterations`, so that is the whole random state."""

    outer_iterations: int
    moves: int
    tensors: dict[str, Tensor]
    #: Of its time limit, used so far. A run with none keeps 0, so that its files depend on the seed alone.
    seconds: float = 0.0

    def checksum(self) -> int:
        return _checksum(self.tensors)

    def encode(self) -> bytes:
        state = {
            "outer_iterations": self.outer_iterations,
            "moves": self.moves,
            "crc32": self.checksum(),
            **({"seconds": self.seconds} if self.seconds else {}),
        }
        return safetensors.torch.save(self.tensors, {"state": json.dumps(state)})

    @staticmethod
    def decode(content: bytes) -> "Checkpoint":
        tensors = safetensors.torch.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        state = json.loads(header["__metadata__"]["state"])
        if state["crc32"] != _checksum(tensors):
            raise ValueError("its checksum is wrong")
        return Checkpoint(state["outer_iterations"], state["moves"], tensors, state.get("seconds", 0.0))


def _checksum(tensors: dict[str, Tensor]) -> int:
    return zlib.crc32(b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors)))


def file_name(outer_iterations: int) -> str:
    return f"{outer_iterations:09d}.safetensors"


def checkpoint_names(run: Folder) -> list[str]:
    return [name for name in (run / FOLDER).names() if _NAME.fullmatch(name)]


def newest_checkpoint(run: Folder) -> Checkpoint | None:
    """The newest that is sound. A damaged one is passed over with a warning."""
    for name in reversed(checkpoint_names(run)):
        try:
            if (content := (run / FOLDER).read(name)) is not None:  # A writer may just have pruned it.
                return Checkpoint.decode(content)
        except (safetensors.SafetensorError, ValueError, KeyError) as error:
            log.warning(
                "Checkpoint %s is truncated or damaged (%s). Using the one before it.",
                run / FOLDER / name,
                error,
            )
    return None


def save_checkpoint(run: WritableFolder, outer_iterations: int, content: bytes, keep: int) -> None:
    """Older ones are pruned only once the new one is safe. Any newer is a damaged one that was passed over."""
    folder, newest = run / FOLDER, file_name(outer_iterations)
    folder.write(newest, content)
    kept = [name for name in checkpoint_names(run) if name <= newest][-keep:]
    for name in folder.names():
        if name not in kept and (_NAME.fullmatch(name) or name.endswith(".partial")):
            folder.remove(name)
