"""The paper's reach-avoid experiments, and two controls that it lacks. Run it again to resume.

    python benchmarks/paper.py [--rules text|tournament] [--arms stackelberg,simultaneous] [KEY=VALUE ...]

Trains five seeds of each arm under the rules of the paper's text, or those of its authors' tournament. Then writes
results.json, results.md and bellman.png into `--out`, by default runs/paper/RULES.
"""

import argparse
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from ray_stackelberg import results
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.runs.folder import Run, holds_run
from ray_stackelberg.saved.comparisons import entrants_from, evaluate, interval, over_seeds, tournament
from ray_stackelberg.training.threads import use_threads

AT_ONCE = "algorithm.schedule=simultaneous"
SIMULTANEOUS = ["game.params.variant=simultaneous", "game.params.capture_penalty=200", AT_ONCE]
#: The preset, its outer iterations, and whether the players draw their moves when judged.
RULES = {"text": ("reach_avoid_paper", 10_000, False), "tournament": ("reach_avoid_tournament", 5000, True)}
#: Each arm's changes to the preset, and its multiple of the preset's outer iterations.
ARMS = {
    "stackelberg": ([], 1),
    "simultaneous": (SIMULTANEOUS, 1),
    "pursuit_evasion": (["game.params.variant=pursuit_evasion"], 1),
    "stackelberg_unnested": ([AT_ONCE], 1),
    # A nested outer iteration draws four batches, and a simultaneous one draws one.
    "simultaneous_same_samples": (SIMULTANEOUS, 4),
}


def train(out, preset, arms, iterations, overrides):
    for arm in arms:
        changes, multiple = ARMS[arm]
        if holds_run(out / arm) and Run(out / arm).summary()["status"] == "finished":
            continue
        length = [
            f"algorithm.outer_iterations={iterations * multiple}",
            f"checkpoint.every={iterations * multiple // 10}",
        ]
        arguments = ["sweep", preset, *changes, *length, *overrides, "--out", str(out / arm)]
        if holds_run(out / arm):
            arguments = [
                "resume",
                str(out / arm),
                *(each for each in overrides if each.startswith("resources.")),
            ]
        if subprocess.call([sys.executable, "-m", "ray_stackelberg", *arguments]):
            sys.exit(f"{arm} did not finish. Run this command again to go on.")


def judge(out, arms):
    entrants = {arm: next(iter(entrants_from([str(out / arm)]).values())) for arm in arms}
    figures = {"tournament": tournament(entrants, games=200, seed=0), "arms": {}}
    for arm, pairs in entrants.items():
        found = {
            name: over_seeds([_numbers(evaluate(pair, name, 1000, 0, Effort())) for pair in pairs])
            for name in ("chaser", "obstacles")
        }
        # The beam search needs players that take their likeliest moves.
        plain = [replace(pair, settings=pair.settings.model_copy(update={"mixed": False})) for pair in pairs]
        found["best-response"] = over_seeds(
            [_numbers(evaluate(pair, "best-response", 50, 0, Effort(width=128))) for pair in plain]
        )
        curve = results(out / arm, history=True).groupby("outer_iterations")["bellman_error"]
        found["bellman"] = [[int(step), errors.mean(), interval(list(errors))] for step, errors in curve]
        figures["arms"][arm] = found
    return figures


def _numbers(result):
    return {key: value for key, value in result.items() if not isinstance(value, str | dict | bool)}


def _cell(figures, key, scale=100):
    if figures[key] is None:
        return "-"
    bounds = figures["intervals"][key]
    return f"{scale * figures[key]:.1f}" + (f" [{scale * bounds[0]:.0f}, {scale * bounds[1]:.0f}]" if bounds else "")


def _table(headers, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [headers, ["---"] * len(headers), *rows]) + "\n"


def markdown(figures):
    arms = list(figures["arms"])
    matches = {(each["follower"], each["leader"]): each for each in figures["tournament"]["matches"]}
    wins = [[follower, *(_cell(matches[follower, leader], "reach_rate", 50) for leader in arms)] for follower in arms]
    lengths = [
        [
            follower,
            *(_cell(matches[follower, arms[0]], key, 1) for key in ("rounds_in_win", "rounds_in_loss")),
        ]
        for follower in arms
    ]
    columns = [("chaser", "reach_rate"), ("chaser", "capture_rate"), ("obstacles", "reach_rate")]
    columns += [("obstacles", "capture_rate"), ("best-response", "outcome_gap")]
    others = [[arm, *(_cell(found[name], key) for name, key in columns)] for arm, found in figures["arms"].items()]
    bellman = [
        [
            arm,
            *(f"{mean:.1f}" + (f" [{span[0]:.1f}, {span[1]:.1f}]" if span else "") for _, mean, span in ends),
        ]
        for arm, found in figures["arms"].items()
        for ends in [(found["bellman"][0], found["bellman"][-1])]
    ]
    return "\n".join(
        [
            _table(["wins of 50: follower, against leader", *arms], wins),
            _table([f"follower against the {arms[0]} leader", "rounds in a win", "rounds in a loss"], lengths),
            _table(["%", *(f"{name} {key}" for name, key in columns)], others),
            _table(["Bellman error", "after a tenth of training", "at the end"], bellman),
        ]
    )


def plot(figures, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for arm, found in figures["arms"].items():
        if arm != "pursuit_evasion":  # Its reward is in other units.
            steps, means, spans = zip(*found["bellman"], strict=True)
            done = [step / steps[-1] for step in steps]
            axes.plot(done, means, label=arm)
            if all(spans):
                axes.fill_between(done, *zip(*spans, strict=True), alpha=0.15)
    axes.set(xlabel="fraction of training", ylabel="Bellman error", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--rules", choices=RULES, default="text")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--iterations", type=int, help="in place of the rules' own budget")
    parser.add_argument("--arms", type=lambda text: text.split(","), default=list(ARMS), help=", ".join(ARMS))
    options = parser.parse_args()
    preset, iterations, mixed = RULES[options.rules]
    options.out = options.out or Path("runs/paper", options.rules)
    given = [f"algorithm.mixed={mixed}", "report.at_end=false", "resources.dashboard=false", *options.overrides]
    train(options.out, preset, options.arms, options.iterations or iterations, given)
    use_threads(1)
    figures = judge(options.out, options.arms)
    (options.out / "results.json").write_text(json.dumps(figures, indent=1))
    (options.out / "results.md").write_text(markdown(figures))
    plot(figures, options.out / "bellman.png")
    print(markdown(figures))
