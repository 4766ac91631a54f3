"""Other libraries' environments as people write and wrap them."""

import json
from decimal import Decimal

import gymnasium
import numpy as np
import pytest
import torch
from pettingzoo import ParallelEnv
from pettingzoo.utils import parallel_to_aec
from support import ORDINARY, saved_run, trainer_for

from ray_stackelberg import Continuous, Disturbance, InputError, load, train
from ray_stackelberg.adapters.environment import EnvironmentGame
from ray_stackelberg.adapters.sessions import ParallelSession, PettingZooSession
from ray_stackelberg.adapters.wrapped import as_number
from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.policies.players import RandomPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.tune.preflight import configure


def random_match(problem):
    return play_match(
        problem, RandomPlayer(problem, "leader"), RandomPlayer(problem, "follower"), evaluation_draws(problem, 3, 0)
    )


@pytest.mark.parametrize("reward", [1, True, "1", Decimal(1), np.uint8(1), np.ones(1), torch.ones(1), [1.0]])
def test_a_reward_is_anything_that_float_takes(reward):
    assert as_number(reward) == 1


def test_a_reward_of_several_numbers_is_refused():
    with pytest.raises(InputError, match="one number"):
        as_number(np.ones(2))


def test_array_and_byte_rewards_are_played():
    assert set(random_match(build_problem(f"gymnasium:{ORDINARY}:ByteReward", {})).rollout.reward.tolist()) == {0, -1}
    assert trainer_for(f"gymnasium:{ORDINARY}:ArrayReward").train(1).tally.means()["return"] > 0


@pytest.mark.parametrize("command", ["check", "train"])
@pytest.mark.parametrize(
    ("name", "message"), [("OldReset", "reset() must take"), ("Normalized", "NormalizeObservation")]
)
def test_what_cannot_be_played_soundly_is_named(cli, tmp_path, monkeypatch, command, name, message):
    monkeypatch.chdir(tmp_path)
    outcome = cli(command, f"gymnasium:{ORDINARY}:{name}")
    assert outcome.code == 2 and message in outcome.err


def test_a_horizon_lifts_the_time_limit():
    assert random_match(build_problem("gymnasium:Pendulum-v1", {"horizon": 250})).lengths.max() == 250


@pytest.mark.parametrize(("written", "outcomes"), [("no", 1), ("Off", 1), ("yes", 3), (False, 1)])
def test_a_truth_in_words_reaches_the_environment_as_one(written, outcomes):
    env = build_problem("gymnasium:FrozenLake-v1", {"is_slippery": written}).game.pool.lend((0, 0))
    assert len(env.unwrapped.P[0][1]) == outcomes


class Survivor(ParallelEnv):
    """The first agent leaves after one step, and the second is paid 1 for each of four."""

    metadata, render_mode, possible_agents = {"name": "survivor"}, None, ["first", "second"]

    def observation_space(self, agent):
        return gymnasium.spaces.Discrete(5)

    def action_space(self, agent):
        return gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents, self.steps = list(self.possible_agents), 0
        return dict.fromkeys(self.agents, 0), {agent: {} for agent in self.agents}

    def step(self, actions):
        assert set(actions) == set(self.agents)
        self.steps += 1
        done = {agent: self.steps >= (1 if agent == "first" else 4) for agent in self.agents}
        self.agents = [agent for agent in self.agents if not done[agent]]
        rewards = {agent: float(agent == "second") for agent in done}
        return dict.fromkeys(done, self.steps), rewards, done, dict.fromkeys(done, False), {agent: {} for agent in done}


@pytest.mark.parametrize(
    "session", [lambda: ParallelSession(Survivor()), lambda: PettingZooSession(parallel_to_aec(Survivor()))]
)
def test_a_pettingzoo_game_lasts_while_it_has_agents(session):
    assert random_match(Problem(EnvironmentGame(session, payoff="second"))).returns.tolist() == [4, 4, 4]


def test_ppo_says_what_discount_it_learns_with():
    assert any("discount of 0.98" in note for note in configure("gymnasium:Pendulum-v1", {}, False).notes)
    assert trainer_for("gymnasium:Pendulum-v1", training_discount=1.0).updater.estimator.discount == 1


class TwoPushes(Disturbance):
    actions = Continuous(2, bounds=(-1, 1))

    def apply(self, env, action, push):
        return action + self.strength * push.sum()


def test_a_frozen_leader_meets_an_adversary_of_another_size(tmp_path):
    short = {"horizon": 5}
    earlier = saved_run(tmp_path / "earlier", "gymnasium:Pendulum-v1", 2, short)
    params, seen = short | {"adversary": f"{__file__}:TwoPushes"}, [np.array([1, 0, 0.5], np.float32)]
    later = saved_run(tmp_path / "later", "gymnasium:Pendulum-v1", 1, params, frozen_leader=str(earlier))
    assert load(later).leader(seen) == load(earlier).leader(seen)


@pytest.mark.slow
def test_an_environment_registered_in_this_process_reaches_the_workers(cluster, tmp_path):
    class Counter(gymnasium.Env):
        observation_space = action_space = gymnasium.spaces.Discrete(2)

        def __init__(self, wage):
            self.wage = wage

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, self.wage, False, False, {}

    gymnasium.register("mine/Counter-v0", lambda wage: Counter(wage), max_episode_steps=3, kwargs={"wage": 2})
    quick = {"algorithm.outer_iterations": 1, "report.at_end": False}
    run = train("gymnasium:mine/Counter", tmp_path, quick)
    del gymnasium.registry["mine/Counter-v0"]
    assert json.loads((tmp_path / "summary.json").read_text())["metrics"]["return"] == -6
    assert run.policies().leader([0])[0] in (0, 1)
