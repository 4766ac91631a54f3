"""Q and the grid's interpolation, where many transitions lead to one state."""

import misleading_games as cases
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from ray_stackelberg import Continuous, Step, backend
from ray_stackelberg.backup.q import action_values
from ray_stackelberg.backup.quadrature import Quadrature
from ray_stackelberg.policies.tables import grid_corners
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
    [(0, 0, 1.5 + 9, 2), (0, 1, 1.5 + 10.5, 6), (1, 0, 1.5 + 0.75 * 9, 5)],
    ids=["reward only", "moves the state", "ends the game"],
)
def test_the_next_state_is_valued_once_only_where_the_noise_leaves_it_alone(a, b, expected, states_valued):
    """In the first row the noise changes only the reward, so the second row decides."""
    valued = []

    def square(state, round):
        valued.append(len(state))
        return state[:, 0] ** 2

    state, actions = torch.tensor([[1.0], [3.0]]), tuple(torch.tensor([[0.0], [each]]) for each in (a, b))
    q = action_values(Problem(Shock()), square, state, torch.zeros(2, dtype=torch.long), actions, NOISE)
    assert q.tolist() == pytest.approx([1.5 + 1, expected])
    assert valued == [states_valued]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_interpolation_equals_scipys_where_states_repeat_within_a_round_and_across_rounds(size):
    generator = np.random.default_rng(size)
    axes = np.tile(np.linspace(0, 1, 4, dtype=np.float32), (2, size, 1))
    values = generator.normal(size=(2, 4**size))
    states = generator.choice([0.1, 0.8], size=(60, size)).astype(np.float32)
    states[30] = states[29]
    total = np.ones(60)
    backend.interpolate(axes, np.full((2, size), 4), values, states, np.arange(2), total)
    for round, rows in enumerate([slice(30), slice(30, 60)]):
        scipys = RegularGridInterpolator(tuple(axes[round]), values[round].reshape([4] * size).T)
        np.testing.assert_allclose(total[rows], 1 + scipys(states[rows]), atol=1e-5)


@given(st.integers(1, 3), st.integers(1, 9), st.sampled_from([1, 3, 200]))
def test_the_compiled_corners_and_values_are_those_of_torch(size, nodes, run):
    generator = torch.Generator().manual_seed(nodes)
    axes = torch.rand(2, size, 9, generator=generator).sort().values
    counts, values = torch.tensor([[nodes] * size, [9] * size]), torch.randn(2, 9**size, generator=generator).double()
    states = (1.4 * torch.rand(300, size, generator=generator) - 0.2).repeat_interleave(2, dim=0)
    rounds = torch.arange(600) // run % 2
    numbers, weights = grid_corners(axes, counts, states, rounds)
    found = backend.corners_of(*(each.numpy() for each in (axes, counts, states, rounds)))
    np.testing.assert_array_equal(found[0], numbers)
    if nodes > 1:  # Else all corners are one node, and their weights need only add up to 1.
        np.testing.assert_allclose(found[1], weights, atol=1e-6)
    total = np.zeros(600)
    backend.interpolate(*(each.numpy() for each in (axes, counts, values, states, rounds)), total)
    np.testing.assert_allclose(total, (values[rounds[:, None], numbers] * weights).sum(dim=1), atol=1e-5)
