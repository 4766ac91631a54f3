"""A leader that sees only `measure`, and remembers."""

from dataclasses import dataclass

import numpy as np
import onnxruntime
import pytest
import torch
from plant_games import NoisyCart
from sensor_games import KEPT_OUT, LinearPlant, kalman_with_riccati, mean_cost
from support import ROOT, saved_run, trainer_for

from ray_stackelberg import InputError, attack, load
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.policies.players import RandomPlayer
from ray_stackelberg.saved.loading import Policies

CART = f"{ROOT}/benchmarks/plant_games.py:NoisyCart"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return saved_run(tmp_path_factory.mktemp("cart") / "run", CART, 3, {"horizon": 6}, init="uniform")


def test_measurements_alone_give_the_actions_of_the_leader_that_is_judged(cli, run):
    """So no hidden entry reaches it, nor `control`, nor the ONNX file."""
    policies = load(run)
    problem, leader = policies._problem, policies._players["leader"]
    rows = play_match(problem, leader, RandomPlayer(problem, "follower"), evaluation_draws(problem, 5, 0)).rollout
    assert cli("export", run).code == 0
    model = onnxruntime.InferenceSession(run / "export" / "leader.onnx")
    memory, model_memory = None, np.zeros((5, model.get_inputs()[1].shape[1]), np.float32)
    for round in range(6):
        state, played = rows.state[rows.round == round], rows.leader.action[rows.round == round]
        measurement = state[:, 2:3].numpy().copy()
        assert 0 < np.abs(measurement - state[:, :1].numpy()).max() < 0.15
        action, memory = policies.control(measurement, memory)
        model_action, model_memory = model.run(None, {"measurement": measurement, "memory": model_memory})
        np.testing.assert_allclose([action, model_action], [played, played], atol=1e-4)
    assert played.std() > 1e-3


def test_a_row_of_zeros_starts_a_game_and_gradients_pass(run):
    policies, seen = load(run), torch.tensor([[0.5], [0.5]], requires_grad=True)
    first, memory = policies.control(seen)
    again, _ = policies.control(seen, memory * torch.tensor([[0.0], [1.0]]))
    assert again[0] == first[0] and again[1] != first[1]
    moved = policies.control(seen.detach() + 1e-3)[0]
    assert torch.autograd.grad(first.sum(), seen)[0] == pytest.approx((moved - first.detach()) / 1e-3, abs=2e-3)


def test_a_wrong_call_is_named(run):
    policies = load(run)
    with pytest.raises(InputError, match=r"memory has shape \[1, \d+\], and these 2 measurements"):
        policies.control(np.zeros((2, 1)), policies.control(np.zeros((1, 1)))[1])
    with pytest.raises(InputError, match=r"measurements has shape \[1, 2\]"):
        policies.control(np.zeros((1, 2)))
    with pytest.raises(InputError, match=r"policies\.control"):
        policies.leader(np.zeros((1, 2)), 0)


class Flat(NoisyCart):
    def measure(self, state, noise):
        return state[:, 0]


class Walled(NoisyCart):
    def safety_margin(self, state):
        return 3 - state[:, 0].abs()


@pytest.mark.parametrize(
    ("game", "settings", "said"),
    [
        (Flat(), {}, r"measure\(\) has shape \[37\]"),
        (Walled(), {}, "and a margin"),
        (NoisyCart(), {"gradient": "minimax"}, "would show the state"),
        (NoisyCart(), {"target_gap": 0.1}, "needs a gap"),
    ],
)
def test_what_cannot_be_served_is_refused(game, settings, said):
    with pytest.raises(InputError, match=said):
        trainer_for(game, **settings)


@dataclass
class Blinkered(NoisyCart):
    measure, measurement_noise_size = None, 0

    def observe_leader(self, state):
        return state[:, :1]


def test_a_hidden_entry_still_gets_gradients_through_the_model():
    assert [trainer_for(game).settings.gradient for game in (NoisyCart(), Blinkered())] == ["pathwise"] * 2


def test_the_verdict_gives_a_worst_case_and_claims_no_equilibrium(cli, run):
    found = cli("evaluate", run, "--games", 16, "--width", 8, "--steps", 4, "--json").json()
    assert (found["verdict"], found["gap"]) == ("unknown", None) and found["worst_case"] > 0


@pytest.mark.parametrize("seed", [KEPT_OUT, pytest.param(KEPT_OUT + 1, marks=pytest.mark.slow)])
def test_an_unstable_plant_with_one_sensor_costs_about_what_kalman_and_riccati_do(seed):
    game = LinearPlant(seed)
    ours = mean_cost(game, Policies(trainer_for(game).train().pair).control, count=4000).mean()
    assert 0.99 < ours / mean_cost(game, kalman_with_riccati(game), count=4000).mean() < 1.1


def test_an_attack_shows_a_numpy_controller_its_measurements_alone(monkeypatch):
    monkeypatch.setattr("ray_stackelberg.saved.attack.EFFORT", Effort(16, 8, 0.05))

    def damping(position, memory):
        position = np.array(position.tolist()).reshape(len(position), 1)
        return np.clip(-2 * position - 8 * (0 if memory is None else position - memory), -2, 2), position

    def in_torch(position, memory, round):
        push, memory = damping(position, memory)
        return torch.tensor(push).float(), memory

    game = NoisyCart(horizon=5)
    found = attack(game, leader=damping, games=1000)
    assert found.worst_case > max(mean_cost(game, in_torch, push).mean() for push in (-0.3, 0.3))
