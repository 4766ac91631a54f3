import numpy as np
import pytest
import stated_games
import torch
from stated_games import Decay, Ladder
from support import STATED, trained

from ray_stackelberg.backup.fixed_point import fixed_point, transition_matrix
from ray_stackelberg.backup.quadrature import fixed_quadrature
from ray_stackelberg.evaluation.grid.solution import GridSolution
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.tolerance import reward_scale
from ray_stackelberg.game import ROLES
from ray_stackelberg.policies.players import IdlePlayer, ScriptedPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.measuring import measured_spaces
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg_envs.budget import Budget


def test_newtons_method_reaches_what_value_iteration_does():
    generator = torch.Generator().manual_seed(0)
    reward = torch.rand(20, 3, 3, generator=generator, dtype=torch.float64)
    following, every = torch.randint(20, (20, 3, 3), generator=generator), torch.arange(20)

    def sweep(values):
        replies, reply = (reward + 0.99 * values[following]).max(dim=2)
        backed_up, move = replies.min(dim=1)
        return backed_up, lambda: transition_matrix(following[every, move, reply[every, move], None], torch.ones(20, 1))

    slow = torch.zeros(20, dtype=torch.float64)
    for _ in range(3000):
        slow = sweep(slow)[0]
    torch.testing.assert_close(fixed_point(0 * slow, sweep, 0.99, 1e-12, 30), slow)


@pytest.mark.parametrize("discount", [0.9, 0.999])
def test_a_finite_game_has_the_value_and_the_gap_of_its_fixed_point(cli, discount):
    game = Ladder(discount)
    found = cli("solve", f"{STATED}:Ladder", f"discount={discount}", "--json").json()
    assert found == {"value": pytest.approx(game.value(), rel=1e-6), "error": 0, "method": "exact"}

    problem = Problem(game)
    idle = {role: IdlePlayer(problem, role) for role in ("leader", "follower")}
    gap = GapMeter(problem, 2, 0, Effort()).measure(idle)
    assert gap.leader.value == pytest.approx(1.5 / (1 - discount))
    assert gap.follower.value == pytest.approx(game.value() - 0.5 / (1 - discount))


def test_play_goes_on_while_it_drifts_and_stops_once_it_is_stationary():
    slow = Problem(Decay())
    match = play_match(slow, IdlePlayer(slow, "leader"), IdlePlayer(slow, "follower"), evaluation_draws(slow, 8, 0))
    truth = match.draws.start[:, 0] / (1 - 0.999**2) + 0.09 / 0.001
    assert match.lengths.min() > 3000 and (match.returns - truth).abs().mean() <= match.tail_error + 0.01 < 5

    quick = Problem(Budget(horizon=None, discount=0.999))
    spender = ScriptedPlayer(quick, "follower", lambda state, a: state - a)
    match = play_match(quick, IdlePlayer(quick, "leader"), spender, evaluation_draws(quick, 2000, 0))
    assert match.lengths.max() == 200 and match.returns.mean().abs() < 3


@pytest.mark.slow
def test_a_grid_finds_the_fixed_point_at_a_discount_of_0_999():
    problem = Problem(Budget(horizon=None, discount=0.999, noise=0.0))
    solution = GridSolution(problem, work=0.05)
    action, slope = problem.game.equilibrium()[0], 1 / (1 - 0.999 * 0.6)
    value = (action**2 - action + 0.999 * slope * 0.3 * action) / 0.001
    assert solution.value == pytest.approx(value, rel=0.01)


@pytest.mark.slow
def test_training_finds_a_stationary_policy_and_the_level_of_its_value():
    trainer = trained({"game": "budget"}, 700, {"horizon": None, "discount": 0.999}, batch_size=48)
    policies, states, action = Policies(trainer.pair), np.zeros((1, 1)), trainer.problem.game.equilibrium()[0]
    assert policies.leader(states) == policies.leader(states, round=10**6) == pytest.approx(action, abs=0.04)
    assert policies.value(states) == pytest.approx(-(action**2) / 0.001, abs=4)


@pytest.mark.parametrize("command", ["check", "train", "solve"])
def test_an_endless_game_whose_return_has_no_bound_is_refused(cli, command):
    outcome = cli(command, f"{STATED}:Ladder", "game.params.discount=1")
    assert outcome.code == 2 and "its return has no bound" in outcome.err


def test_rounds_that_no_game_reaches_do_not_widen_the_tolerance():
    def scale(horizon):
        problem = Problem(type("Queue", (stated_games.Queue,), {"horizon": horizon})())
        match = play_match(problem, *(IdlePlayer(problem, role) for role in ROLES), evaluation_draws(problem, 50, 0))
        return reward_scale(match, measured_spaces(problem), fixed_quadrature(problem, 1))

    assert scale(400) == pytest.approx(scale(10), rel=0.05) == scale(None)
