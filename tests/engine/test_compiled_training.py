"""Each estimator's compiled step against its own in plain torch, and the games that must stay in torch."""

import random
import re
import time
from dataclasses import dataclass

import pytest
import torch
from expressions import USUAL
from support import ORDINARY, OWN, ROOT, STATED, WIDE, gradients, same_bits, trainer_for

from ray_stackelberg import Continuous, Discrete, Game, Step
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.engine import table
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.compiled_game import what_stops_compiling
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.grid_reach_avoid import GridReachAvoid
from ray_stackelberg_envs.reach_avoid import ReachAvoid
from ray_stackelberg_envs.tic_tac_toe import TicTacToe

STEP = GradientStep(3, 0, ("leader", "follower"))
SMALL = {"batch_size": 24, "policy_layers": [16], "init": "uniform"}


def programs_of(trainer):
    halves = [*trainer.sampler.estimator.compiled.values(), *trainer.updater.estimator.compiled.values()]
    assert trainer.sampler.slow_path() is None and not any(each.failure for each in halves)
    programs = [program for each in halves for program in each.programs.values()]
    return [each.executable for each in (*programs, trainer.fused.loop) if each]


@pytest.mark.parametrize(
    ("source", "params", "settings", "programs"),
    [
        (f"{WIDE}:Budgets", {"goods": 2}, {"gradient": "descent_ascent"}, 2),
        (f"{WIDE}:Masses", {"horizon": 3}, {"worst_sequences": True}, 2),
        (f"{OWN}:Inventory", {}, {"gradient": "minimax"}, 2),
        (f"{ROOT}/examples/drone.py:Drone", {}, {"gradient": "margin"}, 2),
        (f"{OWN}:Lander", {}, {"gradient": "pathwise", "multiplier": "state", "horizon_warmup": 8}, 1),
        (f"{STATED}:OnlySeasons", {}, {"gradient": "pathwise", "frozen_leader": "random"}, 1),
        (f"{ORDINARY}:Cart", {}, {"gradient": "reinforce"}, 2),
        ("reach_avoid", {"capture_radius": 1.0}, {"gradient": "reinforce"}, 1),
        ("grid_reach_avoid", {}, {"gradient": "reinforce", "critic": "minimax"}, 3),
    ],
)
def test_a_compiled_step_has_torchs_gradients_and_lowers_for_cuda(source, params, settings, programs):
    compiled, plain = (trainer_for(source, params, compile=each, **settings, **SMALL) for each in (True, False))
    step = STEP._replace(players=("follower",)) if "frozen_leader" in settings else STEP
    found, expected = gradients(compiled, step), gradients(plain, step)
    errors = {name: float((found[name] - each).norm() / each.norm()) for name, each in expected.items()}
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=0.01)
    assert len(programs_of(compiled)) == programs and not programs_of(plain)
    # A callback, or any other wait for the host, would be a custom call.
    assert not any("custom_call" in each.lowered_for("cuda") for each in programs_of(compiled))


@pytest.mark.parametrize("seed", range(3))
def test_a_generated_game_has_torchs_gradient(seed):
    chosen = random.Random(seed).choices(USUAL, k=4)

    class Generated(Game):
        leader_actions = follower_actions = Continuous(3, (-2, 2))
        horizon, discount, noise_size, traceable = 3, 0.9, 3, True

        def start(self, count, generator):
            return torch.randn(count, 3, generator=generator)

        def step(self, state, a, b, noise):
            mixed = chosen[2](chosen[0](state, a), chosen[1](b, noise))
            return Step(mixed.clamp(-3, 3), chosen[3](mixed, a * b).sum(dim=1))

    settings = {"gradient": "pathwise", "policy": "linear", "init": "uniform", "normalize": False}
    compiled, plain = (Trainer(Problem(Generated()), Settings(compile=each, **settings)) for each in (True, False))
    torch.testing.assert_close(gradients(compiled, STEP), gradients(plain, STEP), atol=1e-3, rtol=2e-3)
    assert programs_of(compiled)


def test_a_run_resumes_exactly_on_either_side_of_its_first_compiled_step():
    def trainer():
        return trainer_for(f"{ORDINARY}:Cart", gradient="pathwise", schedule="simultaneous", policy="linear")

    whole, resumed = trainer().train(18), trainer()
    assert not programs_of(whole)
    for iteration in (18, 22):
        resumed.updater.restore(whole.updater.state())
        resumed.iteration = iteration
        assert same_bits(whole.train(4).updater.state(), resumed.train(4).updater.state())
        resumed = trainer()
    assert programs_of(whole)


@pytest.mark.parametrize("game", [ReachAvoid(capture_radius=0.9), GridReachAvoid(size=4), TicTacToe()])
def test_the_built_in_games_compile(game):
    assert what_stops_compiling(Problem(game)) is None


@dataclass
class Tug(Game):
    """Plain arithmetic, from an author who has never heard of tracing."""

    pull: float = 0.5
    leader_actions = follower_actions = Discrete(2)
    horizon, discount = 3, 0.9

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def step(self, state, a, b, noise):
        return Step(state + self.pull * (b - a)[:, None], self.reward(state))

    def reward(self, state):
        return self.pull * state[:, 0]


def trainer_of(**attributes):
    settings = {"normalize": False, "schedule": "simultaneous", "batch_size": 8, "policy": "linear", "critic": "none"}
    return Trainer(Problem(type("Own", (Tug,), attributes)()), Settings(gradient="reinforce", compile=True, **settings))


def test_plain_arithmetic_is_compiled_unasked_and_follows_a_changed_parameter():
    compiled, plain = trainer_of(), trainer_of(traceable=False)
    for pull, why in [(0.5, None), (2.0, "a value that it reads has changed")]:
        for trainer in (compiled, plain):
            trainer.problem.game.pull = pull
            trainer.train(3)
        assert (compiled.sampler.slow_path(), plain.sampler.slow_path()) == (why, "it sets `traceable = False`")
        assert compiled.tally.means() == pytest.approx(plain.tally.means(), rel=1e-4)


@pytest.mark.parametrize(
    ("reward", "why"),
    [
        (lambda _, state: state[:, 0] + (torch.rand(len(state)) < 1e-9), "random numbers"),
        (lambda _, state: state[:, 0] + 0 * time.time(), "it uses time"),
        (lambda _, state: state[:, 0] * bool(state.max() > 0), r"into Python.* at test_compiled_training.py:\d+"),
    ],
)
def test_a_game_that_cannot_be_traced_trains_in_torch_and_says_why(reward, why):
    assert re.search(why, trainer_of(reward=reward).train(1).sampler.slow_path())


def test_side_effects_happen_once_at_every_call():
    def assigning(self, state):
        self.calls = self.calls + 1
        return state[:, 0]

    def appending(self, state):
        self.calls.append(1)
        return state[:, 0]

    def in_place(self, state):
        self.calls.add_(1)
        return state[:, 0]

    for reward, calls, count in [(assigning, 0, int), (appending, [], len), (in_place, torch.zeros(()), int)]:
        trainer = trainer_of(reward=reward, calls=calls)
        before = count(trainer.train(1).problem.game.calls)
        assert count(trainer.train(2).problem.game.calls) - before == 2 * Tug.horizon


def test_a_subclass_does_not_inherit_the_promise_to_be_traceable():
    def reward(self, state):
        return state[:, 0] + 0 * time.time()

    parent = type("Parent", (Tug,), {"reward": reward, "traceable": True})
    assert Problem(parent()).is_traceable() and not Problem(type("Child", (parent,), {})()).is_traceable()


def test_a_fault_where_only_trained_players_go_is_caught_in_mid_run(monkeypatch):
    clamp = table.OPERATIONS["clamp"]
    monkeypatch.setitem(table.OPERATIONS, "clamp", lambda x, *ends: x if ends == (-1.5, 1.5) else clamp(x, *ends))
    settings = {"gradient": "pathwise", "leader_lr": 0.02, "batch_size": 16, "schedule": "simultaneous"}
    trainer = trainer_for(f"{ORDINARY}:Cart", compile=True, **settings).train(1)
    assert trainer.sampler.slow_path() is None
    assert "other results" in trainer.train(65).sampler.slow_path()
