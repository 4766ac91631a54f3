"""What passes between the driver, which alone writes the run folder, and a trial."""

import hashlib
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..config.sections import Config
from ..runs.storage import MemoryFolder

Phase = Literal["starting", "compiling", "training", "scoring", "judging"]
#: Of all trials together. The driver can take about twice as many.
MOST_REPORTS_A_SECOND = 40


@cache
def package_digest() -> str:
    """Of this package's code and the built-in games', as it was when this process first asked."""
    digest = hashlib.sha256()
    for package in ("ray_stackelberg", "ray_stackelberg_envs"):
        for path in sorted(Path(str(files(package))).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class Cadence(NamedTuple):
    """Seconds between a trial's reports, and between those that hold its state."""

    progress: float = 1.0
    state: float = 1.0

    @staticmethod
    def among(trials: int) -> "Cadence":
        """Both lengthen with the trials that run at once, so that the driver's load grows far more slowly."""
        return Cadence(max(min(trials / 4, 10), trials / MOST_REPORTS_A_SECOND, 1), min(max(trials / 2, 1), 120))


@dataclass(repr=False)
class Job:
    """A trial's whole input, so that its node needs no access to the folder. `state` is a checkpoint.

    With `pause_at`, it ends at that outer iteration, to be compared with the others of its population.
    """

    name: str
    config: Config
    assets: MemoryFolder
    state: bytes | None
    pause_at: int | None = None
    cadence: Cadence = Cadence()  # noqa: RUF009
    #: The sweep, where the process may go on to others of its trials.
    shared_by: str | None = None
    #: Of training before `state`.
    seconds: float = 0.0
    #: In a sweep over a game's parameters: the largest disturbance of any trial, or else 0.
    study: float | None = None
    #: Whether it is one of several settings in one game. Quick scores rank those, and the best is judged in full.
    is_ranked: bool = False
    #: The driver's.
    package: str = field(default_factory=package_digest)

    def __repr__(self) -> str:
        return self.name


@dataclass(repr=False)
class Progress:
    """Training since the last report. `scored` marks a checkpoint interval's end, where `metrics` has a score.

    Where `state` is not sent, `held` refers to it in the object store of the trial's node. `judgement` comes with
    the last report.
    """

    status: str
    outer_iterations: int = 0
    moves: int = 0
    state: bytes | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    scored: bool = False
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    held: Any = None
    judgement: dict[str, Any] | None = None
    timed_out: bool = False
    #: Of training since the run began.
    seconds: float = 0.0
    #: What the trial does until its next report.
    phase: Phase = "training"
    #: The outer iteration at which it ends, or next restarts.
    planned: int = 0
    #: The outer iteration that training has come to, if this report is of an earlier one.
    ahead: int = 0
    #: The state that is about to be judged. It is saved at once, ahead of any score that is still to come.
    trained: bytes | None = None
    #: What its summary says of `algorithm.target_gap`.
    target: dict[str, Any] = field(default_factory=dict)
