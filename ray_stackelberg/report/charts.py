"""The numbers behind the report's curves, heat maps and warnings."""

import itertools
import json
import math
from collections import defaultdict
from typing import Any

import numpy as np

from ..evaluation.robustness import ATTACKED
from ..runs.ranking import by_game, game_of
from ..runs.tables import setting_name, short

Entry = dict[str, Any]
MAX_POINTS, MAX_BINS = 200, 8
_INNER = "algorithm.inner_iterations"
_NOT_CURVES = ("outer_iterations", "moves", "seconds", "worst_case", "value", "safe_share")
_NEEDED = ["seconds", "worst_case", "gap"]
_SEARCHED = ("score", "gap", "gap_error", "outcome_gap")


def curves(settings: list[Entry], histories: dict[str, list[Entry]]) -> dict[str, list[Entry]]:
    """For each metric and setting: the mean, lowest and highest over seeds at each iteration, and the mean moves and
    seconds of training by then.

    The final gap comes from a stronger search than those before it, so it is a line of its own, marked `final`.
    """
    import pandas

    found: dict[str, list[Entry]] = defaultdict(list)
    for setting in settings:
        trials = [pandas.DataFrame(histories[path]) for path in setting["paths"] if histories.get(path)]
        if not trials:
            continue
        trials = [each.reindex(columns=each.columns.union(_NEEDED, sort=False)).astype(float) for each in trials]
        rows = pandas.concat(each.assign(seconds=each["seconds"].fillna(0).cumsum()) for each in trials)
        rows = rows.set_index("outer_iterations")
        places = rows[["moves", "seconds"]].groupby(level=0).mean()
        is_judged = rows["worst_case"].notna() & rows["gap"].notna()
        metrics = [name for name in rows if name not in _NOT_CURVES and not name.startswith(ATTACKED)]
        for is_final, metric in itertools.product((False, True), metrics):
            values = rows[metric][(is_judged & (metric in _SEARCHED)) == is_final].dropna()
            if len(bands := values.groupby(level=0).agg(mean="mean", low="min", high="max")):
                shown = bands[:: -math.ceil(len(bands) / MAX_POINTS)][::-1].join(places)
                line = {"name": setting_name(setting["values"]), "final": is_final, "x": [*map(int, shown.index)]}
                found[metric].append(line | shown.map(lambda value: float(f"{value:.5g}")).to_dict("list"))
    return dict(found)


_BANDS: dict[str, Any] = {"mean": np.mean, "low": min, "high": max}


def _bins(values: list[Any]) -> tuple[list[str], list[int]]:
    """Labels in order, and each value's place among them. Many numbers are grouped by quantile."""
    numeric = all(type(value) in (int, float) for value in values)
    keys = values if numeric else [value if isinstance(value, str) else json.dumps(value) for value in values]
    distinct = sorted(set(keys))
    if not numeric or len(distinct) <= MAX_BINS:
        return [short(key) for key in distinct], [distinct.index(key) for key in keys]
    groups = np.array_split(distinct, MAX_BINS)
    places = np.searchsorted([group[-1] for group in groups], values).tolist()
    return [f"{group[0]:.2g} to {group[-1]:.2g}" for group in groups], places


def heat_maps(settings: list[Entry]) -> list[Entry]:
    """The best mean score at each step size and inner-iteration count, or else over the first two keys.

    A study has them of its first game.
    """
    scored = [setting for setting in by_game(settings)[0] if setting["score"] is not None] if settings else []
    keys = [key for key in scored[0]["values"] if key not in game_of(scored[0])] if scored else []
    pairs = [(key, _INNER) for key in keys if key.endswith("_lr") and _INNER in keys]
    maps = []
    for across, down in pairs or ([(keys[0], keys[1])] if len(keys) > 1 else []):
        (columns, xs), (rows, ys) = (_bins([setting["values"][key] for setting in scored]) for key in (across, down))
        cells: list[list[float | None]] = [[None] * len(columns) for _ in rows]
        for setting, x, y in sorted(zip(scored, xs, ys, strict=True), key=lambda each: each[0]["score"]):
            cells[y][x] = setting["score"]
        maps.append(
            {
                "across": across.rpartition(".")[2],
                "down": down.rpartition(".")[2],
                "x": columns,
                "y": rows,
                "z": cells,
            }
        )
    return maps


def _band(name: str, points: list[tuple[Any, list[float]]]) -> Entry:
    points = sorted(points, key=lambda each: each[0]) if all(type(x) in (int, float) for x, _ in points) else points
    bands = {band: [float(f"{pick(values):.6g}") for _, values in points] for band, pick in _BANDS.items()}
    return {"name": name, "x": [x if type(x) in (int, float) else str(x) for x, _ in points], **bands}


def studies(settings: list[Entry], trials: list[Entry]) -> list[Entry]:
    """For a sweep over games, from the best setting of each: the value and the worst case against each parameter,
    and any agents' returns under a rising attack. Bands are over seeds.
    """
    best, metrics = (
        [group[0] for group in by_game(settings)],
        {each["path"]: each.get("metrics", {}) for each in trials},
    )
    if len(best) < 2:
        return []

    def seeds(setting: Entry, metric: str) -> list[float]:
        return [value for path in setting["paths"] if (value := metrics[path].get(metric)) is not None]

    charts = []
    for key in game_of(best[0]):
        lines: dict[str, list[tuple[Any, list[float]]]] = defaultdict(list)
        for setting, metric in itertools.product(best, ("worst_case", "value")):
            others = {name: value for name, value in game_of(setting).items() if name != key}
            if values := seeds(setting, metric):
                label = {"worst_case": "leader's worst case", "value": "value"}[metric]
                lines[f"{label}, {setting_name(others)}" if others else label].append((setting["values"][key], values))
        bands = [_band(name, points) for name, points in lines.items()]
        charts += [{"across": key.rpartition(".")[2], "up": "return", "lines": bands}] if bands else []

    agents = []
    for setting in best:
        names = dict.fromkeys(name for path in setting["paths"] for name in metrics[path] if name.startswith(ATTACKED))
        points = [(float(name.removeprefix(ATTACKED)), seeds(setting, name)) for name in names]
        agents += [_band(f"trained at {setting_name(game_of(setting))}", points)] if points else []
    attacked = {"across": "strength of a fresh attack", "up": "the environment's own return", "lines": agents}
    return [attacked, *charts] if agents else charts


def cycles(history: list[Entry]) -> bool:
    """Whether self-play return still swings to and fro over the last half of the run.

    That is: it spans over a fifth of its whole range, and of its size, and travels over 2.5 times that span.
    """
    returns = np.array([row["return"] for row in history if row.get("return") is not None])
    late = returns[len(returns) // 2 :]
    if len(late) < 5:
        return False
    span = np.ptp(late)
    return bool(span > 0.2 * max(np.ptp(returns), abs(late.mean())) and np.abs(np.diff(late)).sum() > 2.5 * span)
