"""The presets' recipes on small members of each family. benchmarks/learning.py runs them at full size."""

import numpy as np
import pytest
import torch
from support import trainer_for

from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.saved.comparisons import evaluate
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg_envs.linear_quadratic import LinearQuadratic


@pytest.mark.parametrize(("gradient", "tolerance"), [("pathwise", 0.02), ("reinforce", 0.05)])
def test_budget(gradient, tolerance):
    params = {
        "discount": 0.5,
        "persistence": 0.3,
        "leader_effect": -0.2,
        "follower_effect": 0.3,
        "horizon": 10,
    }
    slope = 1 / (1 - 0.5 * 0.6)  # The closed form, worked out for these coefficients.
    action, multiplier = (1 + 0.5 * slope * 0.5) / 2, 1 + 0.5 * slope * 0.3
    trainer = trainer_for("budget", params, gradient=gradient, outer_iterations=250, decay_iterations=250).train()
    policies, states = Policies(trainer.pair), np.linspace(-1, 1, 9)[:, None]
    a = policies.leader(states)
    assert np.abs(a - action).max() < tolerance
    assert float(trainer.vectors["multiplier"].weights) == pytest.approx(multiplier, rel=0.05)
    assert np.maximum(a + policies.follower(states, a) - states, 0).mean() < 0.01
    assert trainer.problem.game.equilibrium() == pytest.approx((action, multiplier))


def test_riccati_gives_the_published_gains():
    leader, follower = LinearQuadratic().equilibrium()
    assert leader[0] == pytest.approx([0.899257, 0.939495, -0.060578], abs=1e-6)
    assert follower[0] == pytest.approx([0.277018, 0.222187, 0.001324], abs=1e-6)


def test_linear_quadratic_with_an_unstable_plant():
    params = {
        "A": [[1.1, 0.3], [0, 0.8]],
        "B": [[1, 0], [0.2, 0.7]],
        "C": [0.2, 0.1],
        "discount": 0.9,
        "horizon": 12,
    }
    trainer = trainer_for("linear_quadratic", params).train()
    policies, basis = Policies(trainer.pair), torch.eye(2)
    a = policies.leader(basis)
    for learned, exact in zip((a, policies.follower(basis, a)), trainer.problem.game.equilibrium(), strict=True):
        assert np.linalg.norm(learned.numpy().T - exact) < 0.02 * np.linalg.norm(exact)


def test_the_grid_is_learned_to_a_small_exact_gap():
    trainer = trainer_for(
        "grid_reach_avoid",
        {"size": 4, "horizon": 8},
        outer_iterations=200,
        decay_iterations=220,
        batch_size=64,
    )
    before, after = (evaluate(trainer.train(count).pair, "best-response", 8, 0, Effort())["gap"] for count in (0, 200))
    assert before > 0.2 and 0 <= after < 0.05


@pytest.mark.slow
def test_the_dubins_follower_learns_to_pass_a_chaser_that_it_never_met():
    trainer = trainer_for("reach_avoid")
    before, after = (
        evaluate(trainer.train(count).pair, "chaser", 300, 0, Effort())["reach_rate"] for count in (0, 300)
    )
    assert before < 0.2 and after > 0.35
