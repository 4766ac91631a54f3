"""Ranking a sweep's settings on their mean score over seeds."""

import statistics
from collections import defaultdict
from typing import Any

Entry = dict[str, Any]


def ranked_settings(trials: list[Entry], seeds: int) -> list[Entry]:
    """Best first. A setting is `complete` if all its seeds ran to the end; those come before all others,
    since a mean over fewer seeds, or over shorter runs, would reward luck.
    """
    groups: dict[int, list[Entry]] = defaultdict(list)
    for trial in trials:
        groups[trial["setting"]].append(trial)
    settings = []
    for number, group in groups.items():
        scores = [trial["score"] for trial in group if trial["score"] is not None]
        whole = sum(trial["status"] == "finished" and not trial.get("stopped_early") for trial in group)
        settings.append(
            {
                "setting": number,
                "values": group[0]["values"],
                "score": statistics.fmean(scores) if scores else None,
                "score_sd": statistics.stdev(scores) if len(scores) > 1 else None,
                "finished_seeds": whole,
                "complete": whole == seeds,
                "paths": [trial["path"] for trial in group],
            }
        )
    return sorted(settings, key=lambda each: (each["score"] is None, -each["finished_seeds"], -(each["score"] or 0)))


def best_trial(trials: list[Entry], settings: list[Entry]) -> Entry | None:
    """The best seed of the best setting, with that setting's mean as `mean_score`."""
    if not settings or settings[0]["score"] is None:
        return None
    scored = [trial for trial in trials if trial["setting"] == settings[0]["setting"] and trial["score"] is not None]
    best = max(
        scored,
        key=lambda trial: (trial["status"] == "finished" and not trial.get("stopped_early"), trial["score"]),
    )
    return {**best, "mean_score": settings[0]["score"]}
