"""`evaluate`, `tournament`, `solve` and `export`."""

import sys
from contextlib import redirect_stdout
from typing import Any

from ..api import Run
from ..catalog.check import screen, screen_play
from ..catalog.games import build_problem
from ..config.files import parse_overrides
from ..config.sections import make_config
from ..evaluation.solving import game_value
from ..evaluation.verdict import sentences
from ..experiments.sources import read_source
from ..runs.storage import folder_at
from ..runs.tables import short
from ..saved import comparing
from ..saved.export import export_policies
from ..saved.opening import open_pair
from ..terminal import print_json, print_table, say
from ..training.threads import use_threads


def evaluate(directory: str, against: str, games: int | None, seed: int, width: int, steps: int, as_json: bool) -> None:
    with redirect_stdout(sys.stderr):  # A game that prints must not spoil the JSON.
        result = Run(directory).evaluate(against, games, seed, width, steps)
    if as_json:
        print_json(result)
    elif against == "best-response":
        cases = result["follower_worst_case"], result["leader_worst_case"]
        print_table(
            f"Best responses ({result['method']}) from {result['games']} starts. All figures are the follower's.",
            ["", "our follower, best leader", "our leader, best follower"],
            [[name, *(case[name] for case in cases)] for name in cases[0]],
        )
        if rows := result.get("robustness"):
            title = "The environment's own return under a rising disturbance:"
            print_table(
                title,
                ["disturbance", "against our adversary", "against a random one"],
                [list(row.values()) for row in rows],
            )
        for line in sentences(result):
            say(line)
    else:
        columns = {f"as {result['role']}" if result.get("role") in ("leader", "follower") else "value": result}
        columns.update({"as leader": result["as_leader"]} if "as_leader" in result else {})
        names = [name for name in result if name not in ("against", "role", "as_leader")]
        title = f"Against {against}. All figures are the follower's."
        print_table(title, ["", *columns], [[name, *(each[name] for each in columns.values())] for name in names])


def tournament(directories: list[str], games: int, seed: int, as_json: bool) -> None:
    use_threads(1)
    with redirect_stdout(sys.stderr):
        result = comparing.tournament(comparing.entrants_from(directories), games, seed)
    if as_json:
        print_json(result)
        return

    def cell(match: dict[str, Any], name: str) -> str:
        bounds = match["intervals"][name]
        return short(match[name]) + (f" [{short(bounds[0])}, {short(bounds[1])}]" if bounds else "")

    names = [
        name for name in result["matches"][0] if name.endswith("_rate") or name.startswith(("return", "rounds_in"))
    ]
    print_table(
        f"{games} games for each pair. Figures are the follower's, with 95% intervals over seeds.",
        ["follower", "leader", "seeds", *names],
        [
            [each["follower"], each["leader"], each["seeds"], *(cell(each, name) for name in names)]
            for each in result["matches"]
        ],
    )


def solve(source: str, arguments: list[str], as_json: bool) -> None:
    use_threads(1)
    with redirect_stdout(sys.stderr):
        config = make_config(*read_source(source, parse_overrides(arguments))[:2])
        choice = config.game
        screen(problem := build_problem(choice.name, choice.params), choice.name)
        screen_play(problem, choice.name)
        result = game_value(problem, config.evaluation.tolerance)
    if as_json:
        print_json(result)
    else:
        how = (
            "exactly, by listing every state"
            if result["method"] == "exact"
            else f"± {short(result['error'])}, on a grid"
        )
        say(f"The value of {choice.name}, the follower's mean return from the starts: {result['value']:.5g} {how}.")


def export(directory: str, out: str | None) -> None:
    folder = folder_at(out) if out else folder_at(directory) / "export"
    for name, model in export_policies(open_pair(directory)).items():
        folder.write(name, model)
        say(f"Wrote {folder / name}, checked against torch.")
