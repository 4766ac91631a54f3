import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import stated_games
import torch
from scipy.stats import beta
from support import PUBLISHED, STATED, gradients, trained, trainer_for

from ray_stackelberg import Continuous, Game, Step, load
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.evaluation.bounds import Decision, heeding_safety
from ray_stackelberg.evaluation.calibration import attacked_margins, calibrated, safe_set_of
from ray_stackelberg.evaluation.grid.solution import GridSolution
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.matches import evaluation_draws
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.safe_set import Calibration, SafetyFilter
from ray_stackelberg.policies.players import IdlePlayer, ScriptedPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import draw
from ray_stackelberg.saved.export import _filter_model
from ray_stackelberg.saved.loading import Policies

CELLS = np.arange(6.0)[:, None]


@pytest.fixture(scope="module")
def braking():
    return trained(f"{PUBLISHED}:Braking", 1500, batch_size=256)


def test_the_safe_set_is_the_closed_forms_and_holds_through_the_filter(braking):
    policies, game = Policies(braking.pair), braking.problem.game
    states = game.start(1500, torch.Generator().manual_seed(5))
    is_claimed, is_safe = policies.safety_margin(states) >= 0, game.is_safe(states)
    assert (is_claimed & is_safe).sum() > 0.95 * is_safe.sum()
    # The closed form is of continuous time. Between two rounds a cart can pass a wall by 0.7 · 0.05² / 2 unseen.
    assert game.stops_at(states[is_claimed]).abs().max() <= 1 + 0.7 * 0.05**2 / 2

    state = states[is_claimed][:200]
    for _ in range(150):
        thrust = policies.filter(state, torch.ones(len(state), 1))
        state = game.step(state, thrust, 0.3 * state[:, 1:].sign(), None).state
        assert game.safety_margin(state).min() >= 0
    assert state[:, 0].min() > 0.5  # The controller has had its way, as far as is safe.


def test_calibration_withdraws_the_claims_of_a_follower_that_does_not_attack(braking, monkeypatch):
    monkeypatch.setattr("ray_stackelberg.evaluation.safe_set.MOST_CORNER_ENTRIES", 0)
    monkeypatch.setattr("ray_stackelberg.evaluation.calibration.FILTERED_STARTS", 20)
    game, safety = braking.problem.game, braking.pair.safety
    found = calibrated(replace(safety, follower=IdlePlayer(safety.problem, "follower")))
    states = game.start(1500, torch.Generator().manual_seed(5))
    assert found.calibration.claim_level > 0.2 and (~game.is_safe(states) & (found.margin(states, 0) >= 0)).sum() <= 3


def test_no_attack_blows_harder_than_the_wind_can(braking):
    """From rest in the middle, full thrust always outweighs it."""
    safety, draws = braking.pair.safety, draw(braking.pair.safety.problem, 100, ("middle",)).rounds(slice(60))
    leader = ScriptedPlayer(safety.problem, "leader", lambda state: -braking.problem.game.stops_at(state).sign())
    with torch.no_grad():
        assert attacked_margins(safety, leader, replace(draws, start=0 * draws.start), 0).min() > 0.8


@pytest.mark.parametrize("lost", [0, 3])
def test_the_bound_is_clopper_and_pearsons(lost):
    bound = Calibration(0, 0, 4000, 3000, lost, 10).summary()["attack_wins_at_most"]
    assert bound == pytest.approx(beta.ppf(0.95, lost + 1, 3000 - lost))


def test_a_verdict_heeds_starts_that_are_missed_or_lost():
    good = Decision("near_equilibrium", "")
    verdicts = [heeding_safety(good, *each, 0.05).verdict for each in [(0.01, 0), (None, 0), (0.1, 0), (0.01, 1)]]
    assert verdicts == ["near_equilibrium", "near_equilibrium", "exploitable", "unknown"]


@pytest.fixture(scope="module")
def wall():
    return trained(f"{STATED}:Wall", 200, batch_size=64)


def test_the_filter_moves_an_unsafe_action_to_the_nearest_safe_one(wall):
    policies, x = Policies(wall.pair), np.full((3, 1), 0.5, np.float32)
    actions = np.array([[0.1, -0.3], [0.5, 0.4], [-0.2, 0.8]], np.float32)
    filtered, normal = policies.filter(x, actions, round=1), np.array([1, 2])
    excess = np.maximum(0.5 + actions @ normal + 0.2 - 1, 0)
    assert (filtered[0] == actions[0]).all() and (0.7 + filtered @ normal <= 1).all()
    np.testing.assert_allclose(filtered, actions - excess[:, None] * normal / 5, atol=0.02)


@pytest.mark.parametrize("name", ["braking", pytest.param("wall", marks=pytest.mark.slow)])
def test_the_filter_is_exported(request, name):
    pair = request.getfixturevalue(name).pair
    state = pair.problem.start(50, torch.Generator().manual_seed(0)).numpy()
    actions = np.ones((50, pair.problem.leader_actions.size), np.float32)
    model = onnxruntime.InferenceSession(_filter_model(pair, SafetyFilter(safe_set_of(pair))))
    round = {"round": np.array(0)} if pair.depends_on_round else {}
    (exported,) = model.run(None, {"state": state, "proposed_action": actions, **round})
    filtered = Policies(pair).filter(state, actions, round=0)
    assert np.isclose(exported, filtered, atol=1e-2).mean() > 0.9 and (filtered != actions).any()


@pytest.mark.slow
def test_the_leader_pays_no_more_than_safety_needs_and_unsavable_starts_do_not_count():
    pair = trained(f"{STATED}:Tank", 300).pair
    levels = np.linspace(1, 2, 21)[:, None]
    after = levels + Policies(pair).leader(levels, round=2) - 0.5
    assert after.min() >= 1 and np.abs(after - np.maximum(1, levels - 0.5)).max() < 0.05
    gap = judge(pair, 100, effort=Effort(work=0.05))["gap"]
    assert gap["worst_case"] == pytest.approx(stated_games.Tank.value, abs=0.04) and gap["verdict"] != "exploitable"
    assert gap["safety"]["safe_share"] == pytest.approx(0.5, abs=0.03) and gap["safety"]["missed_share"] < 0.02


@pytest.mark.parametrize(("name", "value"), [("Corridor", None), ("PaidCorridor", 1.5)])
def test_a_finite_game_has_its_exact_safe_set(cli, tmp_path, name, value):
    """From cell 3 the leader can hold its place. From cell 4 the wind needs two rounds to reach the cliff."""
    found = cli("solve", f"{STATED}:{name}", "--out", tmp_path / "run", "--json").json()
    policies = load(tmp_path / "run")
    assert policies.safety_margin(CELLS, 0).round(2).tolist() == [5.5, 4.5, 3.5, 2.5, -0.5, -0.5]
    assert (policies.safety_margin(CELLS, 4) >= 0).tolist() == [True] * 5 + [False]
    assert policies.filter(CELLS[[0, 3, 3]], [2, 2, 0], round=0).tolist() == [2, 0, 0]
    assert found["safety"]["lost"] == 0 and value in (None, found["value"])
    assert json.loads((tmp_path / "run" / "gap.json").read_text())["gap"]["verdict"] == "near_equilibrium"


@pytest.mark.parametrize("name", ["Wall", "Tank", "EndlessTank", "PaidCorridor"])
def test_two_runners_learn_the_margin_as_one_does(name):
    trainer, step = trainer_for(f"{STATED}:{name}", batch_size=16), GradientStep(0, 0, ("leader", "follower"))
    halves = [trainer.sampler.sample(step, (shard, 2)).columns for shard in range(2)]
    joined = {name: torch.cat([each[name] for each in halves]) for name in halves[0]}
    whole, split = gradients(trainer, step), gradients(trainer, step, joined)
    assert "safety_critic" in whole
    torch.testing.assert_close(whole, split, atol=1e-4, rtol=1e-3)


class Balance(Game):
    """The leader must cancel the state exactly, which the ends and the middle of its set cannot do."""

    horizon, discount = 2, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(-1, 1)), Continuous(1, bounds=(-0.1, 0.1))

    def start(self, count, generator):
        return 2 * torch.rand(count, 1, generator=generator) - 1

    def safety_margin(self, state):
        return 0.15 - state[:, 0].abs()

    def step(self, state, a, b, noise):
        return Step(state + a + b, 0 * state[:, 0])


def test_only_a_bang_bang_player_is_searched_coarsely():
    solution = GridSolution(Problem(Balance()).for_safety(), work=0.1, target=0.005)
    assert solution.resolution.coarse == {"follower"}
    assert solution.value == pytest.approx(-0.05, abs=2e-3)


def test_a_claim_is_attacked_by_every_corner_though_the_critic_sees_no_danger():
    class Lock(Game):
        """Only one of the 32 corners moves the state, and it must be held for two rounds."""

        horizon, discount = 3, 1.0
        leader_actions, follower_actions = Continuous(1, bounds=(-1, 1)), Continuous(5, bounds=(-1, 1))

        def start(self, count, generator):
            return 0.1 * torch.rand(count, 4, generator=generator)

        def safety_margin(self, state):
            return 1.5 - state[:, 0]

        def step(self, state, a, b, noise):
            fit = b @ torch.tensor([1.0, -1, -1, 1, 1])
            return Step(state + 10 * (fit[:, None] - 4.9).relu() + 0.01 * a, torch.zeros(len(state)))

    safety = trainer_for(Lock()).pair.safety
    blind = replace(
        safety, value=lambda state, round: state.new_zeros(len(state)), follower=IdlePlayer(safety.problem, "follower")
    )
    assert (attacked_margins(blind, safety.leader, evaluation_draws(safety.problem, 20, 0), 0) < -1).all()
