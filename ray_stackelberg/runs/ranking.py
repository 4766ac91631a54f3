"""Ranking a sweep's settings on their mean score over seeds."""

import json
import statistics
from collections import defaultdict
from typing import Any

from .comparison import effects, interval, is_tied

Entry = dict[str, Any]


def is_of_game(key: str) -> bool:
    return key.startswith("game.")


def game_of(setting: Entry) -> Entry:
    """The swept values that say which game it plays."""
    return {key: value for key, value in setting["values"].items() if is_of_game(key)}


def by_game(settings: list[Entry]) -> list[list[Entry]]:
    """The scores of different games say nothing of each other. Each group keeps the order of `settings`."""
    groups: dict[str, list[Entry]] = defaultdict(list)
    for setting in settings:
        groups[json.dumps(game_of(setting), sort_keys=True)].append(setting)
    return sorted(groups.values(), key=lambda group: min(each["setting"] for each in group))


def ranked_settings(trials: list[Entry], seeds: int) -> list[Entry]:
    """Game by game, best first. A setting is `complete` if all its seeds ran to the end; those come before all others,
    since a mean over fewer seeds, or over shorter runs, would reward luck.
    """
    groups: dict[int, list[Entry]] = defaultdict(list)
    for trial in trials:
        groups[trial["setting"]].append(trial)
    settings = []
    for number, group in groups.items():
        scores = list(scores_by_seed(group).values())
        whole = sum(trial["status"] == "finished" and not trial.get("stopped_early") for trial in group)
        settings.append(
            {
                "setting": number,
                "values": group[0]["values"],
                "score": statistics.fmean(scores) if scores else None,
                "score_sd": statistics.stdev(scores) if len(scores) > 1 else None,
                "score_interval": interval(scores),
                **{name: statistics.fmean(trial.get(name, 0) for trial in group) for name in ("moves", "seconds")},
                **{name: _mean_metric(group, name) for name in ("worst_case", "value")},
                "finished_seeds": whole,
                "complete": whole == seeds,
                "paths": [trial["path"] for trial in group],
            }
        )
    settings.sort(key=lambda each: (each["score"] is None, -each["finished_seeds"], -(each["score"] or 0)))
    games = sorted(by_game(settings), key=lambda group: group[0]["score"] is None)
    for group in games:
        best, rivals = scores_by_seed(groups[group[0]["setting"]]), max(1, len(group) - 1)
        for setting in group:
            own = scores_by_seed(groups[setting["setting"]])
            setting["tied_with_best"] = bool(own) and is_tied(best, own, rivals)
    return [setting for group in games for setting in group]


def scores_by_seed(trials: list[Entry]) -> dict[int, float]:
    return {trial["config"]["seed"]: trial["score"] for trial in trials if trial["score"] is not None}


def key_effects(trials: list[Entry], settings: list[Entry], duplicates: list[Entry]) -> list[Entry]:
    """Within the first game, and among the settings that ran to their end. A duplicate has the scores of its twin."""
    complete = [each for each in by_game(settings)[0] if each["complete"]] if settings else []
    scores = {
        each["setting"]: scores_by_seed([trial for trial in trials if trial["setting"] == each["setting"]])
        for each in complete
    }
    rows = sorted(
        [*complete, *(each for each in duplicates if each["same_as"] in scores)], key=lambda each: each["setting"]
    )
    return effects([(each["values"], scores[each.get("same_as", each["setting"])]) for each in rows])


def _mean_metric(trials: list[Entry], name: str) -> float | None:
    values = [value for trial in trials if (value := trial.get("metrics", {}).get(name)) is not None]
    return statistics.fmean(values) if values else None


def best_trial(trials: list[Entry], settings: list[Entry]) -> Entry | None:
    """The best seed of the first setting, with that setting's mean as `mean_score`."""
    if not settings or settings[0]["score"] is None:
        return None
    scored = [trial for trial in trials if trial["setting"] == settings[0]["setting"] and trial["score"] is not None]
    best = max(
        scored,
        key=lambda trial: (trial["status"] == "finished" and not trial.get("stopped_early"), trial["score"]),
    )
    return {**best, "mean_score": settings[0]["score"]}
