"""Whole steps in one compiled loop, against the same steps one by one in plain torch."""

import pytest
import torch
from support import ORDINARY, ROOT, WIDE, same_bits, trainer_for

from ray_stackelberg import Continuous, Game, Step, engine
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.errors import DivergedError
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.problem import Problem
from ray_stackelberg.training.trainer import Trainer

SMALL = {"batch_size": 16, "policy_layers": [8], "init": "uniform"}
CRITIC = {"critic_layers": [8]}


def started_at(iteration, source, params, **settings):
    trainer = trainer_for(source, params, **SMALL, **settings)
    trainer.iteration = iteration
    return trainer


@pytest.mark.parametrize(
    ("source", "params", "settings"),
    [
        (f"{ORDINARY}:Cart", {}, {"gradient": "minimax", "optimizer": "sgd", **CRITIC}),
        (f"{WIDE}:Masses", {"horizon": 3}, {"worst_sequences": False, "optimizer": "sgd", **CRITIC}),
        (f"{ROOT}/examples/drone.py:Drone", {}, {"gradient": "margin", "optimizer": "sgd", **CRITIC}),
        ("budget", {"horizon": 4}, {"schedule": "extragradient", "horizon_warmup": 60, "average_from": 50}),
        ("reach_avoid", {"capture_radius": 1.0, "horizon": 12}, {"schedule": "optimistic", "optimizer": "sgd"}),
    ],
)
def test_the_loop_takes_the_steps_of_plain_torch_and_lowers_for_cuda(source, params, settings):
    """The four iterations cross from one block of draws to the next."""
    fused, plain = (started_at(48, source, params, compile=each, **settings) for each in (True, False))
    before = plain.updater.state()
    found, expected = (each.train(4).updater.state() for each in (fused, plain))
    for name, tensor in expected.items():
        change = (tensor - before[name]).double().norm()
        assert (found[name] - tensor).double().norm() <= 0.01 * change + 1e-6 * tensor.double().norm(), name
    assert fused.tally.means() == pytest.approx(plain.tally.means(), rel=0.02, abs=1e-5)
    assert "leader_gradient_norm" in plain.tally.means() and plain.fused.loop is None
    assert "custom_call" not in fused.fused.loop.executable.lowered_for("cuda")


def test_no_bit_depends_on_where_a_run_stops_and_soap_is_refreshed_as_in_plain_torch():
    def trainer(compile):
        return started_at(20, "budget", {"horizon": 2}, policy="mlp", optimizer="soap", compile=compile)

    whole, pieces, plain = trainer(True).train(33), trainer(True), trainer(False).train(33)
    for count in (1, 7, 25):
        pieces.updater.restore(pieces.train(count).updater.state())
    assert whole.fused.loop and same_bits(whole.updater.state(), pieces.updater.state())
    ours, theirs = (each.updater.optimizers["follower"].soap.layers[1][1][:, 0] for each in (whole, plain))
    assert abs(ours @ theirs) > 0.999 and ours.abs().max() < 0.99


class Ladder(Game):
    """Its starts come in order. Its reward is no number beyond 3."""

    horizon, discount = 2, 1.0
    leader_actions = follower_actions = Continuous(1)

    def start(self, count, generator):
        return torch.linspace(0, 1, count)[:, None]

    def step(self, state, a, b, noise):
        return Step(state, (a.square() + b - (3 - b).sqrt())[:, 0])


def test_each_step_of_a_block_gets_its_own_draws_and_starts_from_all_over():
    estimator = Trainer(Problem(Ladder()), Settings(gradient="minimax", batch_size=64)).sampler.estimator
    steps = [GradientStep(iteration, 0, ("follower",)) for iteration in range(23, 53)]
    starts = torch.stack([estimator.random.of_step(each, slice(0, 64))["restarts"][0] for each in steps])
    assert torch.equal(estimator.stacked_draws(steps)[()]["restarts"][0], starts)
    assert len(starts.unique(dim=0)) == len(steps) and (starts[:, :, 0].std(dim=1) > 0.2).all()


def test_a_loop_that_diverges_says_so():
    settings = {"policy": "linear", "normalize": False, "follower_lr": 0.05, "schedule": "simultaneous"}
    trainer = Trainer(Problem(Ladder()), Settings(gradient="pathwise", compile=True, **settings))
    with pytest.raises(DivergedError, match="not finite by outer iteration"):
        trainer.train(200)


def test_steps_write_through_views_and_read_other_tensors_anew():
    state, scale = torch.arange(6.0), torch.ones(5)
    middle, factor, rows = state[2:4], scale[3:4], torch.tensor([[1.0], [10.0]])

    def step(kind, row):
        middle.add_(factor * row) if kind == "add" else state.view(2, 3).t()[0].mul_(row)
        return state.sum()

    loop = engine.compiled_steps(step, {"add": rows, "multiply": rows}, [state], 4)
    assert state.tolist() == [0, 1, 2, 3, 4, 5]
    scale[3], rows[0] = 2, 3
    result_of = loop([("add", 0), ("multiply", 1), ("add", 1)])
    assert state.tolist() == [0, 1, 28, 110, 4, 5] and (result_of("add"), result_of("multiply")) == (148, 108)
