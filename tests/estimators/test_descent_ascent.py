"""Nested descent ascent: each part against an independent answer, and then short runs against exact play."""

import numpy as np
import pytest
import torch
from convex_games import Cascade, Platoon, evolved_worst_cases, tree_value, vertex_worst_cases
from scipy.optimize import minimize
from support import MISLEADING, OWN, WIDE, gradient_by, gradients, trainer_for
from wide_games import Budgets, Chain, Masses, Ovens
from wide_solvers import SOLVERS

from ray_stackelberg import Continuous, Game, InputError, Step
from ray_stackelberg.backup.ascent import ReplySearch, Situation
from ray_stackelberg.backup.q import LearnedValue
from ray_stackelberg.backup.quadrature import Quadrature
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.feasibility.feasible_set import FeasibleSet
from ray_stackelberg.feasibility.programs import nearest_point
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.good_play import good_play
from ray_stackelberg.rows import rounds_of
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg.tune.preflight import configure


@pytest.mark.parametrize("reach", [2, 100])
@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 1), (1, 6), (4, 5), (5, 2), (12, 2), (9, 9)])
def test_the_quadratic_program_agrees_with_scipy(count, size, reach):
    generator = torch.Generator().manual_seed(0)
    target, ends = reach * torch.randn(30, size, generator=generator), torch.ones(30, size)
    normals = torch.nn.functional.normalize(torch.randn(30, count, size, generator=generator), dim=2)
    offsets = 0.3 * torch.rand(30, count, generator=generator)
    found = nearest_point(*(each.movedim(0, -1) for each in (target, normals, offsets, -ends, ends)))
    unclipped, multipliers = (each.t() for each in found)
    point = unclipped.clamp(-1, 1)
    for row in range(len(target)):
        wanted, matrix, offset = (each[row].double().numpy() for each in (target, normals, offsets))
        limits = {"type": "ineq", "fun": lambda x, matrix=matrix, offset=offset: offset + matrix @ x}
        distance = lambda x, wanted=wanted: (x @ x / 2 - x @ wanted) / reach  # noqa: E731
        found = minimize(distance, np.zeros(size), bounds=[(-1, 1)] * size, constraints=limits, tol=1e-13)
        assert point[row].numpy() == pytest.approx(found.x, abs=1e-3)
    stationary = (target + (multipliers[:, :, None] * normals).sum(dim=1)).clamp(-1, 1)
    assert (multipliers >= 0).all() and torch.allclose(stationary, point, atol=5e-5 * reach)


class Shares(Game):
    """Three shares that must add up to the leader's move, written as two inequalities."""

    horizon, discount = 1, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(0.5, 1.5)), Continuous(3, bounds=(0, 1))

    def start(self, count, generator):
        return torch.randn(count, 3, generator=generator)

    def constraint(self, state, total, shares):
        left = total - shares.sum(1, keepdim=True)
        return torch.cat([left, -left], dim=1)

    def step(self, state, total, shares, noise):
        return Step(state, (state * shares).sum(1))


def feasible_set(game):
    problem = Problem(game)
    return problem, FeasibleSet(problem, problem.follower_actions)


@pytest.mark.parametrize("game", [Shares(), Budgets(), Ovens()], ids=["equality", "coupled", "curved"])
def test_projection_meets_all_constraints_at_once(game):
    (_, feasible), generator = feasible_set(game), torch.Generator().manual_seed(1)
    state = game.start(200, generator)
    move = game.leader_actions.direct(0.5 * torch.randn(200, game.leader_actions.size, generator=generator))
    point = torch.randn(200, game.follower_actions.size, generator=generator)
    assert (game.constraint(state, move, game.follower_actions.direct(point)) < -0.01).any(dim=1).float().mean() > 0.5

    action, is_feasible = feasible.project_point(state, rounds_of(0, state), move, point)
    assert is_feasible.all() and game.constraint(state, move, action).min() >= (-1e-5 if game.horizon == 1 else 0)
    if isinstance(game, Ovens):
        reach = game.limit(move).sqrt()
        assert torch.allclose(action, (30 * point).clamp(-reach, reach), atol=0.01)


class Nothing(LearnedValue):
    horizon = 1

    def __call__(self, state, round):
        return state.new_zeros(len(state))


def best_reply(game, state, move, start, steps):
    problem, feasible = feasible_set(game)
    search = ReplySearch(problem, Nothing(), feasible, steps)
    no_noise = Quadrature(torch.zeros(1, 1, 0), torch.ones(1))
    at = Situation(state, torch.zeros(len(state), dtype=torch.long), move, no_noise)
    return search.best(at, feasible.project_point(state, rounds_of(0, state), move, start).action)


def test_ascent_solves_a_linear_program():
    state, total = Shares().start(100, torch.Generator().manual_seed(2)), torch.full((100, 1), 1.3)
    first, second, _ = state.sort(dim=1, descending=True).values.unbind(1)
    found = best_reply(Shares(), state, total, torch.zeros(100, 3), steps=3)
    assert torch.allclose(found.q, first + 0.3 * second, atol=5e-3)


class Bowl(Game):
    """The follower's reward is `sign · ‖b - s‖²`: at its best in the far corner, or at s."""

    horizon, discount = 1, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(-1, 1)), Continuous(4, bounds=(-1, 1))

    def __init__(self, sign):
        self.sign = sign

    def start(self, count, generator):
        return 1.6 * torch.rand(count, 4, generator=generator) - 0.8

    def step(self, state, a, b, noise):
        return Step(state, self.sign * (b - state).square().sum(1))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_search_leaves_the_worst_vertex_for_the_best_point(sign):
    state = Bowl(sign).start(100, torch.Generator().manual_seed(3))
    found = best_reply(Bowl(sign), state, torch.zeros(100, 1), state.sign(), steps=2)
    assert torch.allclose(found.action, -state.sign() if sign > 0 else state, atol=0.01)


def test_the_leaders_gradient_holds_the_multipliers_term():
    """In the last round of `Budgets`, `max_b Q = Σ a² + s - a`. Without λ∇g its slope would be 2a, not 2a - 1."""
    trainer = trainer_for(f"{WIDE}:Budgets", {"goods": 3, "horizon": 1}, inner_iterations=4, batch_size=32)
    estimator = trainer.updater.estimator
    rows = estimator.sample(GradientStep(0, 0, ("leader", "follower")), (0, 1))[0].backups.leader
    space = estimator.networks.space("leader")
    slope = rows.gradient * estimator.critic().scale / space.units.scale
    assert (slope - (2 * space.direct(rows.point) - 1)).abs().median() < 0.01


@pytest.mark.parametrize(("name", "params"), [("Budgets", {"goods": 3}), ("Masses", {})])
def test_two_runners_give_the_gradient_of_one(name, params):
    trainer, step = (
        trainer_for(f"{WIDE}:{name}", params, batch_size=16, worst_sequences=name == "Masses"),
        GradientStep(0, 0, ("leader",)),
    )
    halves = [trainer.sampler.sample(step, (shard, 2)).columns for shard in range(2)]
    joined = {name: torch.cat([each[name] for each in halves]) for name in halves[0]}
    whole, split = gradients(trainer, step), gradients(trainer, step, joined)
    assert all(torch.allclose(whole[name], split[name], atol=1e-3 * whole[name].abs().max()) for name in whole)


def test_units_follow_good_play_where_bounds_are_loose_and_stay_where_they_bind():
    exact, states = SOLVERS["Chain"](Chain()), []
    exact.play(lambda state, round: states.append(state) or exact.leader(state, round), exact.follower)
    statistics = trainer_for(f"{WIDE}:Chain").updater.estimator.networks.statistics
    ratio = statistics.observations["leader"].scale / torch.cat(states).std(dim=0)
    assert ratio.min() > 1 and ratio.max() < 6 and statistics.actions["leader"].scale < 12
    assert good_play(Problem(Masses())).leader_space.units.scale.tolist() == [1, 1]


class Rounded(Masses):
    def step(self, state, a, b, noise):
        return super().step(state, a.round(), b.round(), noise)


@pytest.mark.parametrize(("game", "chosen"), [(Masses, "descent_ascent"), (Rounded, "minimax")])
def test_auto_follows_gradients_only_where_there_are_some(game, chosen):
    assert configure(game, {}, False).config.algorithm.gradient == chosen


@pytest.mark.parametrize(
    ("name", "params", "iterations"),
    [
        ("Saturated", {"states": 6, "horizon": 6}, 600),
        pytest.param("Budgets", {"goods": 4, "horizon": 4}, 200, marks=pytest.mark.slow),
    ],
)
def test_a_short_run_comes_near_exact_play(name, params, iterations):
    trainer = trainer_for(f"{WIDE}:{name}", params, outer_iterations=iterations, decay_iterations=iterations).train()
    exact, policies = SOLVERS[name](trainer.problem.game), Policies(trainer.pair)
    exact.starts = exact.starts[:200]
    gap = exact.conceded_by(policies.leader) - exact.held_by(policies.follower)
    assert -1e-3 < gap / abs(exact.value()) < 0.02 and not exact.broken


@pytest.mark.parametrize(
    ("game", "chosen"),
    [(f"{OWN}:Pendulum", "descent_ascent"), (f"{OWN}:Lander", "minimax"), (f"{MISLEADING}:Stock", "minimax")],
)
def test_a_narrow_game_follows_gradients_unless_its_value_may_jump(game, chosen):
    assert configure(game, {}, False).config.algorithm.gradient == chosen


@pytest.mark.slow
def test_worst_sequences_bring_a_plan_with_an_equality_and_a_budget_near_the_whole_trees_value():
    game = Cascade(seed=4)
    game.horizon = 3
    trainer = Trainer(Problem(game), Settings(outer_iterations=500, decay_iterations=500, batch_size=32)).train()
    start = game.start(1, torch.Generator())
    worst = vertex_worst_cases(game, Policies(trainer.pair).leader, start)
    assert trainer.settings.worst_sequences and 0.9999 < worst / tree_value(game, start[0]) < 1.03


@pytest.mark.slow
def test_a_leader_that_trains_on_sequences_is_no_worse_between_the_vertices():
    """On vertices alone it ends 1% above the value at them, and 13% between them."""
    game = Platoon(seed=0)
    leader, start = Policies(Trainer(Problem(game), Settings()).train().pair).leader, game.start(1, torch.Generator())
    assert evolved_worst_cases(game, leader, start) / tree_value(game, start[0]) < 1.03


def test_a_sequences_slope_is_that_of_its_whole_return_by_the_leaders_weights():
    trainer = trainer_for(f"{WIDE}:Masses", {"horizon": 4, "discount": 0.8}, batch_size=8, worst_sequences=True)
    rows = trainer.sampler.estimator.sample(GradientStep(0, 0, ("leader",)), (0, 1))[0].sequences
    pair, (start, points, _) = trainer.pair, rows.row.split([6, 4, 4], dim=1)
    network, leader = pair["leader"], pair.player("leader")

    def whole_return():
        state, total = start, 0
        for round in range(4):
            reply = pair.space("follower").direct(points[:, round, None])
            state, reward, _ = trainer.problem.game.step(state, leader.act(state, None, round), reply, None)
            total = total + 0.8**round * reward.sum()
        return total

    ours = gradient_by(network, lambda: (network(rows.observation.flatten(0, 1)) * rows.slope.flatten(0, 1)).sum())
    assert rows.weight.sum() == pytest.approx(float(whole_return()), rel=1e-4)
    assert (ours - (truth := gradient_by(network, whole_return))).norm() < 1e-3 * truth.norm()


def test_worst_sequences_are_refused_in_a_game_with_chance():
    with pytest.raises(InputError, match="worst_sequences = true needs"):
        trainer_for({"game": "budget"}, gradient="descent_ascent", worst_sequences=True)


def test_an_iteration_with_no_backups_still_has_the_totals_that_rllib_logs():
    trainer = trainer_for(f"{WIDE}:Masses", {"horizon": 3}, batch_size=8, worst_sequences=True)
    batch, totals = trainer.sampler.estimator.sample(GradientStep(1, 0, ("leader", "follower")), (0, 1))
    assert batch.backups is None and (totals["games"], totals["moves"]) == (8, 48) and totals["return"] > 0
