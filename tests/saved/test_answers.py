"""What a run folder answers: solved players, the worst scenario, a changed game, and bare networks."""

import json

import numpy as np
import onnxruntime
import pandas
import pytest
import torch
from support import saved_run, trained, trainer_for

from ray_stackelberg import InputError, Run, load
from ray_stackelberg.config.sections import Evaluation
from ray_stackelberg.evaluation.matches import meet
from ray_stackelberg.evaluation.scoring import Scorer
from ray_stackelberg.saved.export import export_policies
from ray_stackelberg.saved.loading import Policies

GRID = {"game": "grid_reach_avoid"}, {"size": 4, "horizon": 5}


def test_a_solved_finite_game_is_a_run_folder_like_any_other(cli, tmp_path):
    value = cli("solve", "grid_reach_avoid", "size=4", "game.params.horizon=5", "--out", tmp_path, "--json").json()
    gap, table = cli("evaluate", tmp_path, "--json").json(), pandas.read_csv(tmp_path / "results.csv")
    assert gap["gap"] == 0 and table.loc[0, ["worst_case", "value"]].tolist() == pytest.approx([value["value"]] * 2)
    assert "solved outright" in cli("resume", tmp_path).err and "no network" in cli("export", tmp_path, "--plain").err
    with pytest.raises(InputError, match="No game reaches"):
        load(tmp_path).leader([[9.0, 9, 9, 9]], round=0)


def test_a_run_is_judged_in_a_changed_game_and_its_folder_stays_as_it_was(cli, tmp_path):
    (tmp_path / "bet.py").write_text("""
import torch
from dataclasses import dataclass
from ray_stackelberg import Discrete, Game, Step

@dataclass
class Bet(Game):
    loss: float = 3.0
    horizon, discount = 1, 1.0
    leader_actions = follower_actions = Discrete(2)
    def start(self, count, generator): return torch.zeros(count, 1)
    def finite_starts(self): return torch.zeros(1, 1)
    def step(self, state, insures, strikes, noise):
        return Step(state, torch.where(insures == 1, 4.0, self.loss * strikes))
""")
    run = tmp_path / "run"
    assert cli("solve", f"{tmp_path}/bet.py:Bet", "--out", run, "--json").json()["value"] == 3
    changed = cli("evaluate", run, "game.params.loss=10", "--json").json()
    assert (changed["worst_case"], changed["value"], changed["verdict"]) == (10, 4, "exploitable")
    assert Run(run).evaluate()["worst_case"] == 3
    assert "loss" in cli("evaluate", run, "game.params.los=10").err


def test_a_plain_export_has_no_search_and_a_gap_of_its_own(cli, tmp_path):
    run = saved_run(tmp_path / "run", GRID[0], 30, GRID[1])
    assert cli("export", run, "--plain").code == 0
    plain = json.loads((run / "export" / "gap.json").read_text())
    attacked = cli(
        "attack", "grid_reach_avoid", "size=4", "horizon=5", "--leader", run / "export" / "leader.onnx", "--json"
    )
    assert attacked.json()["worst_case"] == pytest.approx(plain["worst_case"])
    assert plain["gap"] != Run(run).evaluate()["gap"]


def test_an_environments_agent_exports_to_its_own_actions():
    pair = trained("gymnasium:Pendulum-v1", 1, {"horizon": 10}).pair
    observations = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    (actions,) = onnxruntime.InferenceSession(export_policies(pair)[0]["leader.onnx"]).run(
        None, {"observation": observations}
    )
    np.testing.assert_allclose(actions, Policies(pair).leader(observations), atol=1e-5)


def test_a_run_with_a_frozen_player_is_scored_against_that_player():
    pair = trainer_for({"game": "reach_avoid"}, {"horizon": 5}, frozen_leader="chaser").pair
    scorer = Scorer(pair, Evaluation(games=8))
    match = meet(pair.problem, pair.player("follower"), pair.frozen["leader"], scorer.draws)
    assert scorer.measure()["score"] == pytest.approx(float(match.returns.mean()))


def stepped(adversary, push):
    """Pendulum's observation after one round with no torque."""
    problem = trainer_for("gymnasium:Pendulum-v1", {"adversary": adversary, "disturbance": 0.5, "horizon": 5}).problem
    state = problem.start(1, torch.Generator().manual_seed(0))
    pushes = torch.full((1, problem.follower_actions.dimensions), push)
    before = problem.observe(state, 0)[0]
    return (
        before,
        problem.observe(problem.step(state, 0, torch.zeros(1, 1), pushes, torch.zeros(1, 1))[0], 1)[0],
        problem,
    )


def test_the_attack_on_parameters_follows_the_pendulums_equation():
    (_, sine, speed), after, _ = stepped("gravity", 1.0)
    assert float(after[2]) == pytest.approx(float(speed + 0.05 * 1.5 * 15 * sine), abs=1e-5)
    with pytest.raises(InputError, match="gravity"):
        stepped("gravty", 1.0)


def test_the_attack_on_observations_stays_within_its_bound():
    (_, true, _), (_, seen, problem) = stepped("observation", 0.0), stepped("observation", 1.0)
    np.testing.assert_allclose(seen - true, 0.5 * problem.simulator.adversary.spread, rtol=1e-4)
