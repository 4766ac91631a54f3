"""The baseline: stock multi-agent RLlib PPO on a plain-Python version of the Dubins game."""

import math

import gymnasium
import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.multi_agent_env import MultiAgentEnv

PLAYERS = ["leader", "follower"]
TARGET = (0.0, -3.0)


def drive(car, action):
    heading = car[2] + (action - 1) * math.pi / 6
    x, y = car[0] + 0.25 * math.cos(heading), car[1] + 0.25 * math.sin(heading)
    if abs(x) > 3:
        x, heading = math.copysign(6, x) - x, math.pi - heading
    if abs(y) > 3:
        y, heading = math.copysign(6, y) - y, -heading
    return x, y, heading


def bearing(car, point):
    return math.remainder(math.atan2(point[1] - car[1], point[0] - car[0]) - car[2], math.tau) / math.pi


class PlainDubins(MultiAgentEnv):
    """Turn-based, with the paper's 13 features. Stock PPO has no masks, so a collision ends the game."""

    def __init__(self, config=None):
        super().__init__()
        self.agents = self.possible_agents = PLAYERS
        self.observation_spaces = dict.fromkeys(PLAYERS, gymnasium.spaces.Box(-4, 4, (13,), np.float32))
        self.action_spaces = dict.fromkeys(PLAYERS, gymnasium.spaces.Discrete(3))

    def features(self):
        leader, follower = self.leader, self.follower
        values = [
            *(coordinate / 3 for coordinate in leader[:2] + follower[:2]),
            *(wave(car[2]) for wave in (math.cos, math.sin) for car in (leader, follower)),
            math.dist(follower[:2], TARGET) / 3,
            math.dist(follower[:2], leader[:2]) / 3,
            bearing(leader, follower),
            bearing(follower, TARGET),
            bearing(follower, leader),
        ]
        return np.array(values, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.leader = (0.0, -2.0, math.pi / 2)
        self.follower = (self.np_random.uniform(-3, 3), self.np_random.uniform(0, 3), -math.pi / 2)
        self.rounds = 0
        return {"leader": self.features()}, {}

    def step(self, actions):
        if "leader" in actions:
            self.leader = drive(self.leader, int(actions["leader"]))
            return {"follower": self.features()}, {}, {"__all__": False}, {"__all__": False}, {}
        self.follower = drive(self.follower, int(actions["follower"]))
        self.rounds += 1
        remaining = math.dist(self.follower[:2], TARGET) - 1
        captured = math.dist(self.follower[:2], self.leader[:2]) < 0.3
        reward = -200.0 if captured else 200.0 if remaining <= 0 else -(remaining**2)
        over = captured or remaining <= 0 or self.rounds == 50
        observations = dict.fromkeys(PLAYERS if over else ["leader"], self.features())
        return (
            observations,
            {"leader": -reward, "follower": reward},
            {"__all__": over},
            {"__all__": False},
            {},
        )


def build(environments, batch):
    """PPO with our policies' 4 x 64 ReLU layers and one pass over each batch.

    The critic shares those layers, which is less work than our separate 2 x 64 baseline.
    """
    model = DefaultModelConfig(fcnet_hiddens=[64] * 4, fcnet_activation="relu", vf_share_layers=True)
    return (
        PPOConfig()
        .environment(PlainDubins, disable_env_checking=True)
        .env_runners(num_env_runners=0, num_envs_per_env_runner=environments)
        .multi_agent(policies=set(PLAYERS), policy_mapping_fn=lambda agent, episode, **_: agent)
        .rl_module(model_config=model)
        .training(train_batch_size_per_learner=batch, minibatch_size=None, num_epochs=1, use_kl_loss=False)
        .debugging(seed=0, log_sys_usage=False)
        .build_algo()
    )
