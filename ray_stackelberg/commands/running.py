"""`train`, `sweep` and `resume`."""

import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import RunError
from ..experiments.preparing import configure
from ..runs.files import parse_overrides
from ..runs.folder import holds_run
from ..runs.storage import WritableFolder, folder_at
from .showing import write_and_announce_report
from .terminal import ProgressBar, print_summary, say


def start(verb: str, source: str, arguments: list[str], out: str | None, address: str | None) -> int:
    config, assets = configure(source, parse_overrides(arguments), sweeping=verb == "sweep")
    folder = folder_at(out or f"runs/{Path(source).stem}-{time.strftime('%Y%m%d-%H%M%S')}")
    from ..experiments.launch import launch, refuse_occupied

    refuse_occupied(folder)
    trials = f"{config.trial_count()} trials of " if config.sweep else ""
    say(
        f"Training {trials}{config.game.name} for {config.algorithm.outer_iterations:,} outer iterations, into {folder}"
    )
    command = shlex.join(["ray-stackelberg", verb, source, *arguments])
    return _watch(folder, lambda bar: launch(config, assets, folder, command, address, bar))


def resume(directory: str, arguments: list[str], address: str | None) -> int:
    from ..experiments import launch

    folder, overrides = folder_at(directory), parse_overrides(arguments)
    return _watch(folder, lambda bar: launch.resume(folder, overrides, address, bar))


def _watch(folder: WritableFolder, run: Callable[[ProgressBar], dict[str, Any]]) -> int:
    observer, again = ProgressBar(), f"To go on: ray-stackelberg resume {shlex.quote(str(folder))}"
    try:
        with observer.bar:
            summary = run(observer)
    except KeyboardInterrupt:
        say(f"Interrupted. {again}" if holds_run(folder) else "Interrupted before anything was written.")
        return 1
    except RunError as error:
        raise RunError(f"{error}\n{again}" if holds_run(folder) else str(error)) from None
    print_summary(summary)
    if summary["status"] == "interrupted":
        say(f"Interrupted, and saved. {again}")
        return 1
    if best := summary.get("best"):
        say(f"Best: {' '.join(f'{key}={value}' for key, value in best['values'].items())} in {folder / best['path']}")
    say(f"Results: {folder}")
    if summary["config"]["report"]["at_end"]:
        write_and_announce_report(folder)
    return 0 if summary["status"] == "finished" else 1
