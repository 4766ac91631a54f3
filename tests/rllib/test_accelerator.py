"""The real Learner and EnvRunner, built by RLlib in its own order, on a device that is not the CPU."""

from contextlib import nullcontext

import pytest
import torch
from stand_in_device import DEVICE, stand_in_device
from support import GAMES, MISLEADING, OWN

from ray_stackelberg import NestedGDAConfig
from ray_stackelberg.rllib import learner

SMALL = {"batch_size": 8, "policy_layers": [8], "critic_layers": [8], "iterations_per_train": 2, "inner_iterations": 1}
SHORT = {"horizon": 3}


@pytest.mark.parametrize(
    ("game", "params", "settings"),
    [
        (f"{OWN}:Inventory", SHORT, {}),
        (f"{MISLEADING}:RareLoss", {}, {"policy": f"{GAMES}:Masked", "critic_network": f"{GAMES}:Masked"}),
        (f"{GAMES}:Tag", {}, {}),
        ("budget", SHORT, {"gradient": "pathwise"}),
        ("budget", SHORT, {"gradient": "descent_ascent"}),
        ("budget", SHORT, {"gradient": "reinforce", "policy": f"{GAMES}:Masked"}),
        ("budget", SHORT, {"gradient": "ppo", "epochs": 1, "minibatches": 1}),
        ("reach_avoid", SHORT, {"gradient": "reinforce", "critic": "minimax", "backup_states": 8}),
        ("gymnasium:Pendulum-v1", SHORT, {"epochs": 1, "minibatches": 1}),
    ],
)
def test_every_estimator_learns_on_an_accelerator_as_on_the_cpu(cluster, monkeypatch, game, params, settings):
    def weights_after_training(device):
        monkeypatch.setattr(learner, "device_for", lambda gpus: device)
        config = NestedGDAConfig().environment(game, env_config=params).debugging(seed=0)
        with stand_in_device() if device == DEVICE else nullcontext():
            algorithm = config.training(optimizer="sgd", **SMALL | settings).build_algo()
            algorithm.train()
            assert {each.weights.device for each in algorithm.env_runner.vectors.values()} == {device}
            tensors = algorithm._to_checkpoint().tensors
            algorithm.stop()
        return {name: each for name, each in tensors.items() if name.startswith("network.")}

    expected = weights_after_training(torch.device("cpu"))
    torch.testing.assert_close(weights_after_training(DEVICE), expected, atol=1e-4, rtol=1e-3)
