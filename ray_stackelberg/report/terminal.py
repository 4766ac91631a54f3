"""Tables and the progress bar."""

import json
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from importlib import import_module
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ..evaluation.verdict import weak_search_sentences
from ..runs.folder import finite
from ..runs.tables import short, target_sentences, trial_entries, trial_name
from ..tune.observer import Observer
from .finding import finding_of

LINE_SECONDS = 15
#: The first iterations run uncompiled, so no time left is shown before this share of them is done.
WARM_UP_SHARE = 0.05
#: The time left comes from the pace over so long, which spans several trials and their judging.
PACE_SECONDS = 600
PHASES = {
    "starting": "starting",
    "compiling": "compiling",
    "training": "training",
    "scoring": "scoring with a quick search",
    "judging": "judging: searching for the best reply to each player",
}

#: A run's figures, each with what it is a mean of. Those of the judgement come first.
JUDGED = {
    "worst_case": "mean return over the starts, against the strongest follower found",
    "value": "mean return over the starts under best play",
    "gap": "the leader's worst case less the follower's, as far as a search found",
    "safe_share": "share of the starts that are called safe",
}
FIGURES = {
    "score": "what a sweep would rank it by; higher is better",
    "bellman_error": "mean over the starts, looking one round ahead",
}


def console() -> Console:
    """Names and values are printed as they are, never read as markup. A log file gets long lines."""
    made = Console(markup=False, highlight=False, emoji=False)
    if not made.is_terminal and not made.is_jupyter:
        made.width = 200
    return made


def say(text: str) -> None:
    print(text, flush=True) if console().is_jupyter else console().print(text, soft_wrap=True)


def print_json(value: Any) -> None:
    print(json.dumps(finite(value)))


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*map(short, row))
    say(title)
    console().print(table)


def headline(metrics: dict[str, Any]) -> dict[str, Any]:
    """The first rate, or else the return, of each match against a reference opponent."""
    shown: dict[str, tuple[str, Any]] = {}
    for name, value in metrics.items():
        match, _, figure = name.partition("/")
        if figure and shown.get(match, ("return",))[0] == "return" and figure not in ("end_rate", "timeout_rate"):
            shown[match] = figure, value
    return {f"{match} {figure}".replace("_vs_", " vs "): value for match, (figure, value) in shown.items()}


def print_summary(summary: dict[str, Any], with_judged: bool = True) -> None:
    """`with_judged` is False where the closing lines follow, since they give those figures in full."""
    trials = trial_entries(summary)
    if "trials" not in summary:
        metrics = summary.get("metrics", {})
        known = metrics | {"score": summary["score"]}
        meanings = FIGURES | JUDGED if with_judged else FIGURES
        rows = [(name, known[name], meaning) for name, meaning in meanings.items() if name in known]
        rows += [
            (name, value, "mean over that match's games, from other starts")
            for name, value in headline(metrics).items()
        ]
        length = (settings := summary["config"]["algorithm"])["outer_iterations"]
        of = f" in {summary['restarts'] + 1} starts" if "restarts" in summary else ""
        count = f"{summary['outer_iterations']:,}" + ("" if of else f" of {length:,}" * (not settings.get("moves")))
        state = f" ({PHASES[summary['phase']]})" if summary["status"] == "running" and "phase" in summary else ""
        state += " at its time limit" if summary.get("timed_out") else ""
        title = f"Run {summary['status']}{state}: {count} outer iterations{of}, {summary['moves']:,} moves"
        for line in weak_search_sentences(metrics) if with_judged else ():
            say(line)
        print_table(title, ["measure", "value", "what it is"], rows)
    else:
        statuses = [trial["status"] for trial in trials]
        counts = ", ".join(f"{statuses.count(name)} {name}" for name in dict.fromkeys(statuses)) or "none started"
        say(f"Sweep {summary['status']}: {summary.get('planned_trials', len(trials))} trials, {counts}.")
        tables, sentences = finding_of(summary)
        for table in tables:
            print_table(*table)
        for line in sentences:
            say(line)
    for line in target_sentences(trials):
        say(line)
    for error in dict.fromkeys(trial["error"] for trial in trials if trial.get("error")):
        hit = [trial for trial in trials if trial.get("error") == error]
        where = (
            "The run" if "trials" not in summary else hit[0]["path"] + (f" and {len(hit) - 1} more" if hit[1:] else "")
        )
        say(f"{where} {hit[0]['status']}: {error}")


def _notebook_output() -> Any:
    return import_module("IPython.display").display({"text/plain": "starting Ray"}, raw=True, display_id=True)


class ProgressBar(Observer):
    """A bar with the time left on a terminal; in a log, a line now and then."""

    def __init__(self) -> None:
        columns = (
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.description}", markup=False),
        )
        live = console().is_terminal and not console().is_jupyter
        # A notebook gets a bar of its own, which needs no widgets.
        self.cell = _notebook_output() if console().is_jupyter else None
        self.bar = progress.Progress(
            *columns, console=console(), disable=not live, transient=True, speed_estimate_period=PACE_SECONDS
        )
        self.task = self.bar.add_task("starting Ray", total=None)
        self.printed = time.monotonic()
        self.shown: dict[str, int] = {}
        self.phases: Mapping[str, int] = {}
        self.printed_phase = ""

    def note(self, text: str) -> None:
        say(text) if self.cell else self.bar.console.print(text, soft_wrap=True)

    def in_phases(self, counts: Mapping[str, int]) -> None:
        self.phases = counts

    def advanced(self, done: float, total: float) -> None:
        now, left, is_single = time.monotonic(), "", sum(self.phases.values()) == 1
        doing = ", ".join(PHASES[name] if is_single else f"{count} {name}" for name, count in self.phases.items())
        self.bar.update(self.task, total=total, completed=done if done > WARM_UP_SHARE * total else None)
        if seconds := self.bar.tasks[0].time_remaining:
            left = f", {timedelta(seconds=seconds)} of training left"
        text = f"{done:,.0f}/{total:,.0f} outer iterations{left}{doing and f' ({doing})'}"
        # A log gets a line as soon as one of the long, silent phases begins. A sweep's trials have their own.
        is_silent = not {"compiling", "judging"}.isdisjoint(self.phases) and set(self.shown) <= {"."}
        is_news = is_single and is_silent and doing != self.printed_phase
        self.bar.update(self.task, description=text)
        if self.cell is not None:
            self.cell.update(
                {"text/html": f'<progress value="{done}" max="{total}"></progress> {text}', "text/plain": text},
                raw=True,
            )
        elif self.bar.disable and (is_news or now > self.printed + LINE_SECONDS):
            self.printed, self.printed_phase = now, doing
            self.note(f"{done / total:.0%}: {text}")

    def trial_changed(self, entry: dict[str, Any]) -> None:
        """A line for each trial's first score, each fifth of its length, and its end."""
        # A score that was found beside the training is of an earlier iteration than the saved state.
        done = (
            entry["metrics"].get("outer_iterations", entry["outer_iterations"])
            if entry["status"] == "running"
            else entry["outer_iterations"]
        )
        fifth = 5 * done // entry["config"]["algorithm"]["outer_iterations"]
        if entry["status"] == "running" and self.shown.get(entry["path"]) == fifth:
            return
        self.shown[entry["path"]] = fifth
        figures = {"score": entry["score"], **dict(list(headline(entry["metrics"]).items())[:1])}
        if gaps := {name: entry["metrics"][name] for name in ("gap", "outcome_gap") if name in entry["metrics"]}:
            so_far = " so far" if entry["status"] == "running" else ""
            figures = {name.replace("_", " ") + so_far: value for name, value in gaps.items()}
        state = "stopped early" if entry.get("stopped_early") else entry["status"]
        name = "" if entry["path"] == "." else f"{entry['path']} {trial_name(entry)} "
        self.note(f"{name}{state} at {done}: " + ", ".join(f"{key} {short(value)}" for key, value in figures.items()))
