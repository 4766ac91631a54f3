"""`attack` on controllers as people have them. Each gets its true worst case, or a refusal that names the way out."""

import warnings

import gymnasium
import numpy as np
import onnx.parser
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from stated_games import Timetable
from tanks import Tank, worst_over_extreme_leaks

from ray_stackelberg import InputError, attack, views
from ray_stackelberg.evaluation.replies import Effort

PROPORTIONAL = worst_over_extreme_leaks(lambda level, _: (-0.6 * level, None))


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("ray_stackelberg.saved.attack.EFFORT", Effort(16, 8, 0.05))


def integrating(level, memory):
    total = level if memory is None else memory + level
    return -0.2 * level - 0.4 * total, total


def relay(level, memory):
    is_on = (level > 0.8) | ((level > -0.8) & (False if memory is None else memory))
    return 0.5 - 1.0 * is_on, is_on


class Hiding:
    """Keeps the memory of a controller to itself, and forgets it when the batch changes."""

    def __init__(self, controller):
        self.controller, self.memory = controller, None

    def __call__(self, level):
        fits = self.memory is not None and self.memory.shape == level.shape
        action, self.memory = self.controller(level, self.memory if fits else None)
        return action


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        action, total = integrating(observation, None if state is None else state[0][0])
        return action, (total[None],)


@pytest.mark.parametrize(("given", "truth"), [(integrating, integrating), (Recurrent(), integrating), (relay, relay)])
def test_a_memory_that_is_passed_on_gets_its_true_worst_case(given, truth):
    found = attack(Tank(), leader=given, games=2)
    level, memory, cost = np.ones(1), None, 0.0
    for leak in found.scenario().query("game == 0")["follower_action"]:
        pump, memory = truth(level, memory)
        level = level + pump + leak
        cost += level[0] ** 2
    assert 0.99 * worst_over_extreme_leaks(truth) <= found.worst_case == pytest.approx(cost, rel=1e-3)


def limited(level):
    pump = -0.6 * np.asarray(level)
    return pump * min(1, 20 / max(np.linalg.norm(pump), 1e-9))


@pytest.mark.parametrize(
    ("controller", "said"),
    [
        (Hiding(integrating), r"hidden state.*controller\(state, memory\)"),
        (Hiding(relay), "hidden state"),
        (limited, "mixes the rows"),
        (lambda level: -0.6 * level.mean().expand_as(level), "mixes the rows"),
        (lambda level: 0.1 * torch.randn_like(level) - level.mean(), "mixes the rows"),
        (lambda level, memory: level, r"return \(actions, next_memory\)"),
        (lambda level, memory: (level, torch.zeros(3)), r"memory of shapes \[\[3\]\]"),
    ],
)
def test_what_a_search_would_misjudge_is_refused(controller, said):
    with pytest.raises(InputError, match=said):
        attack(Tank(), leader=controller)


def test_a_controller_that_draws_chance_gets_no_exact_figure():
    generator = np.random.default_rng(0)
    found = attack(Timetable(), leader=lambda state: generator.integers(0, 2, len(state)))
    assert found.bound == "lower" and found.error > 0


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_module_is_judged_as_deployed_and_left_as_it_was(wrapped):
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(1), torch.nn.Dropout(), torch.nn.Linear(1, 1, bias=False))
    network[2].weight.data.fill_(-0.6)
    before = {name: each.clone() for name, each in network.state_dict().items()}
    found = attack(Tank(), leader=(lambda level: network(level)) if wrapped else network, games=2)
    assert found.worst_case == pytest.approx(PROPORTIONAL, rel=1e-3)
    assert all(each.training for each in network.modules())
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_bounds_are_noted_only_where_play_leaves_them():
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert attack(Tank(), leader=lambda level: -0.6 * level, games=2).notes == []


@pytest.mark.parametrize("declared", ["float[1, 1]", "double[batch, 1]", "float[4, 1]", "float[1]"])
def test_an_onnx_file_gets_the_type_and_the_batch_that_it_declares(tmp_path, declared):
    text = f"""<ir_version: 9, opset_import: ["": 18]> gain ({declared} x) => ({declared} y)
    {{ k = Constant <value_float = -0.6> ()  like = CastLike(k, x)  y = Mul(x, like) }}"""
    onnx.save(onnx.parser.parse_model(text), tmp_path / "gain.onnx")
    torch.set_default_dtype(torch.float64 if declared == "float[1, 1]" else torch.float32)
    try:
        found = attack(Tank(), leader=tmp_path / "gain.onnx", games=2)
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.worst_case == pytest.approx(PROPORTIONAL, rel=1e-3)


class Oven(gymnasium.Env):
    """It is at 290 or 310 kelvin, heat moves it by up to 20, and the cost is the distance from 300."""

    observation_space = gymnasium.spaces.Box(200, 400, (1,), np.float32)
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.kelvin = self.np_random.choice([290.0, 310.0])
        return np.float32([self.kelvin]), {}

    def step(self, action):
        self.kelvin += 20 * float(action[0])
        return np.float32([self.kelvin]), -abs(self.kelvin - 300), True, False, {}


def named_oven():
    space = gymnasium.spaces.Dict({"kelvin": Oven.observation_space})
    return gymnasium.wrappers.TransformObservation(Oven(), lambda seen: {"kelvin": seen}, space)


def test_vec_normalize_is_applied_and_a_model_that_has_lost_it_is_refused(tmp_path):
    environment = VecNormalize(DummyVecEnv([Oven]), training=False, norm_reward=False)
    environment.obs_rms.mean[:], environment.obs_rms.var[:] = 300, 100
    model = PPO("MlpPolicy", environment, n_steps=2, batch_size=2, policy_kwargs={"net_arch": []}, seed=0).learn(2)
    model.policy.action_net.weight.data.fill_(-0.5)
    model.policy.action_net.bias.data.zero_()
    model.save(tmp_path / "model.zip")
    environment.save(tmp_path / "statistics.pkl")
    with pytest.raises(InputError, match=r"VecNormalize\.load"):
        attack(f"gymnasium:{__file__}:Oven", leader=PPO.load(tmp_path / "model.zip"))
    loaded = PPO.load(tmp_path / "model.zip", env=VecNormalize.load(tmp_path / "statistics.pkl", DummyVecEnv([Oven])))
    # The controller is perfect, and a push of 0.05 moves the oven by at most 1 kelvin.
    assert attack(f"gymnasium:{__file__}:Oven", leader=loaded, overrides={"game.params.horizon": 1}).worst_case < 1.001


def test_a_dict_observation_reaches_the_model():
    model, overrides = (
        PPO("MultiInputPolicy", named_oven(), seed=0),
        {"game.params.horizon": 1, "game.params.disturbance": 0},
    )
    table = attack(f"gymnasium:{__file__}:named_oven", leader=model, overrides=overrides).scenario()
    wanted = [model.predict({"kelvin": np.float32([each])}, deterministic=True)[0][0] for each in (290, 310)]
    assert all(np.isclose(each, wanted, atol=1e-5).any() for each in table["leader_action"])


def test_a_recurrent_model_keeps_its_state_in_an_environment():
    model = RecurrentPPO("MlpLstmPolicy", "Pendulum-v1", policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    model.policy.action_net.weight.data.normal_(generator=torch.Generator().manual_seed(0))
    found = attack("gymnasium:Pendulum-v1", leader=model, games=2, overrides={"game.params.horizon": 4})
    env, state = gymnasium.make("Pendulum-v1"), None
    observation, _ = env.reset(seed=int(found._match.draws.start[0, 0]))
    for row in found.scenario().query("game == 0").itertuples():
        action, state = model.predict(observation, state, deterministic=True)
        assert 2 * row.leader_action == pytest.approx(action[0], abs=1e-4)
        observation = env.step(action + 0.1 * row.follower_action)[0]


@pytest.mark.parametrize(
    ("game", "kind", "policy"),
    [
        (Tank(), PPO, "MlpPolicy"),
        (Timetable(), PPO, "MultiInputPolicy"),
        (Timetable(), MaskablePPO, "MultiInputPolicy"),
    ],
)
def test_a_model_of_our_own_view_is_shown_what_it_was_trained_on(game, kind, policy):
    env = views.gymnasium_env(game, "leader")
    model = kind(policy, env, seed=0)
    model.policy.action_net.weight.data.normal_(generator=torch.Generator().manual_seed(0))
    rows = attack(game, leader=model, games=2).scenario().query("game == 0")
    for round, state, action in zip(rows["round"], rows.iloc[:, 2], rows["leader_action"], strict=True):
        seen = np.float32([state, round / game.horizon])
        seen = (
            seen
            if policy == "MlpPolicy"
            else {"observation": seen, "action_mask": (np.arange(3) != round).astype(np.int8)}
        )
        masks = {"action_masks": seen["action_mask"] > 0} if kind is MaskablePPO else {}
        wanted = model.predict(seen, deterministic=True, **masks)[0]
        assert wanted == pytest.approx(action, abs=1e-4) or (kind is PPO and wanted == round)
