import pytest
import torch
from games import Line
from hypothesis import given
from hypothesis import strategies as st
from support import gradients, same_bits, trainer_for

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.errors import DivergedError
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.minmax.steps import step_size
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import draw
from ray_stackelberg.training.schedule import outer_iteration
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.budget import Budget

BOTH = ("leader", "follower")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [("follower",)] * 3 + [("leader",)]),
        ({"schedule": "simultaneous"}, [BOTH]),
        ({"frozen_leader": "random"}, [("follower",)] * 3),
        ({"frozen_follower": "random"}, [("leader",)]),
    ],
)
def test_update_order_and_counts(changes, expected):
    turns = outer_iteration(Settings(gradient="pathwise", inner_iterations=3, **changes), 7)
    assert [turn.players for turn in turns] == expected
    assert len({turn[:2] for turn in turns}) == len(turns), "each step needs a fresh sample"


@pytest.mark.parametrize(
    ("preset", "gradient"), [("reach_avoid", "reinforce"), ("budget", "reinforce"), ("budget", "pathwise")]
)
@pytest.mark.parametrize("role", BOTH)
def test_only_the_stepping_player_changes(preset, gradient, role):
    trainer = trainer_for(preset, gradient=gradient, batch_size=16).train(1)
    before = trainer.updater.state()
    trainer.sample_and_step(GradientStep(1, 0, (role,)))
    changed = {
        key.split(".")[1] for key, value in trainer.updater.state().items() if not torch.equal(value, before[key])
    }
    assert role in changed
    assert all(name.startswith(role) or (name, role) == ("multiplier", "follower") for name in changed)


@given(st.integers(1, 700), st.integers(1, 7))
def test_a_batch_is_the_same_however_it_is_shared(games, shares):
    shares = min(shares, games)
    whole, parts = (
        draw(Problem(Budget(horizon=2)), games, (1,)),
        [draw(Problem(Budget(horizon=2)), games, (1,), (each, shares)) for each in range(shares)],
    )
    assert torch.equal(torch.cat([part.start for part in parts]), whole.start)
    assert torch.equal(torch.cat([part.transition for part in parts], dim=1), whole.transition)


def test_one_seed_gives_one_result():
    first, again, other = (trainer_for("reach_avoid", seed=seed).train(3).updater.state() for seed in (1, 1, 2))
    assert same_bits(first, again) and not same_bits(first, other)


def test_step_size_rules():
    assert [step_size(2, rule, 30, 10) for rule in ("constant", "sqrt", "inverse", "linear")] == [
        2,
        1,
        0.5,
        0.02,
    ]


def test_the_average_is_weighted_by_step_size_and_weights_stay_bounded():
    settings = {
        "leader_lr": 0.1,
        "leader_lr_decay": "inverse",
        "decay_iterations": 1,
        "parameter_bound": 0.12,
    }
    trainer = trainer_for("budget", {"horizon": 3}, average_from=2, **settings)
    iterates = torch.stack([trainer.train(1).vectors["leader"].weights.clone() for _ in range(6)])
    rates = 0.1 / torch.arange(3, 7)
    torch.testing.assert_close(trainer.vectors["leader_average"].weights.data, rates @ iterates[2:] / rates.sum())
    assert iterates.abs().max() == pytest.approx(0.12)


def test_a_gradient_that_is_not_finite_moves_nothing():
    trainer = Trainer(Problem(Line(fault="nan")), Settings(gradient="pathwise", batch_size=17))
    with pytest.raises(DivergedError, match="not finite"):
        trainer.train(10)
    assert all(tensor.isfinite().all() for tensor in trainer.updater.state().values())


@pytest.mark.parametrize(("preset", "gradient"), [("reach_avoid", "reinforce"), ("budget", "reinforce")])
def test_learners_that_each_take_whole_games_sum_to_the_same_gradient(preset, gradient):
    from ray_stackelberg.rllib.algorithm import _shards

    trainer, step = (
        trainer_for(preset, gradient=gradient, normalize_advantages=False).train(1),
        GradientStep(1, 0, BOTH),
    )
    columns = trainer.sampler.sample(step).columns
    parts = [
        gradients(trainer, step, {name: torch.tensor(each) for name, each in shard.items()})
        for shard in _shards(columns, 3)
    ]
    summed = {name: sum(part[name] for part in parts) for name in parts[0]}
    torch.testing.assert_close(summed, gradients(trainer, step, columns), atol=1e-4, rtol=1e-3)
