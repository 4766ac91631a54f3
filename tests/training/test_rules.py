"""Schedules, a length in moves, and the user's own optimiser."""

from dataclasses import dataclass

import pytest
import torch
from support import same_bits, trainer_for

from ray_stackelberg import Continuous, Game, InputError, Step


@dataclass
class Bilinear(Game):
    """Its only equilibrium is a = 0.5 and b = -0.5."""

    horizon: int = 1
    discount: float = 1.0
    leader_actions, follower_actions = Continuous(1), Continuous(1)

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def observe_follower(self, state, a):
        return state

    def step(self, state, a, b, noise):
        return Step(state, ((a - 0.5) * (b + 0.5))[:, 0])


PLAIN_STEPS = {
    "gradient": "pathwise", "policy": "linear", "optimizer": "sgd", "clock": False, "normalize": False, "batch_size": 2,
    "leader_lr": 0.2, "follower_lr": 0.2, "leader_lr_decay": "constant", "follower_lr_decay": "constant",
    "action_noise": 0.0, "max_gradient_norm": None, "compile": False,
}  # fmt: skip


def distance_after(iterations, schedule):
    players = trainer_for(Bilinear(), schedule=schedule, **PLAIN_STEPS).train(iterations).pair.players()
    a = players["leader"].act(state := torch.zeros(1, 1))
    return float(torch.hypot(a - 0.5, players["follower"].act(state, a) + 0.5))


@pytest.mark.parametrize(
    ("schedule", "factor"), [("simultaneous", 1 + 0.2**2), ("extragradient", 1 - 0.2**2 + 0.2**4), ("optimistic", None)]
)
def test_the_corrections_converge_where_simultaneous_steps_spiral_out(schedule, factor):
    """`factor` is that of the squared distance in each iteration, by the closed form."""
    factor = factor or (1 + (1 - 4 * 0.2**2) ** 0.5) / 2
    assert distance_after(120, schedule) / distance_after(20, schedule) == pytest.approx(factor**50, rel=0.01)


@pytest.mark.parametrize("settings", [{"inner_iterations": 1}, {"inner_iterations": 9}, {"schedule": "extragradient"}])
def test_moves_set_the_length_and_the_decay(settings):
    trainer = trainer_for("budget", {"horizon": 5}, moves=4000, batch_size=4, **settings)
    trainer.train(trainer.planned - 1)
    before = trainer.vectors["leader"].weights.clone()
    assert trainer.train().tally.sums["moves"] == 4000
    assert 0 < (trainer.vectors["leader"].weights - before).abs().max() < 0.3 * trainer.settings.leader_lr


OWN = """
import torch

class Heavy(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})
        self.count = 0

    def step(self):
        self.count += 1
        for group in self.param_groups:
            for each in group["params"]:
                velocity = self.state[each].setdefault("velocity", torch.zeros_like(each))
                each.data = each.data - group["lr"] * velocity.mul_(0.5).add_(each.grad) / self.count

class Faulty(Heavy):
    def step(self):
        return 1 / 0
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path / "own.py"


@pytest.mark.parametrize("schedule", ["nested", "optimistic"])
def test_an_own_optimiser_resumes_exactly(own, schedule):
    def fresh():
        return trainer_for("budget", {"horizon": 3}, batch_size=4, optimizer=f"{own}:Heavy", schedule=schedule)

    straight, resumed = fresh().train(3), fresh()
    resumed.updater.restore(straight.updater.state())
    resumed.iteration = 3
    assert same_bits(straight.train(3).updater.state(), resumed.train(3).updater.state())


def test_torchs_own_class_takes_the_steps_of_the_built_in_one():
    found = [
        trainer_for("budget", {"horizon": 3}, batch_size=4, optimizer=name).train(3).vectors["leader"].weights
        for name in ("sgd", "torch.optim:SGD", "adam")
    ]
    assert torch.allclose(*found[:2]) and not torch.allclose(*found[1:])


def test_a_fault_in_an_own_class_is_told_before_training(own):
    with pytest.raises(InputError, match="ZeroDivisionError"):
        trainer_for("budget", optimizer=f"{own}:Faulty")
    with pytest.raises(InputError, match="Estimator"):
        trainer_for("budget", gradient=f"{own}:Heavy")
