"""Assembling report.html, results.csv and history.csv from a run folder."""

import json
import traceback
from collections.abc import Sequence
from typing import Any

from ..evaluation.figures import precise
from ..evaluation.scenario import as_csv
from ..evaluation.solving import SOLVED
from ..evaluation.verdict import sentences
from ..runs.files import WritableFolder
from ..runs.folder import WORST_CASE, Run, finite
from ..runs.ranking import by_game, game_of, ranked_settings
from ..runs.tables import results_of, setting_name, short, target_sentences, trial_entries
from ..runs.writing import write_judgement
from ..saved.assets import sound_checkpoint
from ..saved.comparisons import judgement_of
from ..saved.players import open_pair
from .analysis import analyse, chosen_slice
from .charts import Entry, curves, cycles, heat_maps, studies
from .finding import finding_of

REPORT = "report.html"
CURVED_SETTINGS, TOURNAMENT_SETTINGS, TOURNAMENT_SEEDS, TABLE_ROWS = 8, 3, 3, 5000


def write_report(folder: WritableFolder, states: Sequence[str] = ()) -> list[str]:
    """Write the page and its tables, and return the verdict's sentences. `states` name the axes of one more slice."""
    import jinja2
    from plotly.offline import get_plotlyjs

    run = Run(folder)
    summary = run.live_summary()
    trials = trial_entries(summary)
    settings = summary["settings"] if run.is_sweep else ranked_settings(trials, 1)
    runs = {trial["path"]: Run(folder / trial["path"]) if run.is_sweep else run for trial in trials if trial["config"]}
    histories = {path: each.metrics() for path, each in runs.items()}
    warnings = _warnings(summary, trials, histories)
    analysis: dict[str, Any] = {}
    if settings and settings[0]["score"] is not None:
        scored = {trial["path"] for trial in trials if trial["score"] is not None}
        try:
            analysis = _analyse(run, [each for each in settings if each["score"] is not None], runs, scored)
        except Exception as error:  # The curves and tables are still worth having.
            warnings.append(f"The best trial could not be judged: {traceback.format_exception_only(error)[-1].strip()}")

        if analysis and states:
            analysis["slices"] = [chosen_slice(open_pair(run.folder), states), *analysis["slices"]]
        if analysis and run.is_sweep and (scenario := run.best().folder.read(WORST_CASE)):
            folder.write(WORST_CASE, scenario)
    table = results_of(folder, history=False)
    folder.write("results.csv", as_csv(table).encode())
    folder.write("history.csv", as_csv(results_of(folder, history=True)).encode())
    shown = [
        name
        for name in table
        if "/" not in name and not name.endswith(("_gradient_norm", "_entropy", "_kl", "seconds"))
    ]
    is_study = len(by_game(settings)) > 1
    if len(table):
        table = (
            table.head(TABLE_ROWS)
            if is_study
            else table.sort_values("score", ascending=False, na_position="last").head(TABLE_ROWS)
        )
    data = {
        "curves": curves(settings[:CURVED_SETTINGS], histories),
        "heatMaps": heat_maps(settings),
        "replays": analysis.get("replays", []),
        "maps": analysis.get("maps", []),
        "trajectories": analysis.get("trajectories", []),
        "slices": analysis.get("slices", []),
        "prices": analysis.get("prices"),
        "bounds": analysis.get("bounds"),
        "studies": studies(settings, trials),
        "robustness": analysis.get("gap", {}).get("robustness"),
    }
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    environment.filters.update(short=short, precise=precise)
    verdict = _closing_lines(run, analysis["gap"], game_of(settings[0]) if is_study else {}) if analysis else []
    page = environment.get_template("report.html").render(
        name=str(folder).rstrip("/").rpartition("/")[2],
        manifest=run.manifest,
        config=json.dumps(run.manifest["config"], indent=2),
        summary=summary,
        trial_count=len(trials),
        best=settings[0] if settings and settings[0]["score"] is not None else None,
        verdict=verdict,
        finding=finding_of(summary) if run.is_sweep else None,
        is_study=is_study,
        warnings=warnings,
        analysis=analysis,
        headers=shown,
        rows=finite(table[shown].to_dict("split")["data"]),
        data=finite(data),
        plotly=get_plotlyjs(),
    )
    folder.write(REPORT, page.encode())
    return verdict + warnings


def _closing_lines(run: Run, gap: Entry, game: Entry) -> list[str]:
    """`game` has the swept values of the game that is shown, in a study."""
    lines = [f"Each game has its own answer. This is that for {setting_name(game)}:"] if game else []
    lines += sentences(gap)
    is_solvable = (
        gap["value"] is not None and "hides_state" not in gap and run.best().config.algorithm.gradient != SOLVED
    )
    if is_solvable and gap["verdict"] != "near_equilibrium":
        lines.append("This game can be solved with no training. `ray-stackelberg solve GAME --out DIR` does that.")
    return lines


def _analyse(run: Run, settings: list[Entry], runs: dict[str, Run], scored: set[str]) -> dict[str, Any]:
    best = open_pair(run.folder)
    entrants = {}
    for setting in [each for each in settings if game_of(each) == game_of(settings[0])][:TOURNAMENT_SETTINGS]:
        paths = [path for path in setting["paths"] if path in scored][:TOURNAMENT_SEEDS]
        if runs[paths[0]].config.game.name == run.best().config.game.name:
            entrants[setting_name(setting["values"])] = [open_pair(runs[path].folder) for path in paths]
    trial, checkpoint = run.best(), sound_checkpoint(run.best())
    judgement = judgement_of(run, best)
    # While training goes on, the folder is its writer's, and the checkpoint may have changed meanwhile.
    if (
        "checkpoint" not in judgement
        and isinstance(trial.folder, WritableFolder)
        and run.live_summary()["status"] != "running"
    ):
        write_judgement(trial.folder, checkpoint, judgement)
    return analyse(entrants, best, judgement)


def _warnings(summary: Entry, trials: list[Entry], histories: dict[str, list[Entry]]) -> list[str]:
    def named(paths: list[str]) -> str:
        if "trials" not in summary:
            return "This run"
        return f"{len(paths)} of {len(trials)} trials ({', '.join(paths[:3])}{', ...' if paths[3:] else ''})"

    warnings = []
    for status in ("diverged", "failed"):
        if hit := [trial for trial in trials if trial["status"] == status]:
            warnings.append(
                f"{named([each['path'] for each in hit])} {status}: {hit[0]['error'].strip().splitlines()[-1]}"
            )
    if cycling := [path for path, history in histories.items() if cycles(history)]:
        warnings.append(
            f"{named(cycling)} may be cycling: self-play return still swings to and fro. Try decaying step sizes."
        )
    if not all(trial.get("target_met", True) for trial in trials):
        warnings += target_sentences(trials)
    if summary["status"] in ("running", "interrupted"):
        warnings.append(f"Training is {summary['status']}, so these figures are not final.")
    return warnings
