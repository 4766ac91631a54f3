import itertools

import numpy as np
import pandas
import pytest
import torch
from stated_games import Prices, Timetable, Wall
from support import FIXTURES, STATED, saved_run
from wide_games import Masses

from ray_stackelberg import InputError, attack, load
from ray_stackelberg.evaluation.replies import Effort

GAIN = torch.tensor([[-0.3, -0.1, 0.0, -0.8, -0.1, 0.0], [0.0, -0.1, -0.3, 0.0, -0.1, -0.8]])


def linear(state):
    return (state @ GAIN.T).clamp(-1, 1)


@pytest.fixture
def quick(monkeypatch):
    """A twentieth of the work."""
    monkeypatch.setattr("ray_stackelberg.saved.attack.EFFORT", Effort(16, 8, 0.05))


def test_a_numpy_controller_meets_its_exact_worst_case_and_the_scenario_gives_that_number(quick):
    game = Masses(horizon=6)
    found = attack(game, leader=lambda state: np.clip(np.asarray(state).dot(GAIN.numpy().T), -1, 1), games=20)
    table = found.scenario()
    start = torch.tensor(table[table["round"] == 0].filter(like="state").to_numpy())

    def total(gusts):
        state, total = start, 0
        for gust in gusts:
            state, reward, _ = game.step(state, linear(state), gust, None)
            total = total + reward
        return total

    corners = itertools.product([torch.full((20, 1), each) for each in (-0.4, 0.4)], repeat=6)
    exact = torch.stack([total(gusts) for gusts in corners]).amax(dim=0).mean()
    replayed = total(torch.tensor(table["follower_action"].to_numpy()).view(20, 6, 1).transpose(0, 1)).mean()
    assert found.bound == "lower" and exact - 1e-4 <= found.worst_case == pytest.approx(float(replayed), rel=1e-5)


def by_round(state, round):
    return torch.full((len(state),), [1, 0, 0][round])


def test_a_finite_games_worst_case_is_exact_for_either_player():
    assert attack(Timetable(), leader=by_round).worst_case == Timetable.value
    found = attack(Timetable, follower=lambda state, a: 0 * a)
    assert (found.worst_case, found.bound, found.scenario()["leader_action"].tolist()) == (10, "exact", [1, 0, 0])


def test_the_command_takes_a_function_by_name_and_notes_what_it_had_to_change(cli, tmp_path, quick):
    (tmp_path / "mine.py").write_text("def greedy(stock, round):\n    return 0 * stock + 12\n")
    arguments = "attack", f"{STATED}:Prices", "--leader", f"{tmp_path}/mine.py:greedy", "--games", 200
    outcome = cli(*arguments, "--json", "--out", tmp_path / "worst.csv")
    expected = sum(
        (limit - target) ** 2 - (limit - target) + 1 / 3
        for limit, target in zip(Prices.limit, Prices.target, strict=True)
    )
    assert outcome.json()["worst_case"] == pytest.approx(float(expected) + 10, rel=0.02)
    assert "was clipped" in outcome.err and "broke its constraint" in outcome.err
    assert list(pandas.read_csv(tmp_path / "worst.csv")) == ["game", "round", "stock", "bought", "surcharge", "reward"]
    assert "The leader's worst case" in (printed := cli(*arguments).out) and "surcharge" in printed


@pytest.mark.parametrize(
    ("controller", "said"),
    [
        (lambda state: 1 / 0, "raised an error"),
        (lambda state: state[:, 0], r"gave shape \[37\] .* \[batch, 2\]"),
        (lambda state: state[:, :2] * np.nan, "gave NaN"),
        (lambda state: None, "gave a NoneType"),
        ("nothing", "is no run folder"),
    ],
)
def test_a_bad_controller_gets_a_clear_error(controller, said):
    with pytest.raises(InputError, match=said):
        attack(Masses(), leader=controller)


def test_an_attack_on_a_safety_margin_says_where_it_breaks(quick):
    found = attack(Wall(), leader=lambda x: torch.zeros(len(x), 2), games=500)
    start = found.scenario().query("round == 0")["x"]
    assert found.unsafe_rate == pytest.approx((start > 0.6).mean(), abs=0.003)
    assert found.least_margin == pytest.approx((0.6 - start).mean(), abs=1e-3)


def test_a_run_its_policy_and_its_onnx_file_have_one_worst_case(cli, tmp_path):
    run = saved_run(tmp_path / "run", f"{STATED}:Timetable", 1, lookahead=0)
    assert cli("export", run).code == 0
    players = run, load(run).leader, run / "export" / "leader.onnx"
    found = {attack(Timetable(), leader=each).worst_case for each in players}
    assert found == {cli("evaluate", run, "--json").json()["worst_case"]}


def test_a_model_with_predict_is_attacked_in_its_environment(quick):
    class Model:
        def predict(self, observations, deterministic=False):
            assert deterministic and observations.shape[1:] == (3,)
            return np.zeros((len(observations), 1)), None

    def worst_case(disturbance):
        overrides = {"game.params.disturbance": disturbance, "game.params.horizon": 5}
        return attack("gymnasium:Pendulum-v1", leader=Model(), games=4, overrides=overrides).worst_case

    assert worst_case(1.0) > worst_case(0.0) > 0


def test_a_replay_says_that_it_is_no_worst_case(cli):
    assert "no worst case" in cli("evaluate", FIXTURES / "v3" / "run", "--against", "random", "--games", 4).out
