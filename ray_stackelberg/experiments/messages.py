"""What passes between the driver, which alone writes the run folder, and a trial."""

from dataclasses import dataclass, field

from ..runs.config import Config
from ..runs.storage import MemoryFolder


@dataclass(repr=False)
class Job:
    """A trial's whole input, so that its node needs no access to the folder. `state` is a checkpoint."""

    name: str
    config: Config
    assets: MemoryFolder
    state: bytes | None

    def __repr__(self) -> str:
        return self.name


@dataclass(repr=False)
class Progress:
    """About a second of training. `scored` marks a checkpoint interval's end, where `metrics` has a score."""

    status: str
    outer_iterations: int = 0
    moves: int = 0
    state: bytes | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    scored: bool = False
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
