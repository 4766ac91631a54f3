"""Compiled loops and their derivatives against torch, on random programs."""

import math
import random

import pytest
import torch
from torch.nn import functional

from ray_stackelberg import Continuous, Game, Step
from ray_stackelberg.backend.fusing import Fused, RowLoop
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.rollouts.examples import fastest, random_rows
from ray_stackelberg.training.trainer import Trainer

TABLE, MATRIX = torch.linspace(-1, 2, 21).view(7, 3), torch.tensor([[0.5, 0.0, -1.0], [1.0, 0.2, 0.0], [0.0, 0.3, 0.7]])


def assigned(x, y):
    out = torch.zeros_like(x)
    out[:, 0], out[:, 1:] = y[:, 2], x[:, :2]
    out[:, 1] += x[:, 2]
    return out


def stacked_in_a_loop(x, y):
    columns = [x[:, 0]]
    for at in range(1, 3):
        columns.append(columns[-1] * 0.5 + y[..., at])
    return torch.stack(columns, -1)


def without_gradient(x, y):
    with torch.no_grad():
        z = y * 2
    return x * z


#: Each takes two `[batch, 3]` and gives one.
OPERATIONS = [
    assigned,
    stacked_in_a_loop,
    without_gradient,
    lambda x, y: x + 2 * y - 1,
    lambda x, y: x * y.detach(),
    lambda x, y: x / (1 + y**2),
    lambda x, y: torch.lerp(x, y, 0.3),
    lambda x, y: x.sin() * y.cos(),
    lambda x, y: x.tanh() + y.sigmoid(),
    lambda x, y: (-x.abs()).exp() + y.square().log1p(),
    lambda x, y: torch.atan2(x, y + 0.1),
    lambda x, y: torch.hypot(x, y + 3),
    lambda x, y: (x * x + 1).sqrt() ** 1.5 - y.erf(),
    lambda x, y: x.clamp(-0.5, 0.7) + y.relu(),
    lambda x, y: torch.maximum(x, y) - x.clamp(max=y),
    lambda x, y: functional.softplus(x) + y.atan(),
    lambda x, y: torch.where((x > y) & ~(y > 1), x, -y),
    lambda x, y: x.masked_fill(y < 0, 2) + y.sign(),
    lambda x, y: x % 0.7 + y.detach() // 2,
    lambda x, y: x.floor() + y.round() + x.ceil() + y,
    lambda x, y: x @ MATRIX + y,
    lambda x, y: functional.linear(x, MATRIX, MATRIX[0]),
    lambda x, y: torch.einsum("bi,ij,bk->bj", x, MATRIX, y),
    lambda x, y: x / (1 + y.norm(dim=1, keepdim=True)),
    lambda x, y: x - y.mean(-1)[:, None],
    lambda x, y: x.amax(1, keepdim=True) + y.min(dim=1).values[:, None] + x,
    lambda x, y: x.cumsum(1) * y.prod(1, True),
    lambda x, y: x.flip(1) + y.roll(1, 1),
    lambda x, y: TABLE[y[:, 0].abs().long() % 7] + x,
    lambda x, y: x.gather(1, y.argmax(1, keepdim=True)) + y,
    lambda x, y: x[:, [2, 0, 1]] + (y > 0).float(),
    lambda x, y: x[torch.arange(len(x)), y.argmin(1)][:, None] * y,
    lambda x, y: torch.cat([x.t()[:1], y.t()[1:]]).t(),
    lambda x, y: x.clone().mul_(y).add_(1),
    lambda x, y: x.softmax(1) + y,
    lambda x, y: (x[:, :, None] * y[:, None]).sum(2),
    lambda x, y: x + (y > 0).sum(1, keepdim=True) // 2,
]
#: What must keep a method in torch.
HABITS = [
    lambda x, y: x + torch.tensor(y.tolist()),
    lambda x, y: x + torch.as_tensor(y.detach().numpy()),
    lambda x, y: x * len(y.unique()) / y.numel(),
    lambda x, y: torch.stack([row if row[0] > 0 else -row for row in x]),
    lambda x, y: x + torch.tensor([[float(v)] for v in y[:, 0].detach()]),
]


def random_game(seed, operations):
    chosen = random.Random(seed).choices(operations, k=4)

    class Random(Game):
        leader_actions = follower_actions = Continuous(3, (-2, 2))
        horizon, discount, noise_size, traceable = 3, 0.9, 3, True

        def start(self, count, generator):
            return torch.randn(count, 3, generator=generator)

        def step(self, state, a, b, noise):
            mixed = chosen[2](chosen[0](state, a), chosen[1](b, noise))
            return Step(mixed.clamp(-3, 3), chosen[3](mixed, a * b).sum(dim=1))

    return Random


@pytest.mark.parametrize("number", range(len(OPERATIONS)))
def test_each_operation_compiles_to_torchs_values(number):
    x, y = 2 * torch.randn(2, 203, 3, generator=generator_for(number))
    torch.testing.assert_close(
        RowLoop(OPERATIONS[number], (x, y))(x, y), OPERATIONS[number](x, y), atol=2e-5, rtol=2e-5
    )


@pytest.mark.filterwarnings("ignore:.*runs in plain torch")
@pytest.mark.parametrize("seed", range(30))
def test_random_games_play_the_same_traced_or_not(seed):
    kind = random_game(seed, OPERATIONS + 2 * HABITS)
    rows = random_rows(Problem(kind()), 96)
    for ours, theirs in zip(fastest(Problem(kind())).step(*rows)[:2], kind().step(rows.state, *rows[2:]), strict=False):
        assert ((ours - theirs).abs() > 1e-4 * (1 + theirs.abs())).sum() <= 3  # Rounding may cross a jump.


@pytest.mark.parametrize("seed", range(30))
def test_random_games_have_autograds_gradient(seed):
    trainer = Trainer(
        Problem(random_game(seed, OPERATIONS)()),
        Settings(gradient="pathwise", policy="linear", init="uniform", normalize=False),
    )
    estimator, roles = trainer.sampler.estimator, ("leader", "follower")
    draws = estimator.draws(GradientStep(0, 0, roles), (0, 1))
    torch.testing.assert_close(
        estimator._compile(roles)(draws)[1], estimator._by_autograd(roles, draws)[1], atol=1e-2, rtol=2e-3
    )


@pytest.mark.parametrize("name", ["exp", "tanh", "sin", "cos", "atan"])
def test_elementary_functions_are_within_three_roundings(name):
    sizes = torch.logspace(-20, 5, 20_001)
    x = torch.cat([sizes, -sizes, torch.linspace(-9, 9, 20_001), torch.tensor([0, math.nan, math.inf, -math.inf])])
    found, true = RowLoop(lambda x: getattr(x, name)(), (x[:9],))(x), getattr(x.double(), name)().float()
    torch.testing.assert_close(
        found, true, rtol=3 * 2**-23, atol=1e-37 if name not in ("sin", "cos") else 1e-10, equal_nan=True
    )


def test_an_index_out_of_range_raises_as_in_torch():
    function, index = Fused(lambda index: TABLE[index]), torch.arange(-7, 7)
    assert torch.equal(function(index), TABLE[index]) and function.failure is None
    with pytest.raises(IndexError):
        function(index + 1)
