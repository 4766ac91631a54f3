import copy

import pytest
import torch
from games import Line

from ray_stackelberg import Step
from ray_stackelberg.rollouts.compiling import trace_game
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg_envs.grid_reach_avoid import GridReachAvoid
from ray_stackelberg_envs.reach_avoid import ReachAvoid
from ray_stackelberg_envs.tic_tac_toe import TicTacToe


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("game", [ReachAvoid(capture_radius=0.9), GridReachAvoid(size=4), TicTacToe()])
def test_traced_methods_equal_the_torch_definition(game):
    plain, generator = copy.copy(game), generator_for(0)
    trace_game(game)
    state = game.start_anywhere(2000, generator)
    a, b = torch.randint(game.leader_actions.count, (2, 2000), generator=generator)
    calls = {"observe_leader": [state], "observe_follower": [state, a], "follower_mask": [state, a]}
    for name, inputs in {**calls, "step": [state, a, b, torch.zeros(2000, 0)]}.items():
        torch.testing.assert_close(getattr(game, name)(*inputs), getattr(plain, name)(*inputs), atol=1e-4, rtol=1e-4)
        assert getattr(game, name).loop is not None


@pytest.mark.parametrize(
    ("reward", "reason"),
    [
        (lambda b: b[:, 0] if b[0, 0] > 0 else -b[:, 0], "branches"),
        (lambda b: b.erf()[:, 0], "erf"),
        (lambda b: b[:, 0] * len(b), "other results"),
    ],
)
def test_what_cannot_be_traced_warns_and_runs_in_torch(reward, reason):
    game = type("Odd", (Line,), {"traceable": True, "step": lambda _, s, a, b, n: Step(s, reward(b))})()
    trace_game(game)
    inputs = torch.rand(3, 9, 1, generator=generator_for(0))
    with pytest.warns(UserWarning, match=reason):
        assert torch.equal(game.step(*inputs, torch.zeros(9, 0)).reward, reward(inputs[2]))


def test_gradients_and_subclasses_stay_in_torch():
    game, child = ReachAvoid(), type("Child", (ReachAvoid,), {})()
    for each in (game, child):
        trace_game(each)
    assert game.observe_leader(game.start(2, generator_for(0)).requires_grad_()).requires_grad
    assert "step" not in vars(child)
