"""Each estimator's direction against enumeration, autograd or finite differences."""

import itertools

import pytest
import torch
from continuous_games import Battery, Lander
from games import Line, Tiny
from support import flat_gradient, gradients, trainer_for

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.estimators.batches import from_columns
from ray_stackelberg.estimators.self_play import PlayedBatch
from ray_stackelberg.policies.mlp import Network
from ray_stackelberg.problem import Problem
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.budget import Budget

BOTH = ("leader", "follower")
BARE = {"clock": False, "normalize": False, "feasibility": "deployed"}
PLAIN = {"gae_lambda": 1.0, "normalize_advantages": False, "entropy": 0.0, "init": "uniform", **BARE}


def exact_return(game, policies):
    """By enumerating every path of `Tiny`."""
    total = 0
    for path in itertools.product([(a, b) for a in range(2) for b in range(3) if a != b], repeat=2):
        state, chance, paid = torch.zeros(1, 1), 1, 0
        for index, (a, b) in enumerate(path):
            first = torch.tensor([a])
            chance = chance * policies["leader"](state).softmax(1)[0, a]
            logits = policies["follower"](game.observe_follower(state, first))[0]
            chance = chance * logits.masked_fill(torch.arange(3) == a, -torch.inf).softmax(0)[b]
            state, reward, _ = game.step(state, first, torch.tensor([b]), None)
            paid = paid + game.discount**index * reward[0]
        total = total + chance * paid
    return total


@pytest.mark.parametrize("changes", [{"critic": "separate"}, {"critic": "shared"}, {"critic": "none"}])
def test_reinforce_matches_the_exact_gradient(changes):
    trainer = Trainer(
        Problem(Tiny()),
        Settings(batch_size=100_000, policy_layers=[4], critic_layers=[4], gradient="reinforce", **changes, **PLAIN),
    )
    turn = GradientStep(0, 0, BOTH)
    found = gradients(trainer, turn)
    parts = {role: trainer.vectors[role].differentiable() for role in BOTH}
    value = exact_return(Tiny(), {role: part[0] for role, part in parts.items()})
    exact = {role: flat_gradient(value, part[1]) for role, part in parts.items()}
    for role, sign in [("leader", 1), ("follower", -1)]:
        assert (found[role] - sign * exact[role]).norm() < 0.03 * exact[role].norm()


@pytest.mark.parametrize(("role", "sign"), [("leader", -1), ("follower", 1)])
@pytest.mark.parametrize("gradient", ["reinforce", "ppo"])
def test_the_follower_ascends_and_the_leader_descends(role, sign, gradient):
    trainer = Trainer(Problem(Tiny()), Settings(batch_size=256, **BARE, gradient=gradient))

    def value():
        return float(exact_return(Tiny(), {each: trainer.vectors[each] for each in BOTH}))

    before = value()
    for iteration in range(20):
        trainer.sample_and_step(GradientStep(iteration, 0, (role,)))
    assert sign * (value() - before) > 0.1


@pytest.mark.parametrize("preset", ["reach_avoid", "reach_avoid_paper", "reach_avoid_tournament"])
def test_the_fused_gradient_equals_the_torch_one(preset, monkeypatch):
    trainer, turn = trainer_for(preset, {"capture_radius": 1.0}).train(5), GradientStep(5, 0, BOTH)
    columns, totals = trainer.sampler.sample(turn)
    assert totals["moves"] == len(columns["reward"]) + columns["follower_mask"].any(dim=1).sum()
    assert totals["return"] == pytest.approx(float(columns["reward"] @ 0.99 ** columns["round"]), rel=1e-4)
    fused = gradients(trainer, turn, columns)
    monkeypatch.setattr(Network, "runs_compiled", lambda *_: False)
    torch.testing.assert_close(fused, gradients(trainer, turn, columns), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("key", ["policy", "critic_network"])
def test_an_affine_network_beside_a_deep_one_has_torchs_gradient(key, monkeypatch):
    trainer, turn = trainer_for("reach_avoid", **{key: "linear"}), GradientStep(0, 0, BOTH)
    columns = trainer.sampler.sample(turn).columns
    found = gradients(trainer, turn, columns)
    monkeypatch.setattr(Network, "runs_compiled", lambda *_: False)
    torch.testing.assert_close(found, gradients(trainer, turn, columns), atol=1e-4, rtol=1e-3)


def test_a_cornered_row_does_not_reach_the_policy():
    trainer, turn = trainer_for("reach_avoid", {"capture_radius": 1.0}), GradientStep(0, 0, ("follower",))
    columns = trainer.sampler.sample(turn).columns
    cornered = ~columns["follower_mask"].any(dim=1)
    altered = {**columns, "follower_action": columns["follower_action"].where(~cornered, 2)}
    assert cornered.any()
    assert torch.equal(*(gradients(trainer, turn, each)["follower"] for each in (columns, altered)))


def lagrangian(trainer, draws):
    """The budget game's Lagrangian in float64, written out on its own."""
    nets, settings, state, total = trainer.vectors, trainer.settings, draws.start.double(), 0
    for index in range(trainer.problem.horizon):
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
    settings = Settings(gradient="pathwise", policy_layers=[3], init="uniform", action_noise=0.0, **BARE, **changes)
    trainer, turn = Trainer(Problem(Budget(horizon=4)), settings), GradientStep(0, 0, BOTH)
    trainer.vectors["multiplier"].weights.data += 0.7
    found = gradients(trainer, turn)
    draws = trainer.sampler.estimator.draws(turn, (0, 1))
    for network in trainer.vectors.values():
        network.double()
    for name, sign in [("leader", 1), ("follower", -1), ("multiplier", 1)]:
        weights, slopes = trainer.vectors[name].weights.data, []
        for index in range(len(weights)):
            sides = []
            for nudge in (1e-6, -2e-6):
                weights[index] += nudge
                sides.append(lagrangian(trainer, draws))
            weights[index] += 1e-6
            slopes.append(sign * (sides[0] - sides[1]) / 2e-6)
        assert found[name].tolist() == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize("gradient", ["reinforce", "ppo"])
@pytest.mark.parametrize("deviation", [0.3, 1.5])
def test_the_gaussian_score_has_the_closed_forms_gradient(gradient, deviation):
    """In one round of `Line` the mean reward is μ_a² + σ² + μ_b, so its slopes by the two biases are 2μ_a and 1."""
    free = type("Free", (Line,), {"constraint": lambda _, state, a, b: state[:, :0]})(horizon=1)
    settings = Settings(
        gradient=gradient, policy="linear", action_noise=deviation, batch_size=200_000, minibatches=1, **PLAIN
    )
    trainer = Trainer(Problem(free), settings)
    for role in BOTH:
        trainer.vectors[role].weights.data.zero_()[-1] = 0.8
    found = gradients(trainer, GradientStep(0, 0, BOTH))
    assert (float(found["leader"][-1]), float(found["follower"][-1])) == pytest.approx((1.6, -1), rel=0.08)


def test_ppo_follows_autograd_on_its_clipped_objective():
    trainer = Trainer(Problem(Tiny()), Settings(gradient="ppo", batch_size=64, minibatches=1, leader_lr=0.02, **BARE))
    step, network = GradientStep(0, 0, ("leader",)), trainer.vectors["leader"]
    columns = {name: each.clone() for name, each in trainer.sampler.sample(step).columns.items()}
    value = trainer.vectors["leader_critic"](columns["leader_observation"]).view(-1, 2)
    reward = columns["reward"].view(-1, 2)
    errors = reward + 0.7 * value.roll(-1, 1) * torch.tensor([1, 0]) - value
    gain = -(errors + 0.7 * 0.9 * errors.roll(-1, 1) * torch.tensor([1, 0])).flatten()
    gain, chosen = (gain - gain.mean()) / gain.std(correction=0), columns["leader_action"][:, None]
    before, steps = (
        network(columns["leader_observation"]).log_softmax(1),
        trainer.updater.gradients(step, from_columns(PlayedBatch, columns)),
    )
    next(steps)
    network.weights.data += 0.3 * torch.randn(len(network.weights), generator=torch.Generator().manual_seed(0))
    function, leaves = network.differentiable()
    now = function(columns["leader_observation"]).log_softmax(1)
    ratio = (now - before).gather(1, chosen)[:, 0].exp()
    objective = torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain) - trainer.settings.entropy * (
        now.exp() * now
    ).sum(1)
    assert 0 < ((ratio - 1).abs() > 0.2).float().mean() < 1
    torch.testing.assert_close(next(steps)["leader"], -flat_gradient(objective.mean(), leaves), atol=1e-5, rtol=1e-3)


def test_minimax_backs_up_the_matrix_and_descends_the_cross_entropy_to_its_winners():
    trainer = Trainer(Problem(Tiny()), Settings(gradient="minimax", entropy=1.0, **BARE))
    trainer.vectors["critic"].weights.data.zero_()
    trainer.vectors["rewards"].weights.data[:2] = 9
    step, state = GradientStep(0, 0, ("leader",)), trainer.sampler.estimator.games.table[:, 0].long()
    replies = torch.tensor([[2.0, 3.0], [1.0, 4.0]])[state]  # By hand, from `Tiny.payoff`.
    assert torch.equal(trainer.sampler.sample(step).columns["target"], replies.amin(dim=1))
    function, leaves = trainer.vectors["leader"].differentiable()
    loss = -((-replies).softmax(1) * function(state[:, None].float()).log_softmax(1)).sum(1).mean()
    torch.testing.assert_close(gradients(trainer, step)["leader"], flat_gradient(loss, leaves), atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize(
    ("game", "changes"),
    [
        (Battery, {}),
        (Lander, {"multiplier": "state"}),
        (Budget, {"policy": "linear"}),
        (Lander, {"frozen_leader": "given"}),
    ],
)
def test_the_compiled_pathwise_gradient_equals_autograds(game, changes):
    """With the clock, units, projection, early endings, and a batch that fills no whole vector."""
    settings = Settings(gradient="pathwise", init="uniform", batch_size=77, exploring_starts=0.3, **changes)
    frozen = (
        {"leader": Trainer(Problem(game()), Settings(gradient="pathwise"), 1).pair.player("leader")}
        if "frozen_leader" in changes
        else {}
    )
    trainer = Trainer(Problem(game()), settings, 0, frozen).train(2)
    trainer.vectors["follower"].weights.data *= 3  # So that its raw actions break the constraint.
    estimator, roles = trainer.sampler.estimator, ("follower",) if frozen else BOTH
    draws = estimator.draws(GradientStep(9, 0, roles), (0, 1))
    (sums, ours), (true_sums, theirs) = estimator._compile(roles)(draws), estimator._by_autograd(roles, draws)
    assert sums == pytest.approx({name: float(each) for name, each in true_sums.items()}, rel=1e-3)
    assert all((ours[name] - each).norm() < 2e-3 * each.norm() for name, each in theirs.items())
