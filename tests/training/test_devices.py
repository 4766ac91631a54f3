"""What can be known of an accelerator without one."""

from copy import deepcopy

import pytest
import torch
from launches import count_launches
from stand_in_device import stand_in_device
from support import gradients, trainer_for

from ray_stackelberg import Continuous, Game, Step
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.feasibility.feasible_set import FeasibleSet
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import draw
from ray_stackelberg.training.devices import accelerator_warning
from ray_stackelberg.training.players import PlayerPair
from ray_stackelberg.training.sampler import Sampler
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg.training.updater import Updater

STEP = GradientStep(17, 0, ("leader", "follower"))


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        ("reach_avoid", {}),
        ("grid_reach_avoid", {}),
        ("budget", {}),
        ("budget", {"gradient": "reinforce", "multiplier": "state"}),
        ({"game": "budget"}, {"gradient": "pathwise"}),
        ({"game": "budget"}, {"gradient": "ppo", "epochs": 1}),
        ({"game": "tic_tac_toe"}, {}),
    ],
)
def test_a_step_stays_on_its_device_and_copies_to_it_only_its_draws(source, changes):
    """`meta` tensors have no values, so any wait for one, or mix of devices, fails."""
    params = {} if source == {"game": "tic_tac_toe"} else {"horizon": 3}
    assert 0 < count_launches(trainer_for(source, params, **changes))["copies to the device"] <= 3


def test_draws_arrive_whole_from_one_copy():
    draws = draw(trainer_for("budget").problem, 7, ("key",)).select(slice(2, 6))
    arrived = draws.to(torch.device("cpu", 0)).tensors()  # To torch, this is another device than "cpu".
    assert len({each.untyped_storage().data_ptr() for each in arrived}) == 1
    assert all(map(torch.equal, arrived, draws.tensors()))


def test_copies_to_the_device_do_not_grow_with_the_horizon():
    trainers = (trainer_for({"game": "budget"}, {"horizon": horizon}, gradient="pathwise") for horizon in (2, 5))
    assert len({count_launches(each)["copies to the device"] for each in trainers}) == 1


@pytest.mark.parametrize("runner", ["cpu", "accelerator"])
@pytest.mark.parametrize("learner", ["cpu", "accelerator"])
def test_every_pairing_of_devices_gives_one_gradient(monkeypatch, runner, learner):
    def as_on(device, work):
        with monkeypatch.context() as patch:
            if device == "accelerator":
                patch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
            return work()

    trainer, twin = (trainer_for("reach_avoid", {"capture_radius": 1.0, "horizon": 20}).train(2) for _ in range(2))
    columns = as_on(runner, lambda: trainer.sampler.sample(STEP).columns)
    assert bool(columns["live"].all()) == (runner == "cpu")
    torch.testing.assert_close(
        as_on(learner, lambda: gradients(trainer, STEP, columns)), gradients(twin, STEP), atol=1e-4, rtol=1e-3
    )


def test_a_batch_too_small_for_a_gpu_is_named():
    assert "batch_size = 32" in accelerator_warning(Settings())[0] and not accelerator_warning(
        Settings(batch_size=8192)
    )


@pytest.mark.parametrize("width", [2.0, 0.03, 1e-3])
def test_an_accelerator_finds_the_edge_of_a_curved_set_on_a_line(width):
    class Band(Game):
        horizon, discount = 1, 1.0
        leader_actions = follower_actions = Continuous(1, bounds=(-4, 4))

        def start(self, count, generator):
            return torch.zeros(count, 1)

        def constraint(self, state, a, b):
            return width**2 - (b - a).square()

        def step(self, state, a, b, noise):
            return Step(state, b[:, 0])

    problem, (a, b) = Problem(Band()), 8 * torch.rand(2, 200, 1, generator=torch.Generator().manual_seed(0)) - 4
    with stand_in_device() as device:
        rows = (each.to(device) for each in (a, torch.zeros(200, dtype=torch.long), a, b))
        found = [each.cpu() for each in FeasibleSet(problem, problem.follower_actions).project(*rows)]
    on_cpu = FeasibleSet(problem, problem.follower_actions).project(a, torch.zeros(200, dtype=torch.long), a, b)
    assert found[1].sum() >= on_cpu.feasible.sum()
    torch.testing.assert_close(found[0][found[1]], b.clamp(a - width, a + width)[found[1]], atol=5e-3, rtol=0)


DRIFT = torch.tensor([0.1, -0.1, 0.0, 0.2])


class WithConstants(Game):
    """It keeps tensors in each of the usual places, and never moves one."""

    horizon, discount = 3, 1.0
    leader_actions, follower_actions = Continuous(2, bounds=(-1, 1)), Continuous(2, bounds=(-1, 1))
    prices = torch.tensor([1.0, 3.0, 2.0])

    def __init__(self):
        self.matrices = {"own": torch.eye(4).roll(1, 0)}
        self.weights = torch.tensor([1.0, 2.0, 3.0, 4.0])

    def start(self, count, generator):
        return torch.rand(count, 4, generator=generator) * self.weights

    def step(self, state, a, b, noise, round):
        push = torch.zeros(len(state), 4)
        push[:, :2], push[:, 2:] = a, b
        after = state @ self.matrices["own"].T + push * torch.tensor([1.0, 1.0, 0.5, 0.5]) + DRIFT
        return Step(after, self.prices[round] * (state.square() @ self.weights))


class WithBudget(WithConstants):
    def constraint(self, state, a, b):
        return 1 - (b @ self.weights[:2])[:, None]


@pytest.mark.parametrize("kind", [WithConstants, pytest.param(WithBudget, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "changes", [{}, {"normalize": False}, *({"gradient": name} for name in ("minimax", "pathwise", "reinforce", "ppo"))]
)
def test_a_game_that_never_moves_its_tensors_gives_the_cpus_gradients_on_a_device(kind, changes):
    trainer = Trainer(Problem(kind()), Settings(batch_size=8, **changes))
    expected = gradients(trainer, STEP)
    with stand_in_device() as device:
        vectors = deepcopy(trainer.vectors)
        for each in vectors.values():
            each.weights = torch.nn.Parameter(each.weights.to(device), requires_grad=False)
        pair = PlayerPair(trainer.problem, trainer.settings, vectors)
        trainer.sampler, trainer.updater = Sampler(pair, 0), Updater(pair)
        found = {name: each.cpu() for name, each in gradients(trainer, STEP).items()}
        trainer.sample_and_step(STEP)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-2)
