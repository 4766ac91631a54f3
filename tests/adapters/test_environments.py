import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv
from support import GAMES, saved_run, trainer_for

from ray_stackelberg import Continuous, Disturbance, InputError, load
from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.estimators.batches import from_columns
from ray_stackelberg.estimators.self_play import PlayedBatch
from ray_stackelberg.evaluation.matches import evaluation_draws, meet
from ray_stackelberg.evaluation.replies import Effort, trained_replies
from ray_stackelberg.policies.players import ScriptedPlayer
from ray_stackelberg.rollouts.play import play
from ray_stackelberg.saved.loading import Policies


class Dial(gymnasium.Env):
    """Pays for an action near a tenth of the pixel shown. It ends after three steps, by its own limit or truly."""

    observation_space = spaces.Box(0, 255, (1,), np.uint8)

    def __init__(self, truly=False, listed=False):
        self.truly, self.action_space = truly, spaces.Discrete(4, start=1) if listed else spaces.Box(-10, 30, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.pixel = 0, self.np_random.integers(256, size=1).astype(np.uint8)
        return self.pixel, {}

    def step(self, action):
        self.steps += 1
        return (
            self.pixel,
            -abs(float(np.sum(action)) - self.pixel[0] / 10),
            self.truly and self.steps == 3,
            self.steps == 3,
            {},
        )


class Wind(Disturbance):
    actions = Continuous(1, (-1, 1))

    def apply(self, env, action, push):
        return action + self.strength * push

    def constraint(self, observation, action, push):
        return 0.5 - push


DIAL = f"gymnasium:{__file__}:Dial"


def conceded(problem, a, b):
    fill = {"leader": lambda s: a.expand(len(s), *a.shape), "follower": lambda s, _: b.expand(len(s), *b.shape)}
    match = meet(
        problem, *(ScriptedPlayer(problem, role, act) for role, act in fill.items()), evaluation_draws(problem, 300, 0)
    )
    return match.rollout.reward, problem.observe(match.rollout.state, 0)[:, 0] / 10


@pytest.mark.parametrize("keys", [{}, {"normalize": False}, {"policy": "tanh"}], ids=str)
@pytest.mark.parametrize("name", ["gymnasium:CartPole-v1", "gymnasium:Pendulum-v1", DIAL])
def test_training_games_played_in_numpy_are_those_of_the_deployed_players(name, keys):
    trainer = trainer_for(name, {"disturbance": 0.3, "horizon": 30}, batch_size=6, **keys).train(2)
    game, estimator, step = trainer.problem.simulator, trainer.updater.estimator, GradientStep(2, 0, ("leader",))
    players, draws = estimator._players(step), estimator.correlated_draws(step, (0, 1))
    quick = game.quick_play(players, draws), game.cut_short(draws.start, game.size)
    usual = play(trainer.problem, *players, draws), game.cut_short(draws.start, game.size)
    torch.testing.assert_close(quick, usual, atol=1e-3, rtol=1e-3)


def test_a_robot_gets_the_policy_of_stable_baselines3():
    from stable_baselines3 import PPO

    trainer = trainer_for("gymnasium:Hopper-v5", {"disturbance": 0})
    leader, peer = trainer.pair.player("leader"), PPO("MlpPolicy", "Hopper-v5").policy
    leader.policy.network.weights.data.normal_(0, 0.15, generator=torch.Generator().manual_seed(0))
    layers = [*peer.mlp_extractor.policy_net[::2], peer.action_net]
    for layer, (matrix, bias) in zip(layers, leader.policy.network.layers(), strict=True):
        layer.weight.data, layer.bias.data = matrix.T, bias
    move = leader.answer(torch.randn(50, 11, generator=torch.Generator().manual_seed(1)), None, None, 0)
    assert 0 < (move.action.abs() == 1).sum() < 100
    np.testing.assert_allclose(move.action, peer.predict(move.observation.numpy(), deterministic=True)[0], atol=1e-5)


def test_training_warms_a_strong_disturbance_up_but_a_best_response_has_all_of_it(monkeypatch):
    trainer, strengths = trainer_for(DIAL, {"disturbance": 0.3, "horizon": 3}), []
    game, advance = trainer.problem.game, trainer.problem.game.advance
    monkeypatch.setattr(game, "advance", lambda *arrays: strengths.append(game.disturbance) or advance(*arrays))
    trainer.train(2)
    assert 0 < min(strengths) < max(strengths) < 0.05
    strengths.clear()
    list(trained_replies(trainer.problem, trainer.pair.player("leader"), Effort(steps=8), 0))
    assert set(strengths) == {0.3}


def test_the_follower_adds_a_share_of_half_the_range_or_replaces_the_action():
    reward, wanted = conceded(build_problem(DIAL, {"disturbance": 0.1}), torch.zeros(1), torch.ones(1))
    torch.testing.assert_close(reward, (10 + 0.1 * 20 - wanted).abs(), atol=1e-4, rtol=0)
    reward, wanted = conceded(
        build_problem(DIAL, {"disturbance": 0.3, "listed": True}), torch.tensor(0), torch.tensor(3)
    )
    assert float(torch.isclose(reward, (4 - wanted).abs()).float().mean()) == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("truly", [False, True])
def test_a_time_limit_is_bootstrapped_and_an_ending_is_not(truly):
    trainer = trainer_for(DIAL, {"truly": truly, "horizon": 9}, batch_size=4)
    trainer.vectors["leader_critic"].weights.data.zero_()[-1] = 5
    columns = trainer.sampler.sample(GradientStep(0, 0, ("leader",))).columns
    added = (
        trainer.updater.estimator._scaled_rewards(from_columns(PlayedBatch, columns))
        - columns["reward"] / trainer.pair.statistics.value
    )
    assert added.tolist() == pytest.approx([0, 0, 0 if truly else 5] * 4, abs=1e-5)


def test_bytes_are_learned_from_and_a_users_adversary_keeps_its_constraint(cli, tmp_path):
    params = {"horizon": 3, "adversary": f"{__file__}:Wind", "disturbance": 1.0}
    policies, pixels = (
        load(saved_run(tmp_path, DIAL, 20, params, decay_iterations=20)),
        [np.array([40], np.uint8), np.array([200], np.uint8)],
    )
    assert policies.leader(pixels)[:, 0] == pytest.approx([4, 20], abs=1.5)
    assert policies.follower(pixels, [[30.0], [30.0]]).max() <= 0.5
    curve = cli("evaluate", tmp_path, "--steps", 4, "--games", 8, "--json").json()["robustness"]
    assert [row["disturbance"] for row in curve] == [0, 0.5, 1, 2, 4] and curve[0]["return"] > curve[-1]["return"]


class Pennies(ParallelEnv):
    """`odd` wins where the coins differ. The third action is never legal, as only the infos say."""

    possible_agents = ("even", "odd")

    def __init__(self, both_win=False):
        self.both_win = both_win

    def observation_space(self, agent):
        return spaces.Discrete(1)

    def action_space(self, agent):
        return spaces.Discrete(3, start=0)

    def reset(self, seed=None, options=None):
        return dict.fromkeys(self.possible_agents, 0), {
            each: {"action_mask": np.array([1, 1, 0])} for each in self.possible_agents
        }

    def step(self, actions):
        odd, over = 1.0 if actions["even"] != actions["odd"] else -1.0, dict.fromkeys(self.possible_agents, True)
        return dict.fromkeys(over, 0), {"even": odd if self.both_win else -odd, "odd": odd}, over, {}, {}


parallel_env, PENNIES = Pennies, f"pettingzoo:{__file__}"


def test_a_parallel_environment_has_a_chosen_leader_whose_move_may_be_seen():
    seeing = Policies(trainer_for(PENNIES, {"leader": "odd", "follower_sees_move": True}).train(8).pair)
    infos = [{"action_mask": np.array([1, 1, 0])}] * 2
    assert seeing.follower([0, 0], [0, 1], infos=infos).tolist() == [0, 1]
    assert seeing.follower([0], [0], infos=[{"action_mask": np.array([0, 0, 1])}]).tolist() == [2]
    with pytest.raises(InputError, match="Pass infos"):
        seeing.leader([0])
    assert trainer_for(PENNIES).settings.mixed


def test_rewards_that_are_not_zero_sum_are_named_and_one_may_be_the_payoff(cli):
    outcome = cli("check", PENNIES, "both_win=true")
    assert outcome.code == 2 and "not zero-sum" in outcome.err and "payoff=odd" in outcome.err
    assert cli("check", PENNIES, "both_win=true", "payoff=odd").code == 0
    assert cli("check", "pettingzoo:classic/tictactoe-v3").code == 0


@pytest.mark.parametrize("gradient", ["minimax", "pathwise", "reinforce", "ppo"])
def test_a_users_network_learns_and_is_saved_under_every_estimator(tmp_path, gradient):
    own = {
        "policy": f"{GAMES}:Layered",
        "gradient": gradient,
        "leader_lr": 2e-2,
        "follower_lr": 2e-2,
        "batch_size": 256,
        "action_noise": 0.3,
        "leader_lr_decay": "linear",
        "decay_iterations": 50,
    }
    own |= {"pathwise": {}, "minimax": {"lookahead": 0}, "ppo": {"epochs": 2, "minibatches": 2, "leader_lr": 3e-3}}.get(
        gradient, {}
    )
    own |= {} if gradient == "pathwise" else {"critic_network": own["policy"]}
    source = {"game": {"name": "linear_quadratic", "params": {"A": [[0.0]], "B": [0], "C": [0], "horizon": 1}}}
    before, after = (
        np.abs(load(saved_run(tmp_path / str(n), source, n, **own)).leader(np.linspace(-1, 1, 5)[:, None])).mean()
        for n in (0, 50)
    )
    assert after < before / 2  # The leader only pays a².
