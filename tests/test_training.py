import itertools
import warnings

import pytest
import torch
from games import Line, Tiny
from hypothesis import given
from hypothesis import strategies as st
from support import same_bits, trainer_for

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.errors import DivergedError
from ray_stackelberg.minmax.steps import step_size
from ray_stackelberg.policies.mlp import Network, apply_layers
from ray_stackelberg.rollouts.draws import draw
from ray_stackelberg.rollouts.pathwise import differentiable_layers, flat_gradients
from ray_stackelberg.training.gradients import Returns
from ray_stackelberg.training.model import Pair
from ray_stackelberg.training.sampler import Sampler
from ray_stackelberg.training.schedule import GradientStep, outer_iteration
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg.training.updater import Updater
from ray_stackelberg_envs.budget import Budget

BOTH = ("leader", "follower")
PLAIN = {"gae_lambda": 1.0, "normalize_advantages": False, "entropy": 0.0, "init": "uniform"}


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
    turns = []
    outer_iteration(turns.append, Settings(inner_iterations=3, **changes), 7)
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


def exact_return(game, layers):
    """By enumerating every path of `Tiny`."""
    total = 0
    for path in itertools.product([(a, b) for a in range(2) for b in range(3) if a != b], repeat=2):
        state, chance, paid = torch.zeros(1, 1), 1, 0
        for index, (a, b) in enumerate(path):
            first = torch.tensor([a])
            chance = chance * apply_layers(layers["leader"], state).softmax(1)[0, a]
            logits = apply_layers(layers["follower"], game.observe_follower(state, first))[0]
            chance = chance * logits.masked_fill(torch.arange(3) == a, -torch.inf).softmax(0)[b]
            state, reward, _ = game.step(state, first, torch.tensor([b]), None)
            paid = paid + game.discount**index * reward[0]
        total = total + chance * paid
    return total


@pytest.mark.parametrize("critic", ["separate", "shared"])
def test_reinforce_matches_the_exact_gradient(critic):
    trainer = Trainer(
        Tiny(), Settings(batch_size=100_000, policy_layers=[4], critic_layers=[4], critic=critic, **PLAIN)
    )
    turn = GradientStep(0, 0, BOTH)
    found = trainer.updater.gradients(turn, trainer.sampler.sample(turn).columns)
    layers = {role: differentiable_layers(trainer.networks[role]) for role in BOTH}
    exact = flat_gradients(exact_return(Tiny(), layers), layers)
    for role, sign in [("leader", 1), ("follower", -1)]:
        assert (found[role] - sign * exact[role]).norm() < 0.03 * exact[role].norm()


@pytest.mark.parametrize(("role", "sign"), [("leader", -1), ("follower", 1)])
def test_the_follower_ascends_and_the_leader_descends(role, sign):
    trainer = Trainer(Tiny(), Settings(batch_size=256))

    def value():
        return float(exact_return(Tiny(), {each: trainer.networks[each].layers for each in BOTH}))

    before = value()
    for iteration in range(20):
        trainer.sample_and_step(GradientStep(iteration, 0, (role,)))
    assert sign * (value() - before) > 0.1


@pytest.mark.parametrize("preset", ["reach_avoid", "reach_avoid_paper"])
def test_the_fused_gradient_equals_the_torch_one(preset, monkeypatch):
    trainer, turn = trainer_for(preset, {"capture_radius": 1.0}).train(5), GradientStep(5, 0, BOTH)
    columns, totals = trainer.sampler.sample(turn)
    assert totals["moves"] == len(columns["reward"]) + columns["follower_mask"].any(dim=1).sum()
    assert totals["return"] == pytest.approx(float(columns["reward"] @ 0.99 ** columns["round"]), rel=1e-4)
    fused = trainer.updater.gradients(turn, columns)
    monkeypatch.setattr(Network, "runs_compiled", lambda *_: False)
    torch.testing.assert_close(fused, trainer.updater.gradients(turn, columns), atol=1e-4, rtol=1e-3)


def test_a_cornered_row_does_not_reach_the_policy():
    trainer, turn = trainer_for("reach_avoid", {"capture_radius": 1.0}), GradientStep(0, 0, ("follower",))
    columns = trainer.sampler.sample(turn).columns
    cornered = ~columns["follower_mask"].any(dim=1)
    altered = {**columns, "follower_action": columns["follower_action"].where(~cornered, 2)}
    assert cornered.any()
    assert torch.equal(*(trainer.updater.gradients(turn, each)["follower"] for each in (columns, altered)))


def lagrangian(trainer, draws):
    """The budget game's Lagrangian in float64, written out on its own."""
    nets, settings, state, total = trainer.networks, trainer.settings, draws.start.double(), 0
    for index in range(trainer.game.horizon):
        a = nets["leader"](state)
        seen = torch.cat([state, a], dim=1)
        b = nets["follower"](seen)
        slack = state - a - b
        if settings.multiplier == "state":
            price = torch.nn.functional.softplus(nets["multiplier"](seen))
        else:
            price = nets["multiplier"].weights
        term = (
            price * slack.clamp(max=0)
            if settings.lagrangian == "paper"
            else (price**2 - (price - 2 * slack).relu() ** 2) / 4
        )
        total = total + 0.8**index * (a * a + b + term).mean()
        state = 0.5 * state + 0.4 * a + 0.1 * b + 0.2 * draws.transition[index]
    return float(total)


@pytest.mark.parametrize("changes", [{"policy": "linear"}, {"multiplier": "state"}, {"lagrangian": "paper"}])
def test_pathwise_gradients_match_finite_differences(changes):
    settings = Settings(gradient="pathwise", policy_layers=[3], init="uniform", action_noise=0.0, **changes)
    trainer, turn = Trainer(Budget(horizon=4), settings), GradientStep(0, 0, BOTH)
    trainer.networks["multiplier"].weights.data += 0.7
    found = trainer.updater.gradients(turn, trainer.sampler.sample(turn).columns)
    draws = trainer.sampler.draws(turn, (0, 1))
    for network in trainer.networks.values():
        network.double()
    for name, sign in [("leader", 1), ("follower", -1), ("multiplier", 1)]:
        weights, slopes = trainer.networks[name].weights.data, []
        for index in range(len(weights)):
            sides = []
            for nudge in (1e-6, -2e-6):
                weights[index] += nudge
                sides.append(lagrangian(trainer, draws))
            weights[index] += 1e-6
            slopes.append(sign * (sides[0] - sides[1]) / 2e-6)
        assert found[name].tolist() == pytest.approx(slopes, abs=1e-4)


@given(st.integers(1, 700), st.integers(1, 7))
def test_a_batch_is_the_same_however_it_is_shared(games, shares):
    shares = min(shares, games)
    whole, parts = (
        draw(Budget(horizon=2), games, (1,)),
        [draw(Budget(horizon=2), games, (1,), (each, shares)) for each in range(shares)],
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
    iterates = torch.stack([trainer.train(1).networks["leader"].weights.clone() for _ in range(6)])
    rates = 0.1 / torch.arange(3, 7)
    torch.testing.assert_close(trainer.networks["leader_average"].weights.data, rates @ iterates[2:] / rates.sum())
    assert iterates.abs().max() == pytest.approx(0.12)


def test_a_gradient_that_is_not_finite_moves_nothing():
    trainer = Trainer(Line(fault="nan"), Settings(gradient="pathwise"))
    with pytest.raises(DivergedError, match="not finite"):
        trainer.train(10)
    assert all(tensor.isfinite().all() for tensor in trainer.updater.state().values())


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("reach_avoid", {}),
        ("grid_reach_avoid", {}),
        ("budget", {}),
        ("budget", {"gradient": "reinforce", "multiplier": "state"}),
    ],
)
def test_rollouts_and_learning_stay_on_the_networks_device(preset, changes):
    """`meta` tensors have no values, so any copy to the CPU or mix of devices fails."""
    source, turn = trainer_for(preset, {"horizon": 3}, **changes), GradientStep(0, 0, BOTH)
    networks = {name: network.to("meta") for name, network in source.networks.items()}
    columns = Sampler(Pair(source.game, source.settings, networks, {}), 0).sample(turn).columns
    updater = Updater(networks, source.settings, Returns.of(source.game))
    gradients = updater.gradients(turn, columns)
    for name, gradient in gradients.items():
        updater.step(name, gradient, 0)
    assert set(BOTH) <= gradients.keys()
    assert {tensor.device.type for tensor in [*columns.values(), *gradients.values()]} == {"meta"}


def test_without_a_compiler_training_warns_once_and_is_unchanged(monkeypatch):
    import torch._inductor.config

    monkeypatch.setattr(torch._inductor.config.cpp, "cxx", ("/no/such/compiler",))
    monkeypatch.setattr(torch._inductor.config, "force_disable_caches", True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        states = [Trainer(Line(), Settings(compile=each)).train(2).updater.state() for each in (True, False)]
    assert sum("runs uncompiled" in str(each.message) for each in caught) == 1
    assert same_bits(*states)
