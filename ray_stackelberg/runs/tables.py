"""A folder's results as a DataFrame and as CSV."""

import json
import math
import os
from typing import TYPE_CHECKING, Any

from .folder import Location, Run

if TYPE_CHECKING:
    import pandas


def short(value: Any) -> str:
    """A value as people read it: numbers to about three digits, and a dash for none."""
    if value is None or value != value:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"
    return str(value)


def setting_name(values: dict[str, Any]) -> str:
    return ", ".join(f"{key.rpartition('.')[2]} {short(value)}" for key, value in values.items()) or "this run"


def trial_name(entry: dict[str, Any]) -> str:
    """Its swept values and its seed, in brackets. A run that is no sweep's has none."""
    return "" if entry["path"] == "." else f"({setting_name(entry['values'] | {'seed': entry['config']['seed']})})"


def trial_entries(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """A sweep's trials, or a run as the only trial."""
    return summary.get("trials", [{"path": ".", "setting": 0, "values": {}, **summary}])


def results(folder: str | os.PathLike[str], history: bool = False) -> "pandas.DataFrame":
    """A row for each trial with its swept values and latest metrics; with `history`, for each checkpoint."""
    return results_of(folder, history)


def results_of(location: Location, history: bool) -> "pandas.DataFrame":
    import pandas

    run, rows = Run(location), []
    summary = run.live_summary()
    # A trial that is not scored by its gap is judged by the report, if it is the best.
    judged_later = [(summary.get("best") or {}).get("path"), "."]
    for trial in trial_entries(summary):
        values = {
            key: json.dumps(value) if isinstance(value, list | dict) else value
            for key, value in trial["values"].items()
        }
        label = {
            "path": trial["path"],
            "status": trial["status"],
            "seed": trial["config"].get("seed"),
            **values,
        }
        if not history:
            progress = {name: trial.get(name) for name in ("score", "outer_iterations", "moves")}
            judged = {name: trial.get("metrics", {}).get(name) for name in ("worst_case", "value")}
            if judged["worst_case"] is None and trial["config"] and trial["path"] in judged_later:
                gap = ((Run(run.folder / trial["path"]) if run.is_sweep else run).judgement() or {}).get("gap", {})
                judged = {name: gap.get(name) for name in judged}
            rows.append({**label, **progress, **judged, **trial.get("metrics", {}), **progress, **judged})
        elif trial["config"]:
            rows += [{**label, **row} for row in (Run(run.folder / trial["path"]) if run.is_sweep else run).metrics()]
    return pandas.DataFrame(rows)


def target_sentences(trials: list[dict[str, Any]]) -> list[str]:
    """Whether the trials that have finished met `algorithm.target_gap`."""
    ended = [trial for trial in trials if "target_met" in trial]
    if len(trials) > 1 and ended:
        return [f"{sum(trial['target_met'] for trial in ended)} of {len(ended)} trials met algorithm.target_gap."]
    if not ended:
        return []
    found, target = ended[0]["relative_gap"], ended[0]["config"]["algorithm"]["target_gap"]
    share = "not finite" if found is None or math.isinf(found) else f"{100 * found:.3g}%"
    if ended[0]["target_met"]:
        return [f"The target of {100 * target:g}% is met: the gap found is {share}."]
    return [
        f"The target of {100 * target:g}% is NOT met: the least gap found is {share}, and those players are deployed. "
        "To go on, resume with a longer algorithm.time_limit."
    ]
