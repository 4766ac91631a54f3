import numpy as np
import pytest
import stated_games
import torch
from support import STATED, gradients, trained, trainer_for

from ray_stackelberg import Continuous, Discrete, InputError, views
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.saved.loading import Policies

STATES = np.linspace(0, 1, 50, dtype=np.float32)[:, None]


@pytest.mark.parametrize(("name", "method"), [("Timetable", "exact"), ("Prices", "grid")])
def test_solve_gives_each_method_its_round_and_keeps_both_constraints(cli, name, method):
    assert cli("check", f"{STATED}:{name}").code == 0
    found = cli("solve", f"{STATED}:{name}", "--json").json()
    assert found["method"] == method and found["value"] == pytest.approx(getattr(stated_games, name).value, rel=1e-3)


@pytest.mark.slow
def test_training_learns_each_rounds_own_action_on_the_leaders_constraint():
    trainer = trained(f"{STATED}:Prices", 300)
    policies, game = Policies(trainer.pair), trainer.problem.game
    for round in range(4):
        bought, limit = policies.leader(STATES, round), float(game.limit[round]) - STATES
        assert (bought <= limit).all()
        np.testing.assert_allclose(bought, np.minimum(float(game.target[round]), limit), atol=0.15)
        np.testing.assert_allclose(policies.follower(STATES, bought, round), float(game.cap[round]), atol=0.01)
    assert policies.value(STATES, 0).mean() == pytest.approx(game.value, rel=0.03)
    gap = judge(trainer.pair, 50, effort=Effort(work=0.05))["gap"]
    assert gap["worst_case"] == pytest.approx(game.value, rel=0.01) and gap["leader_infeasible_rate"] == 0


def test_descent_ascent_slides_along_the_leaders_constraint():
    trainer = trained(f"{STATED}:Shares", 200, batch_size=64)
    assert trainer.settings.gradient == "descent_ascent"
    states = trainer.problem.start(100, torch.Generator().manual_seed(0))
    for round in range(3):
        shares = Policies(trainer.pair).leader(states, round)
        assert (shares.sum(1) <= 1 + round).all() and (shares - (1 + round) / 4).abs().mean() < 0.03


def test_a_finite_games_players_keep_their_masks_and_have_no_gap():
    gap = judge(trained(f"{STATED}:Timetable", 60).pair)["gap"]
    assert (gap["gap"], gap["worst_case"], gap["verdict"]) == (0, 18, "near_equilibrium")


def test_reinforce_takes_a_game_with_the_round():
    step = GradientStep(0, 0, ("leader", "follower"))
    assert gradients(trainer_for(f"{STATED}:Timetable", gradient="reinforce"), step)["leader"].isfinite().all()


def test_a_leader_with_no_feasible_action_is_the_one_that_is_blamed(cli):
    assert "The leader has no feasible action at state" in cli("check", f"{STATED}:NoWayOut").err
    with pytest.warns(UserWarning, match="The leader has no feasible"):
        pair = trainer_for(f"{STATED}:NoWayOut").pair
    gap = judge(pair, 8, effort=Effort(4, 4, 0.005))["gap"]
    assert gap["leader_infeasible_rate"] == 0.25 and gap["verdict"] != "near_equilibrium"


@pytest.mark.parametrize(
    ("name", "gradient", "said"),
    [
        ("Prices", "pathwise", "cannot keep a leader_constraint"),
        ("Tank", "reinforce", "cannot keep a safety_margin"),
        ("Tank", "margin", "whose rewards are all 0"),
        ("Wall", "minimax", "no return to minimise"),
        ("Decay", "ppo", "too long"),
    ],
)
def test_an_estimator_that_cannot_serve_says_so_before_it_starts(cli, tmp_path, name, gradient, said):
    outcome = cli("train", f"{STATED}:{name}", f"algorithm.gradient={gradient}", "--out", tmp_path / "run")
    assert outcome.code == 2 and said in outcome.err and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("WrongNames", "a state has 1 entries"),
        ("WideMargin", "safety_margin() has the wrong shape"),
        ("OwnNames", "step(state, a, b, noise, round=False) cannot be called as"),
        ("EndlessSeasons", "all rounds are alike"),
    ],
)
@pytest.mark.parametrize("command", ["check", "train", "solve"])
def test_bad_members_get_a_clear_error(cli, command, name, said):
    outcome = cli(command, f"{STATED}:{name}")
    assert outcome.code == 2 and said in outcome.err


@pytest.mark.parametrize("make", [lambda: Continuous(2, names=("one",)), lambda: Discrete(2, names=("a", "b"))])
def test_an_action_needs_one_name_for_each_entry(make):
    with pytest.raises(InputError, match="a string of its own for each entry"):
        make()


def test_policies_refuse_nan_and_what_they_lack():
    policies = Policies(trainer_for(f"{STATED}:OnlySeasons", gradient="pathwise").pair)
    for call in (lambda: policies.leader([[0.0], [np.nan]], 0), lambda: policies.follower([[0.0]], [[np.nan]], 0)):
        with pytest.raises(InputError, match="nan"):
            call()
    with pytest.raises(InputError, match="no critic"):
        policies.value(STATES, 0)
    with pytest.raises(InputError, match="has no safety_margin"):
        policies.filter(STATES, STATES, 0)


def test_a_view_counts_the_rounds_and_reports_the_leaders_constraint():
    env = views.gymnasium_env(stated_games.Timetable(), role="follower")
    masks = [env.reset(seed=0)[0]["action_mask"].tolist()]
    for _ in range(2):
        observation, _, _, _, info = env.step(0)
        masks.append(observation["action_mask"].tolist())
    assert masks == [[1, 0, 0], [1, 1, 0], [1, 1, 1]] and info["leader_constraint"] > 0
