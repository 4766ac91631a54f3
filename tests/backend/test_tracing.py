import math
import re
import time
from dataclasses import dataclass

import pytest
import torch
from games import Line
from support import ORDINARY, WIDE, trainer_for

from ray_stackelberg import Discrete, Game, Step
from ray_stackelberg.backend import formulas, graph, is_compiled
from ray_stackelberg.backend.agreement import hold_to_torch
from ray_stackelberg.backend.fusing import RowLoop
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.rollouts.examples import trace_if_declared, what_stops_compiling
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.grid_reach_avoid import GridReachAvoid
from ray_stackelberg_envs.reach_avoid import ReachAvoid
from ray_stackelberg_envs.tic_tac_toe import TicTacToe


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("game", [ReachAvoid(capture_radius=0.9), GridReachAvoid(size=4), TicTacToe()])
def test_traced_methods_equal_the_torch_definition(game):
    problem, generator = Problem(game), generator_for(0)
    trace_if_declared(problem)
    state = game.start_anywhere(2000, generator)
    a, b = torch.randint(game.leader_actions.count, (2, 2000), generator=generator)
    calls = {"observe_leader": [state], "observe_follower": [state, a], "follower_mask": [state, a]}
    for name, inputs in {**calls, "step": [state, a, b, torch.zeros(2000, 0)]}.items():
        torch.testing.assert_close(problem.methods[name](*inputs), getattr(game, name)(*inputs), atol=1e-4, rtol=1e-4)
        assert problem.methods[name].loop is not None


@pytest.mark.parametrize(
    ("reward", "reason"),
    [
        (lambda b: b[:, 0] if b[0, 0] > 0 else -b[:, 0], "branches"),
        (lambda b: b.digamma()[:, 0], r"digamma.*test_tracing.py:\d+"),
        (lambda b: torch.tensor([row[0] for row in b.tolist()]), "tolist"),
        (lambda b: torch.from_numpy(b.numpy()[:, 0]), "numpy"),
        (lambda b: b[:, 0] + b.mean(), "whole batch"),
        (lambda b: b[:, 0] * len(b), "other results"),
    ],
)
def test_what_cannot_be_traced_warns_and_runs_in_torch(reward, reason):
    game = type("Odd", (Line,), {"traceable": True, "step": lambda _, s, a, b, n: Step(s, reward(b))})()
    trace_if_declared(problem := Problem(game))
    inputs = torch.rand(3, 9, 1, generator=generator_for(0))
    with pytest.warns(UserWarning, match=reason):
        assert torch.equal(problem.step(inputs[0], 0, *inputs[1:], torch.zeros(9, 0)).reward, reward(inputs[2]))


def test_gradients_and_subclasses_stay_in_torch():
    parent, child = Problem(ReachAvoid()), Problem(type("Child", (ReachAvoid,), {})())
    for each in (parent, child):
        trace_if_declared(each)
    assert parent.observe(parent.start(2, generator_for(0)).requires_grad_(), 0).requires_grad
    assert is_compiled(parent) and not is_compiled(child)


@dataclass
class Tug(Game):
    """Plain arithmetic, from an author who has never heard of tracing."""

    pull: float = 0.5
    leader_actions = follower_actions = Discrete(2)
    horizon, discount = 3, 0.9

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def constraint(self, state, a, b):
        return torch.ones_like(state)

    def step(self, state, a, b, noise):
        return Step(state + self.pull * (b - a)[:, None], self.reward(state))

    def reward(self, state):
        return self.pull * state[:, 0]


def trainer_of(**attributes):
    settings = Settings(
        gradient="reinforce", normalize=False, schedule="simultaneous", batch_size=8, policy="linear", critic_layers=[]
    )
    return Trainer(Problem(type("Own", (Tug,), attributes)()), settings)


def is_traced(trainer):
    return getattr(trainer.sampler.problem.methods["step"], "loop", None) is not None


@pytest.mark.filterwarnings("error::UserWarning")
def test_plain_arithmetic_is_traced_unasked_and_follows_a_changed_parameter():
    traced, plain = trainer_of(), trainer_of(traceable=False)
    for pull, expected in [(0.5, True), (2.0, False)]:
        for trainer in (traced, plain):
            trainer.problem.game.pull = pull
            trainer.train(3)
        assert (is_traced(traced), is_traced(plain)) == (expected, False)
        assert traced.tally.means() == pytest.approx(plain.tally.means(), rel=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "reward",
    [
        lambda _, state: state[:, 0] + (torch.rand(len(state)) < 1e-9),
        lambda _, state: state[:, 0] + 0 * time.time(),
        lambda _, state: state[:, 0].digamma(),
    ],
)
def test_what_is_not_plain_arithmetic_stays_in_torch_without_a_warning(reward):
    assert not is_traced(trainer_of(reward=reward).train(1))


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


def test_what_stops_compiling_is_named():
    assert what_stops_compiling(Problem(Tug())) == []
    (found,) = what_stops_compiling(Problem(type("Own", (Tug,), {"reward": lambda _, state: state[:, 0].digamma()})()))
    assert found.startswith("step(): it uses aten.digamma") and "test_tracing.py:" in found


def pathwise_on(name, **params):
    return trainer_for(f"{ORDINARY}:{name}", params, gradient="pathwise", leader_lr=0.02, batch_size=8)


def test_a_write_through_data_trains_as_in_torch_and_the_run_says_why_it_is_slow():
    ours, plain = pathwise_on("LimitsData"), pathwise_on("LimitsData")
    plain.sampler.estimator._compile = lambda roles: None
    assert ours.train(6).tally.means() == plain.train(6).tally.means()
    assert re.search(r"writes into a tensor through \.data.*ordinary_inputs.py:\d+", ours.sampler.slow_path())


@pytest.mark.parametrize("name", ["UsesNumpyPi", "StopsDead"])
def test_ordinary_games_compile_and_train(name):
    trainer = pathwise_on(name).train(70)
    assert trainer.sampler.slow_path() is None and all(trainer.sampler.estimator._compiled.values())


def test_steps_by_autograd_compile_the_projection_only_once(monkeypatch):
    trainer = trainer_for(f"{WIDE}:Ovens", {"ovens": 2, "horizon": 2}, gradient="pathwise", batch_size=8)
    trainer.sampler.estimator._compile = lambda roles: None
    trainer.train(3)
    built, build = [], RowLoop.__init__
    monkeypatch.setattr(RowLoop, "__init__", lambda *given, **named: built.append(1) or build(*given, **named))
    trainer.train(4)
    assert is_compiled(trainer.sampler.problem) and len(built) < 3


def test_a_compiled_gradient_that_is_not_finite_is_redone_in_torch(monkeypatch):
    expected = pathwise_on("Cart").train(3).vectors["leader"].weights
    monkeypatch.setitem(graph._SLOPES, "tanh", lambda g, y, a: (g * math.nan,))
    torch.testing.assert_close(pathwise_on("Cart").train(3).vectors["leader"].weights, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("gradient", ["pathwise", "minimax"])
def test_a_fault_where_only_trained_players_go_is_caught_in_mid_run(monkeypatch, gradient):
    def loses_the_speed_limit(value, low, high):
        return value if (low.constant, high.constant) == (-1.5, 1.5) else formulas.clamp(value, low, high)

    clamp = formulas.ELEMENTWISE["clamp"]
    monkeypatch.setitem(
        formulas.ELEMENTWISE, "clamp", lambda *a: loses_the_speed_limit(*a) if len(a) == 3 and all(a) else clamp(*a)
    )
    trainer = trainer_for(f"{ORDINARY}:Cart", gradient=gradient, leader_lr=0.02, batch_size=16).train(1)
    assert trainer.sampler.slow_path() is None
    assert "other results" in trainer.train(65).sampler.slow_path()


def test_one_wrong_row_in_a_thousand_is_not_taken_for_rounding():
    rows = torch.linspace(0, 1, 1000)[:, None]
    with pytest.raises(graph.Untraceable):
        hold_to_torch(RowLoop(lambda x: x * 1, [rows]), lambda x: x.clamp(max=0.9995), [rows])
