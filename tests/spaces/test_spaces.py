import math

import numpy as np
import pytest
import torch
from gymnasium import spaces

from ray_stackelberg import Continuous, Discrete, InputError, MultiDiscrete
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.spaces import Draw
from ray_stackelberg.spaces.native import translate

INF = math.inf


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
@pytest.mark.parametrize("radius", [None, 2.0])
def test_actions_stay_within_both_the_bounds_and_the_radius_and_reach_them(kind, radius):
    space = Continuous(3, (kind([0.5, -1.0, -INF]), kind([5.0, INF, INF])), radius)
    raw = 30 * torch.randn(4000, 3, generator=generator_for(0))
    for action in (space.act(raw, None, None, 0.0), space.direct(raw)):
        assert action.isfinite().all() and action[:, 0].min() == pytest.approx(0.5) and action[:, 1].min() >= -1
        assert float(action.norm(dim=1).max()) == pytest.approx(2, abs=1e-5) if radius else action[:, 0].max() == 5


@pytest.mark.parametrize("space", [Discrete(6), MultiDiscrete((2, 3))])
def test_log_probability_and_entropy_have_the_gradients_of_a_masked_softmax(space):
    generator, mask = generator_for(0), (torch.arange(6) != 4).repeat(9, 1)
    output = torch.randn(9, space.outputs, generator=generator).requires_grad_()
    advantage, weight = torch.randn(2, 9, generator=generator)
    draw = Draw(space.act(output.detach(), mask, space.noise((9,), generator), 0.0), mask)
    logits = output if space.outputs == 6 else (output[:, :2, None] + output[:, None, 2:]).flatten(1)
    logs = logits.masked_fill(~mask, -1e9).log_softmax(1)
    objective = weight @ (advantage * logs[range(9), space.index(draw.action)] - 0.3 * (logs.exp() * logs).sum(1))
    ours = weight @ (advantage * space.log_probability(output, draw) + 0.3 * space.entropy(output, mask, 0.0))
    torch.testing.assert_close(*(torch.autograd.grad(each, output) for each in (ours, objective)))


@pytest.mark.parametrize(
    ("low", "high", "dtype"), [(0, 1, np.int8), (0, 5, np.int64), (-100, 100, np.int8), (0, 255, np.uint8)]
)
def test_an_integer_box_is_played_evenly_to_both_ends(low, high, dtype):
    played = translate(spaces.Box(low, high, (1,), dtype), "It").decode(np.linspace(-1, 1, 100_000)[:, None])
    counts = np.unique(played, return_counts=True)[1]
    assert (played.min(), played.max(), played.dtype) == (low, high, dtype) and counts.max() < 1.02 * counts.min()


def test_the_largest_float_means_no_bound():
    most = np.finfo(np.float32).max
    assert translate(spaces.Box(-most, most, (1,)), "It").decode([0.25]) == [0.25]
    assert not Continuous(1, (-most, most)).is_bounded


@pytest.mark.parametrize(
    "make",
    [
        lambda: Continuous(2, ([0, 0, 0], 1)),
        lambda: Continuous(1, (1, 0)),
        lambda: Continuous(1, (3, 4), 1),
        lambda: MultiDiscrete((3, 0)),
    ],
)
def test_an_empty_or_ragged_space_is_refused(make):
    with pytest.raises(InputError):
        make()
