"""`train`, `sweep` and `resume` on a real Ray."""

import json
import shutil
import signal
import threading

import numpy as np
import pytest
import torch
from support import GAMES, blocks, same_bits, saved_state, summary, trainer_for, wait_for

from ray_stackelberg import load, results
from ray_stackelberg.config.sections import Sweep
from ray_stackelberg.runs.folder import Run
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.tune.launch import launch
from ray_stackelberg.tune.messages import Cadence
from ray_stackelberg.tune.observer import Observer
from ray_stackelberg.tune.preflight import configure
from ray_stackelberg.tune.search import Search

pytestmark = pytest.mark.usefixtures("cluster")
QUICK = ["report.at_end=false", "evaluation.games=8", "algorithm.batch_size=17", "evaluation.score=reference"]


def test_a_sweep_end_to_end_then_moved_and_extended(cli, tmp_path):
    out, moved = tmp_path / "sweep", tmp_path / "moved"
    space = "sweep.space={algorithm.leader_lr: {grid: [1e-3, 5e-2]}, algorithm.gradient: {grid: [pathwise, reinforce]}}"
    lengths = ["algorithm.outer_iterations=6", "checkpoint.every=2", "game.params.horizon=4"]
    outcome = cli("sweep", "budget", space, "sweep.seeds=[0, 1]", *lengths, *QUICK, "--out", out)
    assert outcome.code == 0 and "Highest score: algorithm.leader_lr=" in outcome.out, outcome.out + outcome.err
    table = results(out)
    means = table.groupby(["algorithm.leader_lr", "algorithm.gradient"])["score"].mean()
    assert list(table["status"]) == ["finished"] * 8
    assert tuple(summary(out)["best"]["values"].values()) == means.idxmax()
    assert len(list((out / "trials/00000/checkpoints").iterdir())) == 2
    states = np.zeros((1, 1))
    assert load(out).leader(states) == load(out / summary(out)["best"]["path"]).leader(states)

    before = {path: path.read_bytes() for path in out.glob("trials/**/*") if path.is_file()}
    assert cli("sweep", "quickstart", "--out", out).code == 2
    assert cli("resume", out, "algorithm.leader_lr=1").code == 2
    assert cli("resume", out).code == 0
    assert before == {path: path.read_bytes() for path in out.glob("trials/**/*") if path.is_file()}

    shutil.move(out, moved)
    truncated = moved / "trials/00003/checkpoints/000000006.safetensors"
    truncated.write_bytes(truncated.read_bytes()[:-9])
    assert cli("resume", moved, "algorithm.outer_iterations=12", "resources.concurrent_trials=1").code == 0
    for trial in summary(moved)["trials"]:
        settings = {key.partition(".")[2]: value for key, value in trial["values"].items()}
        straight = trainer_for("budget", {"horizon": 4}, trial["config"]["seed"], batch_size=17, **settings).train(12)
        assert same_bits(saved_state(moved / trial["path"]).tensors, straight.updater.state())
        assert trial["moves"] == 12 * 4 * 17 * 4 * 2
    assert list(results(moved / "trials/00003", history=True)["outer_iterations"]) == [2, 4, 6, 8, 10, 12]


@pytest.mark.slow
def test_a_sweep_outlives_trials_that_diverge_raise_or_are_killed(cli, tmp_path):
    out, space = tmp_path / "sweep", "sweep.space={game.params.fault: {grid: [die, nan, raise, none]}}"
    game = [f"game.name={GAMES}:Line", f"game.params.marker={tmp_path / 'died'}"]
    outcome = cli(
        "sweep",
        "budget",
        *game,
        space,
        "algorithm.outer_iterations=6",
        "checkpoint.every=1",
        *QUICK,
        "--out",
        out,
    )
    killed, diverged, failed, sound = summary(out)["trials"]
    assert outcome.code == 0 and (tmp_path / "died").exists()
    assert [each["status"] for each in (killed, diverged, failed, sound)] == [
        "finished",
        "diverged",
        "failed",
        "finished",
    ]
    assert same_bits(saved_state(out / killed["path"]).tensors, saved_state(out / sound["path"]).tensors)
    assert "games.py" in failed["error"] and "the boiler burst" in outcome.out
    assert diverged["score"] is None and 0 < diverged["outer_iterations"] < 6
    assert np.isfinite(load(out / diverged["path"]).leader(np.zeros((1, 1)))).all()


def test_optuna_and_asha_while_the_working_folder_vanishes(cli, tmp_path, monkeypatch):
    (job_folder := tmp_path / "job").mkdir()
    monkeypatch.chdir(job_folder)
    threading.Thread(target=lambda: wait_for((tmp_path / "sweep/.lock").exists) and job_folder.rmdir()).start()
    search = ["sweep.search=optuna", "sweep.samples=8", "sweep.scheduler=asha", "sweep.reduction_factor=2"]
    space, out = "sweep.space={algorithm.follower_lr: {loguniform: [1e-4, 1e-1]}}", tmp_path / "sweep"
    lengths = ["algorithm.outer_iterations=8", "checkpoint.every=2", "game.params.horizon=4"]
    outcome = cli("sweep", "budget", space, *search, *lengths, *QUICK, "--out", out)
    trials = summary(out)["trials"]
    assert outcome.code == 0 and len(trials) == 8
    assert {trial["stopped_early"] for trial in trials} == {True, False}
    assert all((trial["outer_iterations"] < 8) == trial["stopped_early"] for trial in trials)
    assert summary(out)["best"]["outer_iterations"] == 8


@pytest.mark.slow
def test_asha_keeps_its_rungs_across_a_resume(cli, tmp_path):
    """The trial that is added is the worst, and alone at its rung unless the earlier ones are remembered."""
    space = "sweep.space={algorithm.follower_lr: {choice: [3e-2]}, algorithm.leader_lr: {choice: [2e-2, 9]}}"
    lengths = ["algorithm.outer_iterations=4", "checkpoint.every=2", "game.params.horizon=4"]
    search = ["sweep.search=random", "sweep.samples=1", "sweep.scheduler=asha", "sweep.reduction_factor=2"]
    sweep = Sweep(space={"f": {"choice": [0]}, "l": {"choice": [0, 1]}}, search="random")
    seed = next(seed for seed in range(99) if [Search(sweep, seed).ask(at)["l"] for at in (0, 1)] == [0, 1])
    assert cli("sweep", "budget", space, *search, *lengths, *QUICK, f"seed={seed}", "--out", tmp_path).code == 0
    assert cli("resume", tmp_path, "sweep.samples=2").code == 0
    assert [(each["outer_iterations"], each["stopped_early"]) for each in summary(tmp_path)["trials"]] == [
        (4, False),
        (2, True),
    ]


@pytest.mark.slow
def test_a_population_replaces_its_worst_and_resumes_to_the_same_bits(cli, tmp_path):
    space = "sweep.space={algorithm.leader_lr: {grid: [2e-2, 3]}}"
    common = ["sweep", "budget", space, "sweep.scheduler=pbt", "checkpoint.every=2", "game.params.horizon=4", *QUICK]
    assert cli(*common, "algorithm.outer_iterations=4", "--out", tmp_path / "whole").code == 0
    assert cli(*common, "algorithm.outer_iterations=2", "--out", tmp_path / "parts").code == 0
    assert cli("resume", tmp_path / "parts", "algorithm.outer_iterations=4").code == 0
    whole, parts = (summary(tmp_path / name)["trials"] for name in ("whole", "parts"))
    assert [each["outer_iterations"] for each in whole] == [4] * 2 and "2" in Run(
        tmp_path / "whole/trials/00001"
    ).manifest["lineage"]
    assert [each["values"] for each in whole] == [each["values"] for each in parts]
    assert all(
        same_bits(*(saved_state(tmp_path / name / each["path"]).tensors for name in ("whole", "parts")))
        for each in whole
    )


@pytest.mark.slow
def test_an_interruption_fetches_the_state_that_a_trial_has_not_sent(tmp_path, monkeypatch):
    class Interrupting(Observer):
        def advanced(self, done, total):
            if done > 20 and not hasattr(self, "done"):
                self.done = done
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Cadence, "among", lambda trials: Cadence(0.2, 1000))
    plan = configure("budget", {"algorithm.outer_iterations": 10**7, "checkpoint.every": 10**7}, False)
    assert launch(plan, folder_at(tmp_path), observer=(observer := Interrupting()))["status"] == "interrupted"
    assert saved_state(tmp_path).outer_iterations >= round(observer.done)


def test_a_run_that_failed_at_once_leaves_its_folder_free_and_the_name_may_be_any(cli, tmp_path):
    out, short = tmp_path / "résultat 結果", ["algorithm.outer_iterations=2", *QUICK]
    (out / "checkpoints").mkdir(parents=True)
    assert cli("train", "budget", *short, "--out", out).code == 2
    (out / "checkpoints").rmdir()
    failing = [f"game.name={GAMES}:Line", "game.params.fault=raise", "game.params.horizon=40"]
    assert cli("train", "budget", *failing, *short, "--out", out).code == 1
    assert cli("train", "budget", *short, "--out", out).code == 0 and not list(out.glob("assets/*/*.py"))


CALLBACKS = """
import json
from ray import tune
from ray.rllib.callbacks.callbacks import RLlibCallback
class Logger(tune.Callback):
    def __init__(self, file): self.file = file
    def on_trial_result(self, trial, result, **_):
        with open(self.file, "a") as log:
            print(json.dumps([trial.config["algorithm"]["leader_lr"], result["score"]]), file=log)
class Inside(RLlibCallback):
    def on_train_result(self, **_):
        import warnings; warnings.warn("heard from inside")
"""


def test_callbacks_by_name_and_a_time_limit(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(CALLBACKS)
    callbacks = "callbacks=[{name: 'mine.py:Logger', params: {file: log.jsonl}}, 'mine.py:Inside']"
    outcome = cli(
        "train",
        "budget",
        callbacks,
        "algorithm.outer_iterations=1e7",
        "algorithm.time_limit=3",
        "checkpoint.every=1e6",
        *QUICK,
        "--out",
        "run",
    )
    ended = summary("run")
    assert outcome.code == 0 and "heard from inside" in outcome.out and "at its time limit" in outcome.out
    assert (
        ended["timed_out"]
        and not ended["stopped_early"]
        and json.loads((tmp_path / "log.jsonl").read_text()) == [0.02, ended["score"]]
    )
    assert cli("resume", "run").code == 0 and summary("run") == ended


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine whose GPU is only logical")
@pytest.mark.parametrize(
    "resources",
    [
        ["gpus_per_learner=0.5"],
        ["gpus_per_env_runner=0.5", "env_runners=1"],
        pytest.param(["gpus_per_learner=0.5", "learners=1"], marks=pytest.mark.slow),
    ],
)
def test_a_gpu_that_cannot_be_used_fails_the_run(cli, tmp_path, resources):
    outcome = cli("train", "budget", *QUICK, *(f"resources.{each}" for each in resources), "--out", tmp_path)
    assert outcome.code == 1 and "0.5 GPU was asked for" in outcome.err and summary(tmp_path)["outer_iterations"] == 0


def test_own_classes_travel_to_runners_and_twin_settings_run_once(cli, tmp_path):
    estimator, optimizer = blocks("extending.md")[:2]
    (own := tmp_path / "own.py").write_text(estimator + optimizer)
    rules = {"gradient": f"{own}:Plain", "optimizer": f"{own}:SignDescent", "schedule": "optimistic", "batch_size": 17}
    keys = [f"algorithm.{key}={value}" for key, value in rules.items()]
    space = "sweep.space={algorithm.inner_iterations: {grid: [1, 3]}}"
    more = "game.params.horizon=3", "algorithm.outer_iterations=2", "resources.env_runners=1", *QUICK
    outcome = cli("sweep", "grid_reach_avoid", space, *keys, *more, "--out", tmp_path / "run")
    said = " ".join(outcome.out.split())
    assert outcome.code == 0 and "run once, which left out 1" in said and "will not make this run faster" in said
    assert "Training 1 trial of" in said
    straight = trainer_for("grid_reach_avoid", {"horizon": 3}, **rules).train(4).updater.state()
    own.unlink()
    assert cli("resume", tmp_path / "run", "algorithm.outer_iterations=4", "resources.env_runners=0").code == 0
    (trial,) = summary(tmp_path / "run")["trials"]
    assert same_bits(saved_state(tmp_path / "run" / trial["path"]).tensors, straight)


def test_a_run_in_moves_whose_games_end_early_is_scored_only_when_a_score_is_due(cli, tmp_path):
    keys = "algorithm.gradient=reinforce", "algorithm.moves=30000", "checkpoint.every=10000"
    assert cli("train", "grid_reach_avoid", *keys, *QUICK, "--out", tmp_path / "run").code == 0
    (moves,) = results(tmp_path / "run", history=True)["moves"]
    assert 30_000 <= moves < 33_000
