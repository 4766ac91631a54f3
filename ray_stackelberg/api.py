"""`train`, `sweep` and the run that they return. The command line calls the same functions."""

import json
import os
import shlex
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

from .catalog.precision import default_dtype
from .errors import InputError, RunError
from .evaluation.replies import Effort
from .game import Role
from .report.page import REPORT, write_report
from .report.terminal import ProgressBar, print_summary, say
from .runs import folder as folders
from .runs.files import WritableFolder
from .runs.occupancy import refuse_occupied
from .runs.ranking import by_game
from .runs.storage import LocalFolder, folder_at
from .runs.tables import results_of
from .saved.attack import Attack, attack_on
from .saved.attack_watch import AttackWatch
from .saved.comparisons import evaluate_run
from .saved.loading import Policies, load
from .training.threads import one_thread
from .tune.preflight import checked_game, configure
from .tune.sources import Source, label_of

if TYPE_CHECKING:
    import pandas

Place = str | os.PathLike[str]
Overrides = Mapping[str, Any] | None


class Run:
    """A run's folder. A sweep's stands for its best trial, but in `summary` and `history`."""

    def __init__(self, path: Place) -> None:
        self._folder = folder_at(path)
        folders.Run(self._folder)
        #: A `Path`, or the address of an object store.
        self.path: Any = self._folder.path if isinstance(self._folder, LocalFolder) else os.fspath(path)

    def __repr__(self) -> str:
        return f"Run({str(self._folder)!r})"

    def __fspath__(self) -> str:
        return str(self.path)

    def summary(self) -> dict[str, Any]:
        return folders.Run(self._folder).live_summary()

    def history(self) -> "pandas.DataFrame":
        """A row for each checkpoint of each trial."""
        return results_of(self._folder, history=True)

    def policies(self, iterate: str | None = None, *, sample: bool | None = None, seed: int | None = None) -> Policies:
        """As `load` gives them."""
        return load(self.path, iterate, sample=sample, seed=seed)

    def evaluate(
        self,
        against: Place = "best-response",
        games: int | None = None,
        seed: int = 0,
        width: int = 1000,
        steps: int = 400,
        overrides: Overrides = None,
    ) -> dict[str, Any]:
        """What `ray-stackelberg evaluate --json` prints. `overrides` may set `game.params.KEY`, for a changed game."""
        with one_thread(), default_dtype():
            found = evaluate_run(
                folders.Run(self._folder), os.fspath(against), games, seed, Effort(width, steps), overrides or {}
            )
        return folders.finite(found)

    def report(self, states: Sequence[str] = ()) -> None:
        """Write report.html and the tables, and print the verdict. It also gets a slice over two named `states`."""
        with one_thread(), default_dtype():
            lines = write_report(self._folder, states)
        for line in [*lines, f"Report: {self._folder / REPORT}"]:
            say(line)


def train(config: Source, out: Place | None = None, overrides: Overrides = None, address: str | None = None) -> Run:
    """Train one leader and one follower, and raise a `RuntimeError` unless that finishes.

    `config` is a `Game`, its class, the name of a game or a preset, a file, or a dict. `overrides` sets keys by their
    dotted names. `out` is by default runs/NAME-TIME, and `address` a cluster's; without one, a private Ray is used.
    """
    return _start("train", config, out, overrides or {}, address)


def sweep(config: Source, out: Place | None = None, overrides: Overrides = None, address: str | None = None) -> Run:
    """Try the settings in the config's `sweep` section, and rank them. The arguments are those of `train`."""
    return _start("sweep", config, out, overrides or {}, address)


def attack(
    game: Source,
    leader: Any = None,
    follower: Any = None,
    games: int | None = None,
    seed: int = 0,
    overrides: Overrides = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Attack:
    """The worst case of a `leader` or a `follower` that you already have. It starts no Ray.

    The player is a function, a model with `predict`, a run folder, an ONNX file or a scripted player's name. A function
    gets what `load`'s policies get, batch first, and the round if it has such a parameter. After `time_limit` seconds
    or Ctrl-C, it gives the worst found so far. With `progress`, it prints that as it grows.
    """
    if (leader is None) == (follower is None):
        raise InputError("An attack needs one player. Give either `leader` or `follower`.")
    watch = AttackWatch(time_limit, say if progress else lambda _: None)
    with one_thread(), default_dtype(), closing(checked_game(game, overrides or {}).problem) as problem:
        role: Role = "leader" if follower is None else "follower"
        return attack_on(problem, role, leader if follower is None else follower, games, seed, watch)


def resume(path: Place, overrides: Overrides = None, address: str | None = None) -> Run:
    from .tune import launch

    folder = folder_at(path)
    return _watch(path, folder, lambda bar: launch.resume(folder, overrides or {}, address, bar))


def _start(verb: str, source: Source, out: Place | None, overrides: Mapping[str, Any], address: str | None) -> Run:
    with one_thread(), default_dtype():
        plan = configure(source, overrides, verb == "sweep", is_local=not _is_on_cluster(address))
    out = out or f"runs/{label_of(source)}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder, config = folder_at(out), plan.config
    refuse_occupied(folder)
    count = plan.trial_count()
    trials = f"{count} {'trial' if count == 1 else 'trials'} of " if config.sweep else ""
    settings = config.algorithm
    length = f"{settings.moves:,} moves" if settings.moves else f"{settings.outer_iterations:,} outer iterations"
    say(f"Training {trials}{config.game.name} for {length}, into {folder}")
    for note in plan.notes:
        say(note)
    from .tune.launch import launch

    return _watch(out, folder, lambda bar: launch(plan, folder, command_line(verb, source, overrides), address, bar))


def _is_on_cluster(address: str | None) -> bool:
    """Its nodes may be larger than this machine, and each trial then checks its own."""
    ray = sys.modules.get("ray")
    joined = ray is not None and ray.is_initialized() and len(ray.nodes()) > 1
    return joined or (address or os.environ.get("RAY_ADDRESS")) not in (None, "", "local")


def command_line(verb: str, source: Source, overrides: Mapping[str, Any]) -> str:
    if not isinstance(source, str | os.PathLike):
        return f"ray_stackelberg.{verb}({source!r}, overrides={dict(overrides)!r})"
    pairs = [
        f"{key}={value if isinstance(value, str) else json.dumps(value, default=str)}"
        for key, value in overrides.items()
    ]
    return shlex.join(["ray-stackelberg", verb, os.fspath(source), *pairs])


def _watch(path: Place, folder: WritableFolder, work: Callable[[ProgressBar], dict[str, Any]]) -> Run:
    observer, again = ProgressBar(), f"To go on: ray-stackelberg resume {shlex.quote(str(folder))}"
    try:
        with observer.bar, default_dtype():
            summary = work(observer)
    except KeyboardInterrupt:
        say(f"Interrupted. {again}" if folders.holds_run(folder) else "Interrupted before anything was written.")
        raise
    except RunError as error:
        raise RunError(f"{error}\n{again}") from None
    print_summary(summary, summary["status"] != "finished" or not summary["config"]["report"]["at_end"])
    if summary["status"] == "interrupted":
        say(f"Interrupted, and saved. {again}")
        raise KeyboardInterrupt
    if (best := summary.get("best")) and len(by_game(summary["settings"])) == 1:
        values = " ".join(f"{key}={value}" for key, value in best["values"].items())
        say(f"Highest score: {values or 'the trial'} in {folder / best['path']}")
    say(f"Results: {folder}")
    run = Run(folder.path if isinstance(folder, LocalFolder) and not os.path.isdir(path) else path)
    if folders.Run(folder).config.report.at_end:
        run.report()
    if summary["status"] != "finished":
        errors = [each["error"] for each in summary.get("trials", [summary]) if each.get("error")]
        raise RunError(
            f"The run {summary['status']}: {errors[0].strip().splitlines()[-1] if errors else 'no trial finished.'}"
        )
    return run
