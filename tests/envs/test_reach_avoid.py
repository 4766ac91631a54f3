import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_leaves

from ray_stackelberg import Game
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.engine import Compiled
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.policies.players import ScriptedPlayer, scripted_player
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import draw, generator_for
from ray_stackelberg.rollouts.play import play
from ray_stackelberg.training.players import PlayerPair
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.reach_avoid import ReachAvoid

UP, DOWN = math.pi / 2, -math.pi / 2


def step(state, a=1, b=1, **params):
    after, reward, outcome = ReachAvoid(**params).step(
        torch.tensor([state]), torch.tensor([a]), torch.tensor([b]), None
    )
    return after[0].tolist(), float(reward), int(outcome)


@pytest.mark.parametrize(
    ("car", "action", "expected"),
    [
        ((0, 0, 0), 2, (0.25 * math.sqrt(3) / 2, 0.125, math.pi / 6)),
        ((0, 0, 0), 0, (0.25 * math.sqrt(3) / 2, -0.125, -math.pi / 6)),
        ((2.9, 0, math.pi / 3), 1, (2.975, 0.25 * math.sqrt(3) / 2, 2 * math.pi / 3)),
        ((0, 2.9, UP), 1, (0, 2.85, DOWN)),
        ((-2.9, -2.9, -0.75 * math.pi), 1, (0.25 / math.sqrt(2) - 3.1,) * 2 + (math.pi / 4,)),
    ],
)
def test_a_car_turns_then_moves_and_walls_mirror_it(car, action, expected):
    assert step([*car, 1.0, -1.0, 0.0], action)[0][:3] == pytest.approx(expected, abs=1e-5)


def test_rewards_and_endings():
    far, arriving, colliding = [2, 2, 0, 0, 0.25, DOWN], [2, 2, 0, 0, -1.9, DOWN], [0, 0, UP, 0, 0.6, DOWN]
    assert step(far)[1:] == (pytest.approx(-4), 0)
    assert step(arriving)[1:] == (200, 1)
    assert step(colliding)[1:] == (-200, 2)
    assert [step(state, reward="reach_probability")[1] for state in (far, arriving, colliding)] == [0, 1, 0]
    assert step(far, variant="pursuit_evasion")[1] == pytest.approx(math.hypot(2.25, 2))


@given(st.integers(0, 10**6))
def test_cars_stay_inside_and_the_fast_mask_is_the_constraint(seed):
    game, generator = ReachAvoid(capture_radius=1.0), generator_for(seed)
    state, (a, b) = game.start_anywhere(200, generator), torch.randint(3, (2, 200), generator=generator)
    assert game.step(state, a, b, None).state[:, [0, 1, 3, 4]].abs().max() <= 3
    assert torch.equal(game.follower_mask(state, a), Game.follower_mask(game, state, a))


def test_only_the_stackelberg_follower_sees_the_leaders_move():
    state = ReachAvoid().start(4, generator_for(0))
    for variant, sees in [("stackelberg", True), ("simultaneous", False)]:
        left, right = (ReachAvoid(variant=variant).observe_follower(state, torch.full((4,), a)) for a in (0, 2))
        assert torch.equal(left, right) != sees
    assert ReachAvoid(features="paper").observe_leader(state).shape == (4, 13)


def test_a_reversing_wall_cancels_the_move():
    assert step([0, 2.9, UP, 1.0, -1.0, 0.0], wall="reverse")[0][:3] == pytest.approx([0, 2.9, DOWN], abs=1e-5)
    game = ReachAvoid(wall="reverse", capture_radius=1.0)
    state, a = game.start_anywhere(500, generator_for(0)), torch.randint(3, (500,), generator=generator_for(1))
    assert torch.equal(game.follower_mask(state, a), Game.follower_mask(game, state, a))


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"features": "paper", "variant": "simultaneous"},
        {"variant": "pursuit_evasion", "arena": 3.5, "speed": 0.4, "turn_degrees": 40, "capture_radius": 0.6},
        {"reward": "reach_probability", "target": (1, -2), "target_radius": 0.5, "horizon": 20, "wall": "reverse"},
    ],
)
def test_the_compiled_rollout_plays_the_same_games_as_torch(params):
    plain, settings = Problem(ReachAvoid(**params)), Settings(gradient="reinforce", init="uniform")
    trainer, draws = Trainer(Problem(ReachAvoid(**params)), settings), draw(plain, 45, ("parity",), anywhere=0.5)
    compiled = Compiled(trainer.sampler.estimator.self_play._play)
    fast = compiled(draws, None).game_by_game(len(draws))
    assert compiled.failure is None
    slow = play(
        plain, *PlayerPair(plain, trainer.settings, trainer.vectors).players(sampled=True).values(), draws
    ).game_by_game(len(draws))
    for ours, theirs in zip(tree_leaves(fast), tree_leaves(slow), strict=True):
        assert (ours is None) == (theirs is None)
        if theirs is not None:  # An angle at the cut may come out as π or as -π.
            assert (
                ours.shape == theirs.shape and ((ours.double() - theirs.double()).abs() > 2e-3).double().mean() < 1e-3
            )


def test_the_follower_never_takes_an_infeasible_action():
    game = ReachAvoid(capture_radius=1.0)
    rows = Trainer(Problem(game), Settings(gradient="reinforce")).sampler.estimator.self_play(
        GradientStep(0, 0, ()), draw(Problem(game), 256, ("feasible",))
    )[0]
    feasible = game.constraint(rows.state, rows.leader.action, rows.follower.action)[:, 0] >= -1e-5
    cornered = ~rows.follower.mask.any(dim=1)
    assert cornered.any() and (~rows.follower.mask[~cornered]).any()
    assert feasible[~cornered].all()
    assert torch.equal(rows.outcome == 2, cornered)


def test_the_chaser_turns_toward_the_follower():
    states = torch.tensor([[0, 0, UP, x, 1, 0] for x in (2.0, 0.0, -2.0)])
    assert ReachAvoid().chase(states).tolist() == [0, 1, 2]


def test_the_obstacle_stands_at_three_places_in_turn():
    game = ReachAvoid(capture_radius=0)
    obstacles = game.opponents()["obstacles"]
    leader, follower = (
        ScriptedPlayer(Problem(game), "leader", obstacles.act),
        scripted_player(Problem(game), "follower", "goal_seeker"),
    )
    states = play_match(arena := Problem(obstacles.arena), leader, follower, evaluation_draws(arena, 1, 0)).states(0)
    assert states[0, 3:5].tolist() == [0, 3]
    assert (states[:, 1] + game.speed).round(decimals=3).unique_consecutive().tolist() == [1.5, 0, -1.5]
    assert states[:, 0].abs().max() <= 1
