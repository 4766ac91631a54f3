"""The numbers behind the report's curves, heat maps and warnings."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from ..runs.tables import short

Entry = dict[str, Any]
MAX_POINTS, MAX_BINS = 200, 8
_INNER = "algorithm.inner_iterations"
_NOT_CURVES = ("outer_iterations", "moves", "seconds")


def setting_name(values: dict[str, Any]) -> str:
    return ", ".join(f"{key.rpartition('.')[2]} {short(value)}" for key, value in values.items()) or "this run"


def curves(settings: list[Entry], histories: dict[str, list[Entry]]) -> dict[str, list[Entry]]:
    """For each metric and setting: the mean, lowest and highest over seeds at each iteration."""
    found: dict[str, list[Entry]] = defaultdict(list)
    for setting in settings:
        points: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        for row in (row for path in setting["paths"] for row in histories.get(path, [])):
            for metric, value in row.items():
                if metric not in _NOT_CURVES and value is not None:
                    points[metric][row["outer_iterations"]].append(value)
        for metric, series in points.items():
            steps = sorted(series, reverse=True)[:: -(-len(series) // MAX_POINTS)][::-1]
            bands = {name: [float(f"{pick(series[step]):.5g}") for step in steps] for name, pick in _BANDS.items()}
            found[metric].append({"name": setting_name(setting["values"]), "x": steps, **bands})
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
    """The best mean score at each step size and inner-iteration count, or else over the first two keys."""
    scored = [setting for setting in settings if setting["score"] is not None]
    keys = list(scored[0]["values"]) if scored else []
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
