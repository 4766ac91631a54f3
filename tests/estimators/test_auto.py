"""`gradient: auto`: what it picks, and that short runs of it find known answers."""

import inspect
import itertools
import re

import numpy as np
import pytest
import torch
from continuous_games import Reservoir
from support import GAMES, OWN, TRAPS, trained, trainer_for

from ray_stackelberg import Continuous, Game, MultiDiscrete, Step
from ray_stackelberg.config.sections import Config
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.estimators.played_backups import PlayedBackups
from ray_stackelberg.estimators.registry import ESTIMATORS
from ray_stackelberg.estimators.resolution import notes_on, resolve
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg.tune import plan as planning
from ray_stackelberg.tune.plan import Plan
from ray_stackelberg.tune.preflight import configure


@pytest.mark.parametrize(
    ("name", "given", "chosen"),
    [
        ("budget", {}, "minimax"), ("tic_tac_toe", {}, "minimax"), ("linear_quadratic", {}, "pathwise"),
        ("gymnasium:CartPole-v1", {}, "ppo"), ("budget", {"algorithm.multiplier": "state"}, "minimax"),
    ],
)  # fmt: skip
def test_the_choice_is_told_and_given_keys_win(name, given, chosen):
    plan = configure({"game": name}, {**given, "algorithm.leader_lr": 0.125}, False)
    assert (plan.config.algorithm.gradient, plan.config.algorithm.leader_lr) == (chosen, 0.125)
    assert (
        plan.notes[0].startswith(f"Chose algorithm.gradient = {chosen}: ") and "algorithm.leader_lr" not in plan.chosen
    )


class Cart(Game):
    leader_actions = follower_actions = Continuous(1, (-1, 1))
    horizon, discount = 10, 1.0

    def __init__(self, spread):
        self.spread = spread

    def start(self, count, generator):
        return torch.rand(count, 2, generator=generator) * torch.tensor([1.0, self.spread])

    def step(self, state, a, b, noise):
        return Step(state + 0.1 * torch.cat([state[:, 1:], a + 0.5 * b], dim=1), state.square().sum(dim=1))


def test_only_a_spread_of_starts_that_matters_in_play_bears_on_the_choice():
    chosen = [resolve(Settings(), Problem(Cart(spread))).spec.gradient for spread in (0, 1e-6, 1)]
    assert chosen == ["minimax", "minimax", "descent_ascent"]


@pytest.mark.parametrize("key", [{"entropy": 0.02}, {"penalty": 5.0}, {"epochs": 2}, {"critic": "minimax"}])
def test_a_key_does_not_change_the_choice_and_is_named_if_it_is_not_read(key):
    problem = Problem(Cart(1))
    resolved = resolve(Settings(**key), problem)
    assert resolved.spec.gradient == "descent_ascent"
    (name,) = key
    assert any(f"algorithm.{name} = " in note and "is ignored" in note for note in notes_on(problem, resolved))


def test_a_key_that_the_choice_cannot_obey_is_refused_and_a_frozen_player_is_a_trait():
    with pytest.raises(ValueError, match=r"Unset algorithm\.noise_nodes"):
        resolve(Settings(noise_nodes=4), Problem(Cart(1)))
    assert resolve(Settings(frozen_leader="random"), Problem(Cart(1))).spec.gradient == "minimax"


def test_a_sweep_over_games_chooses_for_each():
    plan = configure(
        {"game": "budget", "sweep": {"space": {"game.name": {"grid": ["budget", "linear_quadratic"]}}}}, {}, True
    )
    resumed = Plan(plan.config.changed({"game.params": {}}), plan.assets, plan.chosen)
    for each in (plan, resumed):
        chosen = [each.trial({"game.name": name}, 0).algorithm.gradient for name in ("budget", "linear_quadratic")]
        assert chosen == ["minimax", "pathwise"]


def test_a_sweep_is_resolved_once_and_its_trials_are_those_that_a_resume_would_start(monkeypatch):
    calls, real = [], planning.resolve_run
    monkeypatch.setattr(planning, "resolve_run", lambda *arguments: calls.append(1) or real(*arguments))
    space = {"algorithm.leader_lr": {"grid": [0.1, 0.2]}, "algorithm.inner_iterations": {"grid": [1, 2]}}
    plan = configure({"game": "budget", "sweep": {"space": space}}, {}, True)
    resumed = Plan(Config.model_validate(plan.config.model_dump()), plan.assets, plan.chosen)
    for rate, inner in itertools.product([0.1, 0.2], [1, 2]):
        values = {"algorithm.leader_lr": rate, "algorithm.inner_iterations": inner}
        config = plan.trial(values, 7)
        assert (config.algorithm.leader_lr, config.algorithm.inner_iterations, config.seed) == (rate, inner, 7)
        assert config.model_dump() == resumed.trial(values, 7).model_dump()
    assert len(calls) == 1


@pytest.mark.parametrize("estimator", [*ESTIMATORS.values(), PlayedBackups])
def test_an_estimator_reads_no_key_of_another_from_the_settings(estimator):
    """Such a key would be obeyed, and yet be named as ignored."""
    others = (
        frozenset().union(*(each.own_keys() for each in (*ESTIMATORS.values(), PlayedBackups))) - estimator.own_keys()
    )
    assert estimator.own_keys() <= Settings.model_fields.keys()
    assert not others & set(re.findall(r"settings\.(\w+)", inspect.getsource(estimator)))


@pytest.mark.slow
def test_a_follower_whose_best_action_jumps_is_learned():
    trainer = trainer_for(f"{OWN}:Reservoir").train()
    assert judge(trainer.pair, 300, 0, Effort(work=0.15))["gap"]["gap_share"] < 0.04
    states = torch.tensor([[50.0], [70.0]])
    assert Policies(trainer.pair).follower(states, torch.full((2, 1), 10.0), round=0)[:, 0].tolist() == pytest.approx(
        [6, 14], abs=0.01
    )
    assert 0.9 < trainer.tally.means()["explained_variance"] <= 1 and trainer.tally.means()["leader_kl"] > 0


@pytest.mark.slow
def test_the_leader_learns_what_its_move_takes_from_the_follower_and_knows_the_clock():
    trainer = trained({"game": "budget"}, 500, {"horizon": 12})
    policies, states = Policies(trainer.pair), np.linspace(-0.5, 0.5, 5)[:, None]
    # In the last round nothing follows, and a² + s - a is least at 1/2.
    assert policies.leader(states, round=0).mean() == pytest.approx(trainer.problem.game.equilibrium()[0], abs=0.04)
    assert policies.leader(states, round=11).mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.slow
def test_a_linear_quadratic_game_gets_riccatis_gains():
    trainer = trainer_for({"game": "linear_quadratic"}).train()
    gains = Policies(trainer.pair).leader(np.eye(3), round=0).T
    assert np.abs(gains - trainer.problem.game.equilibrium()[0]).max() < 0.02


def test_a_finite_game_is_learned_to_an_exact_gap_of_zero():
    gap = judge(trained({"game": "grid_reach_avoid"}, 400, {"size": 4, "horizon": 8}).pair)["gap"]
    assert (gap["gap"], gap["exact"], gap["verdict"]) == (pytest.approx(0, abs=1e-9), True, "near_equilibrium")


@pytest.mark.parametrize(
    "name", [f"{TRAPS}:RockPaperScissors", f"{GAMES}:Biased", pytest.param(f"{GAMES}:Tag", marks=pytest.mark.slow)]
)
def test_a_simultaneous_game_is_learned_and_judged_as_mixed(name):
    pair = (trained(name, 2500) if "Tag" in name else trained(name, 300, batch_size=64)).pair
    gap = judge(pair)["gap"]
    assert gap["exact"] and gap["gap"] < 0.02
    if "Biased" in name:
        assert np.bincount(Policies(pair, seed=0).leader(np.zeros((4000, 1)), round=0)) / 4000 == pytest.approx(
            [0.25, 0.5, 0.25], abs=0.03
        )
        assert set(Policies(pair, sample=False).leader(np.zeros((9, 1)), round=0)) == {1}


class Mixed(Game):
    """The leader's best is (2, 1), which caps the follower's second entry at 3."""

    leader_actions, follower_actions = MultiDiscrete((3, 2)), Continuous(2, ([0, 0], [1, float("inf")]))
    horizon, discount = 2, 1.0

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)

    def constraint(self, state, a, b):
        return 6 - a.sum(dim=1, keepdim=True) - b[:, 1:]

    def step(self, state, a, b, noise):
        return Step(state, b.sum(dim=1))


@pytest.mark.parametrize("gradient", ["minimax", "reinforce", "ppo"])
def test_any_mix_of_spaces_trains(gradient):
    settings = Settings(gradient=gradient, leader_lr=1e-2, follower_lr=1e-2, batch_size=64, epochs=2, minibatches=2)
    policies = Policies(Trainer(Problem(Mixed()), settings).train(60 if gradient == "ppo" else 150).pair)
    a = policies.leader(np.full((1, 1), 0.5), round=0)
    assert a.tolist() == [[2, 1]] and policies.follower(np.full((1, 1), 0.5), a, round=0)[0] == pytest.approx(
        [1, 3], abs=0.35
    )


@pytest.mark.parametrize("gradient", ["minimax", "pathwise", "reinforce", "ppo"])
def test_a_batch_is_the_same_for_any_number_of_runners(gradient):
    trainer, step = (
        Trainer(Problem(Reservoir(horizon=5)), Settings(gradient=gradient, batch_size=30)).train(2),
        GradientStep(2, 0, ("follower",)),
    )
    whole, parts = (
        trainer.sampler.sample(step).columns,
        [trainer.sampler.sample(step, (at, 4)).columns for at in range(4)],
    )
    for name, column in whole.items():
        joined = torch.cat([part[name] for part in parts])
        torch.testing.assert_close(
            joined.sum(0, keepdim=True) if gradient == "pathwise" else joined, column, atol=1e-4, rtol=1e-4
        )


def test_a_bug_in_fitting_defaults_is_raised_and_a_games_own_error_is_noted(monkeypatch):
    class Fragile(Reservoir):
        def observe_leader(self, state):
            assert len(state) < 100, "too many"
            return state

    assert any("minimax" in note and "too many" in note for note in resolve(Settings(), Problem(Fragile())).notes)
    monkeypatch.setattr("ray_stackelberg.estimators.minimax_defaults.EVALUATIONS_PER_STEP", None)
    with pytest.raises(TypeError):
        resolve(Settings(), Problem(Reservoir()))


@pytest.mark.parametrize(("game", "is_told"), [("tic_tac_toe", True), ("budget", False)])
def test_sweeping_a_key_that_has_no_effect_is_told(game, is_told):
    space = {"algorithm.leader_lr": {"grid": [1e-3, 1e-2]}, "algorithm.critic_lr": {"grid": [1e-3, 1e-2]}}
    notes = configure({"game": game, "sweep": {"space": space}}, {}, True).notes
    assert [note.split()[1] for note in notes if "has no effect" in note] == ["algorithm.leader_lr"] * is_told


def test_the_keys_that_are_said_to_have_no_effect_have_none():
    changes = {"leader_lr": 0.5, "follower_lr": 0.5, "policy_layers": [3], "entropy": 1.0, "parameter_bound": 0.01}
    plain, changed = (trainer_for({"game": "tic_tac_toe"}, batch_size=8, **each).train(5) for each in ({}, changes))
    assert changes.keys() <= plain.updater.estimator.ineffective_keys(plain.problem, plain.settings)
    assert torch.equal(plain.vectors["critic"].weights, changed.vectors["critic"].weights)
