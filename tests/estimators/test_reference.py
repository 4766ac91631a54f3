"""Training against `reference.py`, which has two of the methods written apart from the package."""

import pytest
import reference
import torch
from games import Slippery, Tiny
from support import gradient_by, gradients
from torch import nn

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.problem import Problem
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.budget import Budget

PLAIN = {"normalize": False, "feasibility": "deployed", "init": "uniform", "optimizer": "sgd"}


def as_module(network):
    ((matrix, bias),) = network.layers()
    module = nn.Linear(*matrix.shape)
    module.load_state_dict({"weight": matrix.t(), "bias": bias})
    return module


def test_pathwise_training_takes_the_references_steps():
    steps = {"leader_lr": 0.02, "follower_lr": 0.03, "multiplier_lr": 0.05, "inner_iterations": 2}
    settings = Settings(gradient="pathwise", policy="linear", action_noise=0.0, clock=False, **steps, **PLAIN)
    trainer = Trainer(Problem(Budget(horizon=4)), settings)
    leader, follower = (as_module(trainer.vectors[role]) for role in ("leader", "follower"))
    multipliers = nn.Parameter(trainer.vectors["multiplier"].weights.clone())

    turns = (GradientStep(iteration, inner, ()) for iteration in range(5) for inner in range(3))
    draws = (trainer.sampler.estimator.draws(turn, (0, 1)) for turn in turns)
    batches = (reference.Batch(each.start, each.transition.clone()) for each in draws)
    step_sizes = reference.StepSizes(0.02, 0.03, 0.05)
    reference.nested_descent_ascent(Budget(horizon=4), leader, follower, multipliers, batches, step_sizes, 5, 2)

    trainer.train(5)
    for role, module in [("leader", leader), ("follower", follower)]:
        torch.testing.assert_close(as_module(trainer.vectors[role]).state_dict(), module.state_dict())
    torch.testing.assert_close(trainer.vectors["multiplier"].weights, multipliers.data)


@pytest.mark.parametrize("kind", [Tiny, Slippery])
def test_minimax_descends_the_references_losses(kind):
    game = type("Scaled", (kind,), {"return_scale": 10.0})()
    trainer = Trainer(Problem(game), Settings(gradient="minimax", entropy=0.1, batch_size=32, **PLAIN))
    estimator, step = trainer.sampler.estimator, GradientStep(0, 0, ("leader", "follower"))
    trainer.vectors["rewards"].weights.data[:2] = 99  # So that no target is clipped to the rewards seen so far.
    state, round = estimator.games.state_and_round()
    batch = {name: each.clone() for name, each in trainer.sampler.sample(step).columns.items()}
    found, q = gradients(trainer, step, batch), reference.q_values(game, estimator.critic(), state, round) / 10
    torch.testing.assert_close(batch["target"], reference.minimax_backup(q))

    def gradient_of(name, loss):
        return gradient_by(trainer.vectors[name], lambda: loss(trainer.vectors[name]))

    def follower_loss(network):
        """It learns to answer two of the leader's moves at each state, which its observation shows."""
        seen = batch["follower_observation"].unbind(1)
        return sum(reference.follower_loss(network(each), q, each[:, 1:3].argmax(dim=1), 0.1) for each in seen)

    leader = gradient_of("leader", lambda network: reference.leader_loss(network(batch["leader_observation"]), q, 0.1))
    torch.testing.assert_close(found["leader"], leader)
    torch.testing.assert_close(found["follower"], gradient_of("follower", follower_loss))
    # The fast critic is the sinh of its output, which is that output while it is small.
    critic = gradient_of("critic", lambda network: reference.critic_loss(network(batch["critic_observation"])[:, 0], q))
    assert (found["critic"] - critic).norm() < 0.03 * critic.norm()
