import inspect
import os
import signal
from pkgutil import resolve_name

import numpy as np
import psutil
import pytest
import torch
from games import Line
from gymnasium import spaces
from ray import tune
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.env.multi_agent_env import MultiAgentEnv
from support import GAMES, OWN, TRAPS, same_bits

from ray_stackelberg import InputError, NestedGDAConfig, load
from ray_stackelberg.errors import RunError
from ray_stackelberg.rllib.internals import PARTS
from ray_stackelberg.rllib.local import folder_for_sockets
from ray_stackelberg.rllib.rendezvous import backend_for
from ray_stackelberg.training.trainer import Trainer

pytestmark = pytest.mark.usefixtures("cluster")
# Plain SGD, so that differences in weights are differences in gradients.
SGD = {"optimizer": "sgd", "iterations_per_train": 2, "gradient": "reinforce", "batch_size": 17}


def config(game, runners=0, learners=0, **training):
    made = NestedGDAConfig().environment(game, env_config={"horizon": 8}).training(**SGD | training).debugging(seed=3)
    made.env_runners(num_env_runners=runners, num_cpus_per_env_runner=0.4)
    return made.learners(num_learners=learners, num_cpus_per_learner=0.4)


def state(algorithm):
    return algorithm._to_checkpoint().tensors


def bare(made, iterations):
    return Trainer(made.build_problem(), made.algorithm_settings(), made.seed).train(iterations).updater.state()


def test_training_callbacks_modules_and_checkpoints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = []

    class Listener(RLlibCallback):
        def on_train_result(self, *, result, **_):
            events.append(result["outer_iterations"])

    made = config("reach_avoid", optimizer="adam", outer_iterations=5).evaluation(evaluation_interval=1)
    algorithm = made.callbacks(Listener, on_sample_end=lambda **_: events.append("sample")).build_algo()
    result = algorithm.train()
    assert events == ["sample"] * 8 + [2] and not result["done"]
    assert result["evaluation"]["score"] == -result["evaluation"]["gap"] < 0
    assert result["moves"] == result["num_env_steps_sampled_lifetime"] > 0
    assert same_bits(state(algorithm), bare(made, 2))

    restored = Algorithm.from_checkpoint(algorithm.save_to_path("relative"))
    assert [restored.train()["done"] for _ in range(2)] == [False, True]
    assert same_bits(state(restored), bare(made, 5))
    policies = restored.get_policies()
    states = policies.game.start(5, torch.Generator())
    module, batch = restored.get_module("leader"), {"obs": policies.game.observe_leader(states)}
    for given, said in [({}, "Give `round`"), ({"round": 8}, "out of range")]:
        with pytest.raises(InputError, match=said):
            module.forward_inference(batch | given)
    output = module.forward_inference(batch | {"round": 0})
    assert torch.equal(output["action_dist_inputs"].argmax(dim=1), policies.leader(states, round=0))


def test_two_runners_give_the_same_gradients_resume_exactly_and_survive_a_kill():
    made = config("budget", runners=2, gradient="pathwise", multiplier="state")
    algorithm = made.build_algo()
    algorithm.train()
    torch.testing.assert_close(state(algorithm), bare(made, 2), rtol=1e-5, atol=1e-7)
    halfway = algorithm._to_checkpoint()
    algorithm.train()
    straight = state(algorithm)

    algorithm._restore_checkpoint(halfway)
    victim, _ = algorithm.env_runner_group.foreach_env_runner(lambda _: os.getpid(), local_env_runner=False)
    os.kill(victim, signal.SIGKILL)
    assert algorithm.train()["fault_tolerance"]["num_healthy_workers"] == 1
    assert same_bits(state(algorithm), straight)
    algorithm.stop()


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["minimax", "descent_ascent"])
def test_two_runners_and_two_learners_match_one_process_and_resume_exactly(gradient):
    made = config("budget", runners=2, learners=2, gradient=gradient)
    algorithm = made.build_algo()
    algorithm.train()
    torch.testing.assert_close(state(algorithm), bare(made, 2), rtol=1e-4, atol=1e-5)
    halfway = algorithm._to_checkpoint()
    algorithm.train()
    straight = state(algorithm)
    algorithm._restore_checkpoint(halfway)
    algorithm.train()
    assert same_bits(state(algorithm), straight)
    for answer in algorithm.learner_group.foreach_learner(lambda _: os.getpid()):
        pid = answer.get()
        ports = [each.laddr.ip for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"]
        assert ports and all(ip.endswith("127.0.0.1") for ip in ports)
    algorithm.stop()


def test_a_game_that_raises_on_a_runner_shows_its_traceback():
    algorithm = config(Line, runners=1).environment(env_config={"fault": "raise"}).build_algo()
    with pytest.raises(RunError, match=r"(?s)games\.py.*the boiler burst"):
        algorithm.train()
    algorithm.stop()


def test_tuner_sweeps_the_config_and_its_best_becomes_a_run_folder(cli, tmp_path):
    made = config(
        Line, outer_iterations=4, scoring={"score": "reference"}, leader_lr=tune.grid_search([1e-4, 1e-2])
    ).evaluation(evaluation_interval=1)
    grid = tune.Tuner(
        made.algo_class,
        param_space=made,
        tune_config=tune.TuneConfig(metric="evaluation/score", mode="max"),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    assert not grid.errors and [result.metrics["outer_iterations"] for result in grid] == [4, 4]
    assert grid[0].metrics["evaluation"]["score"] != grid[1].metrics["evaluation"]["score"]
    best = Algorithm.from_checkpoint(grid.get_best_result().checkpoint)
    best.save_run(tmp_path / "run")
    assert load(tmp_path / "run").leader([[0.3]], round=0) == best.get_policies().leader([[0.3]], round=0)
    assert cli("evaluate", tmp_path / "run", "--against", "random", "--json").json()["games"] == 1000
    assert cli("status", tmp_path / "run", "--json").json()["outer_iterations"] == 4


class Nim(MultiAgentEnv):
    """Take one or two of four stones; the last stone wins. The first player wins by taking one."""

    def __init__(self, config=None):
        super().__init__()
        self.agents = self.possible_agents = ["second", "first"]
        self.observation_spaces = dict.fromkeys(self.agents, spaces.Discrete(5))
        self.action_spaces = dict.fromkeys(self.agents, spaces.Discrete(2))

    def reset(self, *, seed=None, options=None):
        self.stones = 4
        return {"first": 4}, {}

    def step(self, actions):
        ((mover, action),) = actions.items()
        self.stones, rival = max(0, self.stones - 1 - action), "first" if mover == "second" else "second"
        won = float(self.stones == 0)
        return {rival: self.stones}, {mover: won, rival: -won}, {"__all__": bool(won)}, {}, {}


def test_a_turn_based_multi_agent_env_is_learned_and_saved(tmp_path):
    made = NestedGDAConfig().environment(Nim).training(iterations_per_train=10, leader_lr=1e-2, scoring={"games": 8})
    algorithm = made.debugging(seed=0).build_algo()
    algorithm.train()
    algorithm.save_run(tmp_path)
    assert np.array_equal(load(tmp_path).leader([4, 2], round=0), [0, 1])


def test_every_copy_of_an_environment_has_its_own_indices_and_is_closed(tmp_path):
    class Simulator(Nim):
        def __init__(self, config):
            super().__init__()
            self.mark = tmp_path / f"{config.worker_index}-{config.vector_index}"
            self.mark.open("x").close()

        def close(self):
            self.mark.write_text("closed")

    made = NestedGDAConfig().environment(Simulator).training(iterations_per_train=2, batch_size=4, horizon_warmup=200)
    algorithm = made.env_runners(num_env_runners=1, num_cpus_per_env_runner=0.4).build_algo()
    algorithm.train()
    algorithm.stop()
    assert {path.name[0] for path in tmp_path.iterdir()} == {"0", "1"}
    assert {path.read_text() for path in tmp_path.iterdir()} == {"closed"}


def test_each_ignored_stock_setting_is_named_once():
    made = (
        config("budget")
        .environment(clip_rewards=True)
        .env_runners(rollout_fragment_length=7, env_to_module_connector=print)
    )
    with pytest.warns(UserWarning) as caught:
        made.experimental(_use_msgpack_checkpoints=True).build_algo()
    named = [str(each.message).split()[5] for each in caught if "ignores" in str(each.message)]
    assert sorted(named) == [
        "clip_rewards:",
        "env_to_module_connector:",
        "rollout_fragment_length:",
        "use_msgpack_checkpoints:",
    ]


def test_with_no_seed_runs_differ_and_set_weights_makes_them_equal():
    first, second = (NestedGDAConfig().environment("budget").training(lookahead=0).build_algo() for _ in range(2))
    assert first.settings.gradient == "minimax" and first.get_policies().leader(
        [[0.9]], round=0
    ) != second.get_policies().leader([[0.9]], round=0)
    second.set_weights(first.get_weights())
    assert first.get_policies().leader([[0.9]], round=0) == second.get_policies().leader([[0.9]], round=0)
    assert first.get_module("leader").forward_inference({"obs": torch.tensor([[0.9]]), "round": 0})[
        "actions"
    ] == first.get_policies().leader(torch.tensor([[0.9]]), round=0)


@pytest.mark.filterwarnings("error:This module acts")
@pytest.mark.parametrize("game", [f"{OWN}:Inventory", f"{TRAPS}:Tariff", f"{GAMES}:Tiny"])
def test_a_module_acts_as_the_player_that_is_judged(game):
    algorithm = NestedGDAConfig().environment(game).training(iterations_per_train=2).debugging(seed=0).build_algo()
    leader, follower = algorithm.get_module("leader"), algorithm.get_module("follower")
    algorithm.train()
    policies = algorithm.get_policies()
    states, last = policies.game.start(9, torch.Generator().manual_seed(0)), policies.game.horizon - 1
    a = leader.forward_inference({"obs": states, "round": last})["actions"]
    b = follower.forward_inference({"obs": policies.game.observe_follower(states, a), "round": last})["actions"]
    assert torch.equal(a, policies.leader(states, last)) and torch.equal(b, policies.follower(states, a, last))


@pytest.mark.parametrize("part", PARTS)
def test_ray_still_has_each_private_part(part):
    found = resolve_name(part)
    assert PARTS[part] is None or PARTS[part] in inspect.getsource(getattr(found, "fget", found))


def test_learners_that_may_share_a_gpu_do_not_use_nccl():
    assert [backend_for(*each) for each in [("cuda", 1), ("cuda", 0.5), ("cpu", 1)]] == ["nccl", "gloo", "gloo"]


def test_a_long_temporary_folder_is_avoided_or_refused(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", "/tmp/" + "long" * 20)
    monkeypatch.delenv("RAY_TMPDIR", raising=False)
    assert folder_for_sockets() == {"RAY_TMPDIR": "/tmp", "TMPDIR": "/tmp"}
    monkeypatch.setenv("RAY_TMPDIR", "/tmp/" + "long" * 20)
    with pytest.raises(InputError, match="RAY_TMPDIR"):
        folder_for_sockets()


def test_bad_settings_are_refused_by_name():
    with pytest.raises(InputError, match="leader_lr and follower_lr"):
        NestedGDAConfig().training(lr=0.1)
    with pytest.raises(InputError, match="discrete actions"):
        config("reach_avoid", gradient="pathwise").build_algo()
