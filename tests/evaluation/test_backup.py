"""Q and the grid's interpolation."""

import misleading_games as cases
import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from ray_stackelberg import Continuous, Step
from ray_stackelberg.backup.q import action_values
from ray_stackelberg.backup.quadrature import Quadrature
from ray_stackelberg.policies.grids import interpolated
from ray_stackelberg.problem import Problem

NOISE = Quadrature(torch.tensor([[[-1.0], [0.0], [2.0]]]), torch.tensor([0.5, 0.25, 0.25]))


class Shock(cases.Line):
    """Noise always costs its square. It moves the state as far as the follower lets it, and may end the game."""

    leader_actions = follower_actions = Continuous(1, bounds=(0, 1))
    horizon, noise_size, discount = 4, 1, 1.0

    def step(self, state, a, b, noise):
        return Step(state + b * noise, noise[:, 0] ** 2, (a * noise)[:, 0] > 1)


@pytest.mark.parametrize(
    ("a", "b", "expected", "states_valued"),
    [(0, 0, 1.5 + 9, 6), (0, 1, 1.5 + 10.5, 6), (1, 0, 1.5 + 0.75 * 9, 5)],
    ids=["reward only", "moves the state", "ends the game"],
)
def test_q_is_the_expected_backup_and_no_ended_game_is_valued(a, b, expected, states_valued):
    valued = []

    def square(state, round):
        valued.append(len(state))
        return state[:, 0] ** 2

    state, actions = torch.tensor([[1.0], [3.0]]), tuple(torch.tensor([[0.0], [each]]) for each in (a, b))
    q = action_values(Problem(Shock()), square, state, torch.zeros(2, dtype=torch.long), actions, NOISE)
    assert q.tolist() == pytest.approx([1.5 + 1, expected])
    assert valued == [states_valued]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_interpolation_equals_scipys_in_each_round(size):
    generator = np.random.default_rng(size)
    axes = np.tile(np.linspace(0, 1, 4, dtype=np.float32), (2, size, 1))
    values = generator.normal(size=(2, 4**size))
    states = generator.choice([0.1, 0.8], size=(60, size)).astype(np.float32)
    states[30] = states[29]
    arguments = [*map(torch.tensor, (axes, np.full((2, size), 4), values, np.arange(2), states))]
    total = interpolated(*arguments)
    torch.testing.assert_close(interpolated(*arguments[:-1], arguments[-1].requires_grad_()), total, atol=1e-6, rtol=0)
    for round, rows in enumerate([slice(30), slice(30, 60)]):
        scipys = RegularGridInterpolator(tuple(axes[round]), values[round].reshape([4] * size).T)
        np.testing.assert_allclose(total[rows], scipys(states[rows]), atol=1e-5)
