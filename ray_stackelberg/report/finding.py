"""What a sweep found, as the same tables and sentences in the terminal and in the report."""

from typing import Any, NamedTuple

from ..runs.ranking import Entry, by_game, key_effects, ranked_settings
from ..runs.tables import setting_name, short

SHOWN_SETTINGS, SHOWN_GAMES = 24, 40
#: Settings whose moves differ by more than this factor were not compared at equal cost.
UNEQUAL_MOVES = 1.1
_SCORES = {
    "outcome_gap": "minus the best-response gap in how the games end, so 0 is an equilibrium",
    "gap": "minus the best-response gap, so 0 is an equilibrium",
    "worst_case": "minus the leader's worst case",
    "reference": "what the trained players gain against fixed opponents, which is no worst case",
}


class Table(NamedTuple):
    title: str
    headers: list[str]
    rows: list[list[Any]]


class Finding(NamedTuple):
    tables: list[Table]
    sentences: list[str]


def finding_of(summary: Entry) -> Finding:
    """It is worked out from the trials, so a sweep of any format has one."""
    trials, sweep = summary["trials"], summary["config"]["sweep"]
    seeds, duplicates = len(sweep["seeds"] or [0]), summary.get("duplicates", [])
    settings = ranked_settings(trials, seeds)
    if not (games := by_game(settings)):
        return Finding([], [])
    tables = [_settings_table(games)]
    if effects := key_effects(trials, settings, duplicates):
        rows = [
            [each["key"], each["from"], each["to"], each["effect"], _span(each["interval"]), _sign(each)]
            for each in effects
        ]
        title = "Each key's effect on the score, on average over the others" + " and in the first game" * (
            len(games) > 1
        )
        tables.append(Table(f"{title}:", ["key", "from", "to", "effect", "95% interval", "finding"], rows))
    scored = [trial for trial in trials if trial["score"] is not None]
    if not scored:
        return Finding(tables, [])
    sentences = [f"The score is {_SCORES[_score_kind(scored[0])]}. Higher is better.", *_winner(games, seeds)]
    moves = [each["moves"] for each in games[0] if each["complete"]]
    if moves and max(moves) > UNEQUAL_MOVES * min(moves):
        sentences.append(
            f"The settings sampled from {min(moves):,.0f} to {max(moves):,.0f} moves, so more data may explain a "
            "lead. To compare them at equal cost, set algorithm.moves."
        )
    if duplicates:
        sentences.append(f"Settings that make the same run were run once, which left out {len(duplicates)}.")
    return Finding(tables, sentences)


def _settings_table(games: list[list[Entry]]) -> Table:
    shown = [each for group in games for each in group[: max(1, SHOWN_SETTINGS // len(games))]][:SHOWN_GAMES]
    judged = ["worst_case", "value"] if len(games) > 1 else []
    names = [*(key.rpartition(".")[2] for key in shown[0]["values"]), *(name.replace("_", " ") for name in judged)]
    rows = [
        [
            *each["values"].values(),
            *(each[name] for name in judged),
            each["score"],
            _span(each["score_interval"]),
            "yes" if each["tied_with_best"] else "no",
            each["finished_seeds"],
            each["moves"],
            each["seconds"],
        ]
        for each in shown
    ]
    title = "The best settings of each game:" if judged else "Best settings first:"
    return Table(
        title, [*names, "mean score", "95% interval", "tied with best", "seeds done", "moves", "seconds"], rows
    )


def _span(interval: list[float] | None) -> str | None:
    return None if interval is None else f"{short(interval[0])} to {short(interval[1])}"


def _sign(effect: Entry) -> str:
    low, high = effect["interval"] or (0, 0)
    return "helps" if low > 0 else "hurts" if high < 0 else "cannot be told from 0"


def _score_kind(trial: Entry) -> str:
    metrics = trial.get("metrics", {})
    return next((name for name in _SCORES if metrics.get(name) == -trial["score"]), "reference")


def _winner(games: list[list[Entry]], seeds: int) -> list[str]:
    if len(games[0]) == 1:
        return []
    if seeds == 1:
        return ["With one seed, no setting can be told from another, so the first may lead by luck. Set sweep.seeds."]
    if len(games) > 1:
        return []
    first, *tied = (setting_name(each["values"]) for each in games[0] if each["tied_with_best"])
    if not tied:
        return [f"The best setting is {first}. It beats each of the others, with 95% confidence."]
    return [
        f"No one setting is best. The highest mean is that of {first}, and {len(tied)} more cannot be told from it."
    ]
