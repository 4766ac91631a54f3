"""`solve` on convex games, and the run folder that it writes, as a user meets them."""

import json
import shutil
import signal
import subprocess
import sys

import pytest
import torch
from convex_games import Springs, tree_value, vertex_worst_cases
from lookalikes import Depot
from support import FIXTURES, ROOT, WIDE
from test_proofs import solved

from ray_stackelberg import InputError, attack, load
from ray_stackelberg.evaluation.plans import EXPLORING
from ray_stackelberg.evaluation.replies import Effort

LOOKALIKES = ROOT / "tests" / "lookalikes.py"


def test_a_solved_plan_is_a_run_folder_whose_verdict_is_proved(cli, tmp_path):
    shutil.copy(LOOKALIKES, tmp_path)
    found = cli("solve", f"{tmp_path}/lookalikes.py:Floor", "--out", out := tmp_path / "run", "--json").json()
    gap = cli("evaluate", out, "--json").json()
    assert (gap["verdict"], gap["lower"], gap["upper"]) == ("near_equilibrium", found["lower"], found["upper"])
    assert found["lower"] <= gap["worst_case"] <= found["upper"] and found["starts"] == [list(Depot.first)]

    plan = load(out)
    assert plan.value([Depot.first], 0) == pytest.approx(found["lower"], rel=1e-4)
    states = torch.tensor([Depot.first]) - torch.rand(6, 4, generator=torch.Generator().manual_seed(0))
    assert torch.equal(
        plan.leader(states, 1), torch.cat([plan.leader(each[None], 1) for each in states.flip(0)]).flip(0)
    )
    with pytest.raises(InputError, match="budgets from 0 to 2"):
        plan.leader([[2.0, 3.0, 0, 0]], 0)
    with pytest.raises(InputError, match="hard limit"):
        plan.safety_margin(states, 0)
    assert "linear programs" in cli("export", out).err

    (saved,) = (out / "assets").rglob("lookalikes.py")
    saved.write_text(saved.read_text().replace("- 6 - 3 *", "- 6 - 3.1 *"))
    assert "has changed since it was solved" in cli("evaluate", out).err


def test_a_plan_that_was_released_still_opens():
    plan = load(FIXTURES / "v5" / "plan")
    assert (
        plan.value([Depot.first], 0) == pytest.approx(solved(Depot()).summary()["value"], rel=2e-3)
        and 0 < plan.leader([Depot.first], 0) < 12
    )


def test_a_game_that_is_not_convex_is_refused_with_its_line(cli):
    refused = cli("solve", f"{LOOKALIKES}:Rebate")
    assert (
        refused.code == 2 and "by relu, at lookalikes.py:" in refused.err and "0.3 * (order - 8).relu()" in refused.err
    )
    for option, value in [("--gap", 2), ("--time-limit", 0), ("--starts", 0), ("--method", "konvex")]:
        assert f"{option} {value}" in cli("solve", f"{LOOKALIKES}:Depot", option, value).err


def test_with_random_starts_the_bounds_name_theirs_and_the_leader_serves_others(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(EXPLORING, False, (400, 60_000))
    game, source = Springs(seed=1), f"{ROOT}/benchmarks/convex_games.py:Springs"
    found = cli(
        "solve", source, f"game.params.seed={game.seed}", "--starts", 2, "--out", tmp_path / "run", "--json"
    ).json()
    values = [tree_value(game, torch.tensor(each)) for each in found["starts"]]
    assert len(values) == 2 and found["lower"] <= sum(values) / 2 <= found["upper"]
    assert json.loads((tmp_path / "run" / "gap.json").read_text())["gap"]["verdict"] == "unknown"
    others = game.start(3, torch.Generator().manual_seed(7))
    worst = vertex_worst_cases(game, load(tmp_path / "run").leader, others)
    assert worst.sum() <= 1.02 * sum(tree_value(game, each) for each in others)


def test_an_interrupt_gives_the_bounds_so_far():
    command = [sys.executable, "-m", "ray_stackelberg", "solve", f"{WIDE}:Masses", "--gap", "0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "lower" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        found = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 0 and not found["converged"] and found["lower"] < found["upper"]


def test_an_attack_finds_the_worst_sequence_of_vertices_and_gives_the_proved_value(monkeypatch):
    monkeypatch.setattr("ray_stackelberg.saved.attack.EFFORT", Effort(16, 4))

    def late_weakness(state, round):
        return (6 - state[:, :1] + 2.0 * (torch.as_tensor(round) < 4).reshape(-1, 1)).clamp(0, 12)

    game = Depot(horizon=6, discount=1.0)
    found = attack(game, leader=late_weakness, games=2)
    truth = float(vertex_worst_cases(game, late_weakness, game.start(1, None)))
    assert found.worst_case == pytest.approx(truth, rel=1e-4) and found.lower < found.upper < truth
    assert "proved to be between" in str(found)
