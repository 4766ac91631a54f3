"""`train`, `sweep` and `resume` on a real Ray."""

import shutil
import socket
import threading

import numpy as np
import pytest
from support import GAMES, ROOT, same_bits, saved_state, summary, trainer_for, wait_for

from ray_stackelberg import load, results

pytestmark = pytest.mark.usefixtures("cluster")
QUICK = ["report.at_end=false", "evaluation.games=8", "algorithm.batch_size=16"]


def test_a_sweep_end_to_end_then_moved_and_extended(cli, tmp_path):
    out, moved = tmp_path / "sweep", tmp_path / "moved"
    space = "sweep.space={algorithm.leader_lr: {grid: [1e-3, 5e-2]}, algorithm.gradient: {grid: [pathwise, reinforce]}}"
    lengths = ["algorithm.outer_iterations=6", "checkpoint.every=2", "game.params.horizon=4"]
    outcome = cli("sweep", "budget", space, "sweep.seeds=[0, 1]", *lengths, *QUICK, "--out", out)
    assert outcome.code == 0 and "Best: algorithm.leader_lr=" in outcome.out, outcome.out + outcome.err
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
        straight = trainer_for("budget", {"horizon": 4}, trial["config"]["seed"], batch_size=16, **settings).train(12)
        assert same_bits(saved_state(moved / trial["path"]).tensors, straight.updater.state())
        assert trial["moves"] == 12 * 4 * 16 * 4 * 2
    assert list(results(moved / "trials/00003", history=True)["outer_iterations"]) == [2, 4, 6, 8, 10, 12]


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


def test_optuna_and_asha_on_half_a_gpu_each_while_the_working_folder_vanishes(cli, tmp_path, monkeypatch):
    (job_folder := tmp_path / "job").mkdir()
    monkeypatch.chdir(job_folder)
    threading.Thread(target=lambda: wait_for((tmp_path / "sweep/.lock").exists) and job_folder.rmdir()).start()
    search = ["sweep.search=optuna", "sweep.samples=8", "sweep.scheduler=asha", "sweep.reduction_factor=2"]
    space, out = "sweep.space={algorithm.follower_lr: {loguniform: [1e-4, 1e-1]}}", tmp_path / "sweep"
    lengths = ["algorithm.outer_iterations=8", "checkpoint.every=2", "game.params.horizon=4"]
    outcome = cli("sweep", "budget", space, *search, *lengths, *QUICK, "resources.gpus_per_learner=0.5", "--out", out)
    trials = summary(out)["trials"]
    assert outcome.code == 0 and len(trials) == 8 and "A GPU was reserved" in outcome.out
    assert {trial["stopped_early"] for trial in trials} == {True, False}
    assert all((trial["outer_iterations"] < 8) == trial["stopped_early"] for trial in trials)
    assert summary(out)["best"]["outer_iterations"] == 8


def test_the_example_trains_into_s3_and_serves_as_a_frozen_opponent(cli, tmp_path, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    for name, value in {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    try:
        boto3.client("s3", "us-east-1", endpoint_url=f"http://127.0.0.1:{port}").create_bucket(Bucket="results")
        remote = f"s3://results/first?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"
        example = ["train", ROOT / "examples/thermostat.yaml", "algorithm.outer_iterations=4", *QUICK]
        assert cli(*example, "--out", remote).code == 0
        assert cli("status", remote, "--json").json()["outer_iterations"] == 4
        assert cli(*example, "--out", remote).code == 2
        first = load(remote)
        assert cli(*example, f"algorithm.frozen_leader={remote}", "seed=1", "--out", tmp_path / "second").code == 0
    finally:
        server.stop()
    second, states = load(tmp_path / "second"), np.linspace(-2, 2, 5)[:, None]
    assert np.array_equal(second.leader(states), first.leader(states))
    assert not np.array_equal(second.follower(states, states), first.follower(states, states))
