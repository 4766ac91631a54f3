"""Reading, judging and exporting saved runs. Each fixture was written by its own format version."""

import json
import resource
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from ray import cloudpickle
from support import FIXTURES, GAMES, OWN, TRAPS, saved_run, saved_state, summary
from tensorboardX.proto.event_pb2 import Event

from ray_stackelberg import InputError, load, results
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.errors import RunError
from ray_stackelberg.runs.checkpoints import save_checkpoint
from ray_stackelberg.runs.migrations import FORMAT_VERSION, migrated
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.saved.comparisons import interval

SWEEP, RUN = FIXTURES / "v1" / "sweep", FIXTURES / "v1" / "run"


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(RUN, tmp_path / "run")


RECORDED = {
    f"v{version}/{kind}": actions
    for version in range(1, FORMAT_VERSION + 1)
    for kind, actions in json.loads((FIXTURES / f"v{version}" / "actions.json").read_text()).items()
}


@pytest.mark.parametrize("name", RECORDED)
def test_every_format_version_opens_and_plays_as_it_did(cli, name):
    folder, recorded = FIXTURES / name, RECORDED[name]
    policies = load(folder)
    np.testing.assert_allclose(
        policies.leader(recorded["states"], recorded.get("round", 0)), recorded["leader"], atol=1e-5
    )
    np.testing.assert_allclose(
        policies.follower(recorded["states"], recorded["leader"], recorded.get("round", 0)),
        recorded["follower"],
        atol=1e-5,
    )
    assert cli("status", folder, "--json").json()["status"] == "finished"
    assert results(folder, history=True)["score"].notna().all()


def test_a_released_run_resumes(cli, cluster, run):
    assert cli("resume", run, "algorithm.outer_iterations=5", "report.at_end=false").code == 0
    assert saved_state(run).outer_iterations == summary(run)["outer_iterations"] == 5
    # What format 1's own release made of the same resume.
    expected = json.loads((FIXTURES / "v1" / "resumed.json").read_text())
    np.testing.assert_allclose(
        load(run).follower(expected["states"], expected["states"], round=0), expected["follower"], atol=1e-5
    )
    assert json.loads((run / "run.json").read_text())["config"]["algorithm"]["clock"] is False


@pytest.mark.parametrize(("version", "kind", "trial"), [("v2", "run", "."), ("v3", "sweep", "trials/00000")])
def test_an_older_run_resumes_as_its_own_release_resumed_it(cli, cluster, tmp_path, version, kind, trial):
    run = shutil.copytree(FIXTURES / version / kind, tmp_path / kind)
    for manifest in run.rglob("run.json"):  # The weights do not depend on the score, and a gap takes long.
        manifest.write_text(manifest.read_text().replace('"score": "auto"', '"score": "reference"'))
    assert cli("resume", run, "algorithm.outer_iterations=8", "resources.concurrent_trials=1").code == 0
    expected = json.loads((FIXTURES / version / "resumed.json").read_text())
    for name, weights in expected.items():
        np.testing.assert_allclose(saved_state(run / trial).tensors[name], weights, atol=1e-4)


def test_an_older_run_does_not_take_up_a_newer_default():
    manifest = json.loads((FIXTURES / "v2" / "run" / "run.json").read_text())
    assert migrated(manifest)["config"]["algorithm"].keys() == Settings.model_fields.keys()


@pytest.mark.parametrize("folder", ["v3/run", "v3/sweep", "v4/run", "v4/sweep"])
def test_loaded_policies_can_be_sent_to_another_process(folder):
    policies = load(FIXTURES / folder)
    states = policies.game.start(50, torch.Generator())
    actions = policies.leader(states, 0)
    assert torch.equal(cloudpickle.loads(cloudpickle.dumps(policies)).leader(states, 0), actions)


def test_load_starts_no_ray():
    script = f"import sys; from ray_stackelberg import load; load({str(RUN)!r}); print('ray' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_policies_answer_in_kind_and_refuse_bad_shapes():
    policies = load(SWEEP)
    states = policies.game.start(3, torch.Generator())
    assert isinstance(policies.leader(states, round=0), torch.Tensor) and isinstance(
        policies.leader(states.double().numpy(), round=0), np.ndarray
    )
    with pytest.raises(InputError, match=r"\[batch, 6\]"):
        policies.leader(states[0], round=0)
    with pytest.raises(InputError, match="0 to 2"):
        policies.follower(states, [0, 1, 3], round=0)


def test_tensorboard_events_hold_the_metrics():
    content = next(RUN.glob("events.out.tfevents.*")).read_bytes()
    event, row = (
        Event.FromString(content[12 : 12 + int.from_bytes(content[:8], "little")]),
        results(RUN, history=True).iloc[0],
    )
    assert event.step == row["outer_iterations"]
    assert {value.tag: value.simple_value for value in event.summary.value}["score"] == pytest.approx(row["score"])


def test_a_newer_format_is_refused(run):
    (run / "run.json").write_text((run / "run.json").read_text().replace('"format_version": 1', '"format_version": 99'))
    with pytest.raises(InputError, match=r"99.*Upgrade"):
        load(run)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:100], lambda data: b"", lambda data: data[:-1] + bytes([data[-1] ^ 1])]
)
def test_a_damaged_checkpoint_falls_back_with_a_message(run, caplog, damage):
    newest = run / "checkpoints" / "000000004.safetensors"
    newest.write_bytes(damage(newest.read_bytes()))
    assert saved_state(run).outer_iterations == 2
    assert "000000004.safetensors is truncated or damaged" in caplog.text


def test_a_failed_write_leaves_the_checkpoints_as_they_were(run):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 24, limits[1]))
    try:
        with pytest.raises(RunError, match="Earlier checkpoints are intact"):
            save_checkpoint(folder_at(run), 6, bytes(1 << 25), keep=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert len(list((run / "checkpoints").iterdir())) == 2 and saved_state(run).outer_iterations == 4


def test_a_second_writer_is_refused(cli, run):
    with folder_at(run).lock():
        outcome = cli("resume", run)
    assert outcome.code == 2 and "Another process" in outcome.err


@pytest.mark.parametrize(
    "against",
    ["self", "random", "chaser", "goal_seeker", "obstacles", SWEEP / "trials" / "00001", "best-response"],
)
def test_evaluate(cli, against):
    result = cli("evaluate", SWEEP, "--against", against, "--games", 10, "--width", 16, "--json").json()
    assert result["games"] == 10
    assert result["reach_rate"] + result["capture_rate"] + result["timeout_rate"] == pytest.approx(1)
    if against == "best-response":
        assert result["outcome_gap"] == result["conceded_rate"] - result["reach_rate"] > 0.5 and not result["exact"]


@pytest.mark.slow
def test_evaluate_prints_tables_and_names_the_nearest_opponent(cli):
    assert "lp_regret" in cli("evaluate", SWEEP, "--against", "bellman", "--games", 4).out
    assert "Verdict: exploitable" in cli("evaluate", RUN, "--games", 50).out
    outcome = cli("evaluate", SWEEP, "--against", "chase")
    assert outcome.code == 2 and "'chaser'" in outcome.err
    assert cli("evaluate", SWEEP, "--against", RUN).code == 2


def test_a_tournament_groups_seeds_and_agrees_with_evaluate(cli):
    seeds = [str(SWEEP / "trials" / name) for name in ("00000", "00001")]
    table = cli("tournament", *seeds, "--games", 20, "--json").json()
    assert table["leaders"] == [seeds[0], "random", "chaser"] and len(table["matches"]) == 9
    alone = [cli("evaluate", each, "--against", "chaser", "--games", 20, "--json").json()["return"] for each in seeds]
    assert table["matches"][2]["return"] == pytest.approx(np.mean(alone))
    assert table["matches"][2]["intervals"]["return"] == pytest.approx(sorted(alone))
    assert interval([1.0]) is None


@pytest.mark.parametrize("folder", [SWEEP, RUN])
def test_onnx_models_act_as_the_policies_do(cli, tmp_path, folder):
    from onnxruntime import InferenceSession

    outcome, policies = cli("export", folder, "--out", tmp_path), load(folder)
    assert outcome.code == 0, outcome.err
    states = policies.game.start_anywhere(7, torch.Generator().manual_seed(0)).numpy()
    (a,) = InferenceSession(tmp_path / "leader.onnx").run(None, {"state": states})
    (b,) = InferenceSession(tmp_path / "follower.onnx").run(None, {"state": states, "leader_action": a})
    np.testing.assert_allclose(a, policies.leader(states, round=0), atol=1e-5)
    np.testing.assert_allclose(b, policies.follower(states, a, round=0), atol=1e-5)


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        pytest.param(f"{OWN}:Fishery", {}, marks=pytest.mark.slow),
        pytest.param(
            f"{TRAPS}:YesOrNo", {"gradient": "reinforce", "policy": f"{GAMES}:Layered"}, marks=pytest.mark.slow
        ),
        (f"{GAMES}:Biased", {}),
    ],
)
def test_an_export_has_the_clock_the_search_the_projection_and_the_mix(cli, tmp_path, source, settings):
    from onnxruntime import InferenceSession

    run = saved_run(tmp_path, source, 40, follower_lr=0.05, **settings)
    outcome, policies = cli("export", run), load(run, sample=False)
    assert outcome.code == 0, outcome.err
    leader, follower = (InferenceSession(run / "export" / f"{role}.onnx") for role in ("leader", "follower"))
    game, states = policies.game, policies.game.start(5, torch.Generator().manual_seed(0)).numpy()
    for given in [{}] * (game.horizon == 1) + [
        {"round": np.array(game.horizon - 1)},
        {"round": np.arange(5) % game.horizon},
    ]:
        a, *mixed = leader.run(None, {"state": states, **given})
        b, *_ = follower.run(None, {"state": states, "leader_action": a, **given})
        np.testing.assert_allclose(a, policies.leader(states, **given), atol=1e-3)
        np.testing.assert_allclose(b, policies.follower(states, a, **given), atol=1e-3)
        assert (game.constraint(*map(torch.from_numpy, (states, a, b))) >= 0).all()
    assert len(mixed) == game.simultaneous and all(0.1 < each.min() < each.max() < 0.7 for each in mixed)


def test_a_round_out_of_range_is_refused():
    with pytest.raises(InputError, match="0 to 19"):
        load(RUN).leader([[0.0]], round=20)


@pytest.mark.parametrize("name", ["ascending", "safe"])
def test_a_run_of_format_4_resumes(cli, cluster, tmp_path, name):
    run = shutil.copytree(FIXTURES / "v4" / name, tmp_path / name)
    (run / "run.json").write_text((run / "run.json").read_text().replace('"score": "auto"', '"score": "reference"'))
    assert cli("resume", run, "algorithm.outer_iterations=5").code == 0 and saved_state(run).outer_iterations == 5


@pytest.mark.parametrize(
    "member",
    ["safety_margin = 0.25", "def safety_margin(self, state): return state[:, 0]", "def leader_constraint(self): ..."],
)
def test_a_run_of_format_3_opens_whatever_its_game_called_by_the_newer_names(tmp_path, member):
    run = shutil.copytree(FIXTURES / "v3" / "sweep" / "trials" / "00000", tmp_path / "run")
    before = load(run).leader([[1.0]], 3)
    (code,) = run.glob("assets/*/thermostat.py")
    code.write_text(f"{code.read_text()}\n\nclass Thermostat(Thermostat):\n    {member}\n")
    manifest = json.loads((run / "run.json").read_text())
    manifest["config"]["game"]["params"]["as_in_format_3"] = True  # As format 4 left it, after a resume.
    (run / "run.json").write_text(json.dumps(manifest))
    assert load(run).leader([[1.0]], 3) == before
