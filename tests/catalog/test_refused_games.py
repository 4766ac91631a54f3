"""Games that would give a wrong figure are refused, and sound ones that look like them are not."""

import numpy as np
import pytest
import torch
from planning_games import Hydro
from tanks import Tank

from ray_stackelberg import Continuous, Discrete, InputError, Step
from ray_stackelberg.catalog.check import examine
from ray_stackelberg.evaluation.matches import evaluation_draws, meet
from ray_stackelberg.policies.players import RandomPlayer, kept_feasible
from ray_stackelberg.problem import Problem
from ray_stackelberg.tune.preflight import checked_game


def tank(origin=0.0, **members):
    return type("Changed", (Tank,), members)(origin)


def in_numpy(self, level, pump, leak, noise):
    level = (level.numpy() + pump.numpy() + leak.numpy()).astype(np.float32)
    return Step(torch.from_numpy(level), torch.from_numpy((level[:, 0] - np.float32(self.origin)) ** 2))


def through_a_matrix(self, level, pump, leak, noise):
    level = torch.cat([level, pump, leak], dim=1) @ self.matrix
    return Step(level, (level[:, 0] - self.origin).abs())


def paying(reward):
    return lambda self, level, pump, leak, noise: Step(level + pump + leak, reward(level + pump + leak)[:, 0])


def with_own_dice(self, level, pump, leak, noise):
    return Step(level + pump + torch.randn(len(level), 1), (level - level.mean())[:, 0])


@pytest.mark.parametrize(
    ("game", "said"),
    [
        (Tank(5.4e6), "loses the follower's moves"),
        (Tank(1e9), "loses the follower's moves"),
        (tank(5.4e6, step=in_numpy, differentiable=False), "loses the follower's moves"),
        (tank(3e5, step=through_a_matrix, matrix=torch.ones(3, 1)), "loses the follower's moves"),
        (tank(leader_actions=Continuous(1, bounds=(1e7, 1e7 + 2))), "leader_actions has a range too narrow"),
        (tank(step=paying(lambda level: 1e10 + level)), "Subtract its constant part"),
        (tank(step=paying(lambda level: level / level.abs().max())), "reward mixes the games"),
        (tank(step=paying(lambda level: level / len(level))), "reward mixes the games"),
        (tank(step=paying(lambda level: level.cumsum(0))), "reward mixes the games"),
        (tank(step=with_own_dice), "reward mixes the games"),
        (tank(constraint=lambda _, s, a, b: 3 - b.norm().expand(len(b), 1)), r"constraint\(\) mixes the games"),
        (tank(safety_margin=lambda _, s: 50 - s[:, 0] + s.mean()), r"safety_margin\(\) mixes the games"),
        (tank(safety_margin=lambda _, s, a: s[:, 0]), r"cannot be called as safety_margin\(state\)"),
        (tank(safety_margin=0.5), "safety_margin = 0.5 cannot be called"),
        (tank(leader_constraint=lambda _, s, a, b: a), r"leader_constraint\(state, leader_action\)"),
        (tank(constraint=lambda _, s, b: b), r"constraint\(state, leader_action, follower_action\)"),
        (tank(step=lambda _, s, a, b: None), r"step\(state, leader_action, follower_action, noise\)"),
        (tank(observe_leader=lambda _, s, round=False: s), "cannot be called as observe_leader"),
        (tank(constraints=lambda _, s, a, b: b), r"Did you mean constraint\(\)"),
        (tank(follower_constraint=lambda _, s, a, b: b), r"Did you mean constraint\(\)"),
        (tank(safety_margins=lambda _, s: s[:, 0]), r"Did you mean safety_margin\(\)"),
        (tank(start=lambda _, count, g: torch.zeros(count, 100_000)), "100,000 entries, and the limit is 10,000"),
        (tank(leader_actions=Discrete(100_000)), "100,000 actions"),
        (tank(follower_actions=Continuous(100_000)), "100,000 entries"),
    ],
)
def test_a_game_is_refused(game, said):
    with pytest.raises(InputError, match=said):
        checked_game(game, {})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "game",
    [
        Tank(1000.0),
        tank(step=paying(lambda level: 1e4 + level)),
        tank(step=lambda _, s, a, b, n: Step((4 * s * (1 - s) + 1e-3 * (a + b)).remainder(1), s[:, 0])),
        tank(
            start=lambda _, count, g: torch.tensor([[1.0, 2e11]]).repeat(count, 1),
            step=lambda _, s, a, b, n: Step(torch.cat([s[:, :1] + a + b, s[:, 1:]], 1), s[:, 0] * s[:, 1] / 2e11),
        ),
        tank(
            5e6,
            leader_actions=Discrete(2),
            follower_actions=Discrete(2),
            step=lambda _, s, a, b, n: Step(s + (a - b)[:, None], s[:, 0] - 5e6),
        ),
        tank(
            constraints=lambda _, s, a, b: 1 - b, step=lambda self, s, a, b, n: Step(s, self.constraints(s, a, b)[:, 0])
        ),
    ],
)
def test_a_sound_game_is_not(game):
    assert checked_game(game, {}).problem.game is game


def test_an_attribute_whose_name_is_nearly_right_gets_a_hint():
    assert examine(Problem(tank(state_name=("level",)))).notes == [
        "`state_name` is never read. Did you mean `state_names`?"
    ]


def test_a_leader_meets_an_equality_among_its_limits():
    problem = Problem(Hydro())
    players = (kept_feasible(RandomPlayer(problem, role)) for role in ("leader", "follower"))
    rows = meet(problem, *players, evaluation_draws(problem, 500, 0)).rollout
    slack = problem.game.leader_constraint(rows.state, rows.leader.action)
    assert slack[:, :2].abs().max() < 2e-3 and slack[:, 2:].min() >= 0 and not any(examine(problem))
