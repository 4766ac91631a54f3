"""`status`, `report`, `check` and `list`."""

import time
from collections.abc import Sequence

from .. import api
from ..catalog.check import examine
from ..catalog.games import build_problem, built_in_games
from ..config.files import parse_overrides, presets
from ..config.sections import make_config
from ..errors import InputError
from ..problem import Problem
from ..report.terminal import print_json, print_summary, print_table, say
from ..rollouts.compiled_game import what_stops_compiling
from ..runs.folder import Run
from ..runs.storage import folder_at
from ..tune.sources import read_source

WATCH_SECONDS = 10


def status(directory: str, as_json: bool) -> None:
    summary = Run(directory).live_summary()
    if as_json:
        print_json(summary)
        return
    print_summary(summary)
    if running := [trial for trial in summary.get("trials", []) if trial["status"] == "running"]:
        rows = [[trial["path"], trial.get("phase"), trial["outer_iterations"], trial["score"]] for trial in running]
        print_table("Running or waiting:", ["trial", "phase", "outer iterations", "score"], rows)
    if summary["status"] == "interrupted":
        say(f"To go on: ray-stackelberg resume {directory}")


def report(directory: str, watch: bool, states: Sequence[str]) -> None:
    folder = folder_at(directory)
    while True:
        running, started = Run(folder).live_summary()["status"] == "running", time.monotonic()
        api.Run(directory).report(states)
        if not (watch and running):
            return
        # Judging the best trial takes a core, so rest for longer than that took.
        rest_until = time.monotonic() + max(WATCH_SECONDS, 2 * (time.monotonic() - started))
        while time.monotonic() < rest_until and folder.is_locked():
            time.sleep(1)


def check(name: str, arguments: list[str]) -> None:
    params = {key.removeprefix("game.params."): value for key, value in parse_overrides(arguments).items()}
    if name not in built_in_games() and (name in presets() or name.endswith((".yaml", ".yml", ".json"))):
        game = make_config(*read_source(name, {})[:2]).game
        name, params = game.name, game.params | params
    faults, notes = examine(build_problem(name, params, guarded=False))
    if faults:
        raise InputError("\n".join([f"{name} has faults:", *(f"- {fault}" for fault in faults)]))
    say(f"{name}: no faults found.")
    for note in notes:
        say(f"Note: {note}")
    if (problem := build_problem(name, params)).has_model:
        why = what_stops_compiling(problem)
        say(
            f"It does not compile, so training runs in plain torch, several times slower: {why}."
            if why
            else "It compiles."
        )


def catalog(as_json: bool) -> None:
    games = {
        name: {
            "description": (point.load().__doc__ or "").strip().split("\n")[0],
            "opponents": ["random", *Problem(point.load()()).opponents()],
        }
        for name, point in built_in_games().items()
    }
    described = {name: path.read_text("utf-8").split("\n")[0].lstrip("# ") for name, path in presets().items()}
    if as_json:
        print_json({"games": games, "presets": described})
        return
    rows = [[name, game["description"], ", ".join(game["opponents"])] for name, game in games.items()]
    print_table("Games", ["name", "what it is", "scripted opponents"], rows)
    print_table("Presets", ["name", "what it does"], described.items())
