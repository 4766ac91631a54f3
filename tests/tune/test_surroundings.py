"""What a run meets around it: a long TMPDIR, a Ray that cannot start, other code on a worker, and MLflow."""

import os
import subprocess

import pytest
from shared import COMMAND
from support import GAMES, ISOLATED, ORDINARY, require, summary

from ray_stackelberg.errors import RunError
from ray_stackelberg.tune import ledger
from ray_stackelberg.tune.launch import _find

QUICK = ["report.at_end=false", "evaluation.score=reference"]


def train_alone(tmp_path, **variables):
    require(namespaces=True)
    command = [
        *COMMAND,
        "train",
        "budget",
        "algorithm.outer_iterations=1",
        "game.params.horizon=2",
        *QUICK,
        "--out",
        tmp_path / "run",
    ]
    settings = [f"{name}={value}" for name, value in variables.items()]
    return subprocess.run([ISOLATED, "env", *settings, *command], capture_output=True, text=True, timeout=200)


@pytest.mark.slow
def test_a_run_works_under_a_batch_schedulers_long_tmpdir(tmp_path):
    (folder := tmp_path / ("t" * 124)).mkdir()
    done = train_alone(tmp_path, TMPDIR=folder)
    assert done.returncode == 0 and "Dashboard" in done.stdout, done.stdout + done.stderr


def test_a_failed_start_of_ray_ends_in_a_message(tmp_path):
    done = train_alone(tmp_path, RAY_TMPDIR=os.devnull)
    assert done.returncode == 1 and "Ray could not start" in done.stderr and "Traceback" not in done.stderr


def test_a_circle_of_causes_is_walked_once():
    first, second = ValueError(), KeyError()
    first.__cause__, second.__cause__ = second, first
    assert _find(first, RunError) is None and _find(first, KeyError) is second


def test_a_trial_tells_of_other_code_and_a_slow_path_and_counts_time_across_a_resume(
    cli, cluster, tmp_path, monkeypatch
):
    job = ledger.Job
    monkeypatch.setattr(ledger, "Job", lambda *arguments, **keywords: job(*arguments, **keywords, package="edited"))
    game = [
        f"{ORDINARY}:BranchesOnValues",
        "algorithm.gradient=pathwise",
        "algorithm.compile=true",
        "algorithm.outer_iterations=2",
    ]
    outcome = cli("train", *game, *QUICK, "--out", tmp_path)
    said = " ".join(outcome.out.split())
    assert "differs from the driver's" in said and said.count("runs in plain torch") == 1 and "into Python" in said

    limit = 0.9 * summary(tmp_path)["seconds"]
    assert cli("resume", tmp_path, "algorithm.outer_iterations=100000", f"algorithm.time_limit={limit}").code == 0
    assert summary(tmp_path)["timed_out"] and summary(tmp_path)["outer_iterations"] == 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_mlflow_gets_outer_iterations_and_failures(cli, cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    from mlflow import MlflowClient

    store = (tmp_path / "mlruns").as_uri()
    (tmp_path / "sweep.yaml").write_text(f"""
game: "{GAMES}:Line"
algorithm: {{gradient: reinforce, batch_size: 17, outer_iterations: 6}}
checkpoint: {{every: 3}}
resources: {{concurrent_trials: 1}}
sweep: {{space: {{game.params.fault: {{grid: [none, raise]}}}}}}
callbacks:
  - name: ray.air.integrations.mlflow:MLflowLoggerCallback
    params: {{tracking_uri: "{store}", experiment_name: tried}}
""")
    outcome = cli("sweep", tmp_path / "sweep.yaml", *QUICK, "--out", tmp_path / "sweep")
    assert outcome.code == 0 and "no longer called" not in outcome.out, outcome.out + outcome.err
    client = MlflowClient(store)
    runs = {run.info.status: run for run in client.search_runs([client.get_experiment_by_name("tried").experiment_id])}
    assert runs.keys() == {"FINISHED", "FAILED"}
    assert [each.step for each in client.get_metric_history(runs["FINISHED"].info.run_id, "score")] == [3, 6]
