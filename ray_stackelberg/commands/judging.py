"""`evaluate`, `tournament` and `export`."""

import sys
from contextlib import redirect_stdout
from typing import Any

from ..evaluation.gap import Effort
from ..runs import comparing
from ..runs.export import export_policies
from ..runs.loading import open_pair
from ..runs.storage import folder_at
from ..runs.tables import short
from ..training.threads import use_threads
from .terminal import print_json, print_table, say


def evaluate(directory: str, against: str, games: int | None, seed: int, width: int, steps: int, as_json: bool) -> None:
    use_threads(1)
    with redirect_stdout(sys.stderr):  # A game that prints must not spoil the JSON.
        result = comparing.evaluate(open_pair(directory), against, games, seed, Effort(width, steps))
    if as_json:
        print_json(result)
    elif against == "best-response":
        cases = result["follower_worst_case"], result["leader_worst_case"]
        print_table(
            f"Best responses ({result['method']}) from {result['games']} starts. All figures are the follower's.",
            ["", "our follower, best leader", "our leader, best follower"],
            [[name, *(case[name] for case in cases)] for name in cases[0]],
        )
        outcomes = f", {short(result['outcome_gap'])} in outcomes" if "outcome_gap" in result else ""
        certainty = "exact" if result["exact"] else "a lower bound: a stronger reply may exist"
        say(f"Gap: {short(result['gap'])} in return{outcomes} ({certainty}).")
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


def export(directory: str, out: str | None) -> None:
    folder = folder_at(out) if out else folder_at(directory) / "export"
    for name, model in export_policies(open_pair(directory)).items():
        folder.write(name, model)
        say(f"Wrote {folder / name}, checked against torch.")
