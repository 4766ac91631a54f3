"""A deployed player answers as it was judged, or not at all."""

import numpy as np
import onnx
import pytest
import torch
from onnxruntime import InferenceSession
from stated_games import Tank
from support import FIXTURES, ROOT, saved_run
from tanks import Seasons

from ray_stackelberg import Continuous, Discrete, Game, InputError, Step, attack, load
from ray_stackelberg.cli import main
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.solving import solve_outright
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.saved.solved import solved_pair

TANKS = ROOT / "tests" / "tanks.py"


@pytest.fixture(scope="module")
def seasons(tmp_path_factory):
    run = tmp_path_factory.mktemp("seasons")
    for command in (["solve", f"{TANKS}:Seasons", "report.at_end=false", "--out", str(run)], ["export", str(run)]):
        with pytest.raises(SystemExit) as ending:
            main(command)
        assert not ending.value.code
    return run


def test_the_round_is_never_guessed(seasons):
    policies, safe = load(seasons), load(FIXTURES / "v4" / "safe")
    calls = [policies.leader, policies.value, safe.safety_margin]
    calls += [lambda state: policies.follower(state, [[0.0]]), lambda state: safe.filter(state, [[0.0]])]
    for call in calls:
        with pytest.raises(InputError, match="Give `round`, from 0 to 2"):
            call([[1.0]])


@pytest.mark.parametrize("round", range(3))
def test_a_solved_leader_is_right_at_any_state_of_the_game_and_raises_beyond(seasons, round):
    policies, level = load(seasons), np.linspace(-5, 9, 15)[:, None]
    np.testing.assert_allclose(policies.leader(level, round), 2 * round - level, atol=0.1)
    for call in (policies.leader, policies.value):
        with pytest.raises(InputError, match=rf"\[500.0\] was not solved for round {round}. The grid spans \["):
            call([[1.0], [500.0]], round)


def test_a_plan_with_a_margin_answers_for_more_than_its_one_start():
    game = type("FromOneLevel", (Tank,), {"start": lambda _, count, generator: torch.full((count, 1), 1.5)})()
    policies = Policies(solved_pair(problem := Problem(game), solve_outright(problem)))
    # The drain of up to 0.5 must leave a level of 1.
    assert policies.leader([[1.0], [1.25]], round=0)[:, 0] == pytest.approx([0.5, 0.25], abs=0.03)


@pytest.mark.parametrize(("state", "round"), [(1, None), (1, 3), (1, -1), (1, [0, 3]), (500, 0)])
def test_an_onnx_model_fails_where_load_raises(seasons, state, round):
    leader = InferenceSession(seasons / "export" / "leader.onnx")
    onnx.checker.check_model(seasons / "export" / "leader.onnx")
    states = np.float32([[1], [state]])
    assert leader.run(None, {"state": 0 * states, "round": np.array(2)})[0] == pytest.approx(4, abs=0.1)
    with pytest.raises(Exception, match="'round' is required" if round is None else "out of range"):
        leader.run(None, {"state": states, **({} if round is None else {"round": np.array(round)})})


def test_a_search_may_ask_a_solved_leader_about_states_that_play_never_reaches(seasons, monkeypatch):
    monkeypatch.setattr("ray_stackelberg.saved.attack.EFFORT", Effort(16, 8, 0.05))
    wild = type("Wild", (Seasons,), {"leader_actions": Continuous(1, bounds=(-90, 90))})()
    onnx_file = seasons / "export" / "leader.onnx"
    for game, leader in ((Seasons(), seasons), (wild, load(seasons).leader), (wild, onnx_file)):
        assert attack(game, leader=leader, games=2).worst_case == pytest.approx(3 * 0.3**2, rel=0.05)
        with pytest.raises(InputError, match=r"was not solved|out of range"):
            attack(Seasons(origin=500.0), leader=leader, games=2)


class Counter(Game):
    """Each round pays the count, which the follower raises."""

    horizon, discount = 3, 1.0
    leader_actions = follower_actions = Discrete(2)

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)

    def step(self, state, a, b, noise):
        return Step(state + b[:, None], state[:, 0])


def test_a_listed_state_is_refused_in_a_round_that_leads_off_the_list():
    policies = Policies(solved_pair(problem := Problem(Counter()), solve_outright(problem)))
    assert policies.value([[1.0], [2.0]], round=[1, 2]).tolist() == [3, 2]
    with pytest.raises(InputError, match="No game reaches it by then"):
        policies.value([[2.0]], round=0)


def test_export_writes_no_follower_but_the_judged_one(cli, tmp_path):
    run = FIXTURES / "v4" / "ascending"
    outcome = cli("export", run, "--out", tmp_path)
    assert outcome.code == 2 and "--plain" in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["leader.onnx"]


def test_an_environment_with_discrete_actions_exports(cli, tmp_path):
    run = saved_run(tmp_path, "gymnasium:CartPole-v1", 1, {"horizon": 5})
    assert cli("export", run).code == 0
    seen = np.random.default_rng(0).normal(size=(20, 4)).astype(np.float32)
    (action,) = InferenceSession(run / "export" / "leader.onnx").run(None, {"observation": seen})
    assert action.tolist() == load(run).leader(seen).tolist()
