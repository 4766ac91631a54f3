"""Each estimator's direction against enumeration, autograd or finite differences."""

import itertools

import pytest
import torch
from games import Line, Tiny
from support import gradient_by, gradients, trainer_for

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.estimators.batches import from_columns
from ray_stackelberg.estimators.self_play import PlayedBatch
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
    exact = {role: gradient_by(trainer.vectors[role], lambda: exact_return(Tiny(), trainer.vectors)) for role in BOTH}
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
def test_the_totals_are_those_of_the_rows(preset):
    trainer, turn = trainer_for(preset, {"capture_radius": 1.0}), GradientStep(5, 0, BOTH)
    columns, totals = trainer.sampler.sample(turn)
    assert totals["moves"] == len(columns["reward"]) + columns["follower_mask"].any(dim=1).sum()
    assert totals["return"] == pytest.approx(float(columns["reward"] @ 0.99 ** columns["round"]), rel=1e-4)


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

    def loss():
        now = network(columns["leader_observation"]).log_softmax(1)
        ratio, entropy = (now - before).gather(1, chosen)[:, 0].exp(), -(now.exp() * now).sum(1)
        assert 0 < ((ratio - 1).abs() > 0.2).float().mean() < 1
        return -(torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain) + trainer.settings.entropy * entropy).mean()

    torch.testing.assert_close(next(steps)["leader"], gradient_by(network, loss), atol=1e-5, rtol=1e-3)


def test_minimax_backs_up_the_matrix_and_descends_the_cross_entropy_to_its_winners():
    trainer = Trainer(Problem(Tiny()), Settings(gradient="minimax", entropy=1.0, **BARE))
    trainer.vectors["critic"].weights.data.zero_()
    trainer.vectors["rewards"].weights.data[:2] = 9
    step, state = GradientStep(0, 0, ("leader",)), trainer.sampler.estimator.games.table[:, 0].long()
    replies = torch.tensor([[2.0, 3.0], [1.0, 4.0]])[state]  # By hand, from `Tiny.payoff`.
    assert torch.equal(trainer.sampler.sample(step).columns["target"], replies.amin(dim=1))
    network, wanted = trainer.vectors["leader"], (-replies).softmax(1)
    expected = gradient_by(network, lambda: torch.nn.functional.cross_entropy(network(state[:, None].float()), wanted))
    torch.testing.assert_close(gradients(trainer, step)["leader"], expected, atol=1e-6, rtol=1e-3)
