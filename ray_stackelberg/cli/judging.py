"""`evaluate`, `attack`, `tournament` and `export`."""

import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from .. import api
from ..api import Run
from ..config.files import parse_game_overrides
from ..config.sections import DEFAULT_TOLERANCE
from ..errors import InputError
from ..evaluation.judging import judge
from ..evaluation.scenario import as_csv
from ..evaluation.verdict import sentences
from ..report.terminal import print_json, print_table, say
from ..runs.folder import JUDGEMENT, encode_json
from ..runs.storage import folder_at
from ..runs.tables import short
from ..saved import comparisons
from ..saved.export import EXPORTED, export_policies, refuse_overwriting, without_search
from ..saved.players import open_pair
from ..training.threads import use_threads

#: So much of the worst game is printed.
SHOWN_ROUNDS, SHOWN_COLUMNS = 25, 12


def evaluate(
    directory: str,
    arguments: list[str],
    against: str,
    games: int | None,
    seed: int,
    width: int,
    steps: int,
    as_json: bool,
) -> None:
    with redirect_stdout(sys.stderr):  # A game that prints must not spoil the JSON.
        result = Run(directory).evaluate(against, games, seed, width, steps, parse_game_overrides(arguments))
    if as_json:
        print_json(result)
    elif against == "best-response":
        for line in sentences(result):
            say(line)
        cases = result["follower_worst_case"], result["leader_worst_case"]
        print_table(
            f"Best responses ({result['method']}) from {result['games']} starts. "
            "Each figure is the follower's, and a mean over those starts.",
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
    else:
        columns = {f"as {result['role']}" if result.get("role") in ("leader", "follower") else "value": result}
        columns.update({"as leader": result["as_leader"]} if "as_leader" in result else {})
        names = [name for name in result if name not in ("against", "role", "as_leader", "note")]
        title = f"Against {against}. All figures are the follower's."
        print_table(title, ["", *columns], [[name, *(each[name] for each in columns.values())] for name in names])
        if "note" in result:
            say(result["note"])


def tournament(directories: list[str], games: int, seed: int, as_json: bool) -> None:
    use_threads(1)
    with redirect_stdout(sys.stderr):
        result = comparisons.tournament(comparisons.entrants_from(directories), games, seed)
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


def attack(
    game: str,
    arguments: list[str],
    leader: str | None,
    follower: str | None,
    games: int | None,
    seed: int,
    out: Path | None,
    time_limit: float | None,
    as_json: bool,
) -> None:
    if out is not None and not out.parent.is_dir():
        raise InputError(f"--out {out}: there is no folder {out.parent}. Make it, or name another file.")
    if out is not None and (out.is_dir() or (out.is_file() and out.stat().st_size and not _is_scenario(out))):
        raise InputError(f"--out {out} exists, and is not a scenario that `attack` wrote. Name another file.")
    use_threads(1)
    with redirect_stdout(sys.stderr):
        found = api.attack(game, leader, follower, games, seed, parse_game_overrides(arguments), time_limit, True)
        scenario = found.scenario()
    if out is not None:
        out.write_text(as_csv(scenario), "utf-8")
    if as_json:
        print_json(found.summary())
        return
    say(str(found))
    rows = scenario[scenario["game"] == found.worst_game].drop(columns="game").iloc[:SHOWN_ROUNDS, :SHOWN_COLUMNS]
    print_table("The worst of its games:", list(rows.columns), rows.astype(object).itertuples(index=False))
    say(f"Wrote every game to {out}." if out else "To keep every game in full, add --out worst_case.csv.")


def _is_scenario(path: Path) -> bool:
    with path.open("rb") as file:
        return (
            re.fullmatch(rb"game,round,.*reward(,next_margin)?(,next_target_margin)?\n", file.readline(1 << 20))
            is not None
        )


def export(directory: str, out: str | None, plain: bool) -> None:
    use_threads(1)
    folder, pair = folder_at(out) if out else folder_at(directory) / "export", open_pair(directory)
    if out:
        refuse_overwriting(folder)
    pair = without_search(pair) if plain else pair
    models, refusals = export_policies(pair)
    for name in EXPORTED if models else ():  # What an earlier export left would pass for a part of this one.
        if name not in models and folder.read(name) is not None:
            folder.remove(name)
    for name, model in models.items():
        folder.write(name, model)
        say(f"Wrote {folder / name}, checked against torch.")
    if refusals:
        raise InputError("\n".join(refusals))
    if plain:
        gap = judge(
            pair, tolerance=Run(directory).summary()["config"]["evaluation"].get("tolerance", DEFAULT_TOLERANCE)
        )
        folder.write(JUDGEMENT, encode_json(gap["gap"]))
        for line in [f"Of these networks by themselves, as {folder / JUDGEMENT} has it:", *sentences(gap["gap"])]:
            say(line)
