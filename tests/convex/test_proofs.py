"""The two bounds, against the whole tree, dynamic programming and play in the game itself."""

import itertools

import numpy as np
import pytest
import torch
from convex_games import KEPT_OUT, TUNED_ON, tree_value, vertex_worst_cases
from hypothesis import given
from hypothesis import strategies as st
from lookalikes import NOT_CONVEX, SAME_COSTS, Depot, Floor, changed
from planning_games import Hydro
from published_games import Factories
from scipy.optimize import linprog

from ray_stackelberg import Continuous
from ray_stackelberg.convex.expressions import Terms
from ray_stackelberg.convex.follower import vertices
from ray_stackelberg.convex.model import ConvexModel
from ray_stackelberg.convex.solver import Infeasible
from ray_stackelberg.errors import NotConvex
from ray_stackelberg.evaluation.plans import solved_plan
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.saved.solved import plan_pair


def solved(game, gap=1e-4, starts=1, sweeps=np.inf):
    count = itertools.count()
    return solved_plan(ConvexModel(Problem(game)), starts, gap, lambda *_: next(count) < sweeps, False)


def policies_of(game, **options):
    plan = solved(game, **options)
    return Policies(plan_pair(Problem(game), plan)), plan.summary()


def depot_value(game, floor=-np.inf, most=12):
    """By dynamic programming on a fine grid, in which the follower also spends quarters."""
    stock, order, value = np.arange(-30, 40.01, 0.125), np.arange(0, most + 0.01, 0.125), np.zeros((561, 9))
    for _ in range(game.horizon):
        worst = np.full((561, len(order), 9), -np.inf)
        for budget, quarters in itertools.product(range(9), range(-4, 5)):
            if abs(quarters) <= budget:
                left = stock[:, None] + order - 6 - 0.75 * quarters
                later = game.discount * np.interp(left, stock, value[:, budget - abs(quarters)])
                cost = order + np.maximum(left, -4 * left) + later + 1e6 * (left < floor)
                worst[:, :, budget] = np.maximum(worst[:, :, budget], cost)
        value = worst.min(axis=1)
    return value[256, 8]


@pytest.mark.parametrize("family", [*TUNED_ON, *KEPT_OUT])
def test_both_bounds_hold_at_every_sweep_and_close_on_the_whole_trees_value(family):
    game = family(seed=1)
    game.horizon = 4
    found = solved(game)
    truth, (_, lower, upper) = tree_value(game, found.starts[0]), found.history.T
    assert (lower <= truth).all() and (truth <= upper).all()
    assert found.is_closed and upper[-1] - lower[-1] <= 3e-4 * truth


@pytest.mark.parametrize(("game", "value"), [(Hydro(), 73_515.5), (Factories(), 44_272.83)])
def test_published_values_lie_between_the_bounds(game, value):
    found = solved(game, gap=1e-3).summary()
    assert found["lower"] <= value <= found["upper"] <= 1.0011 * found["lower"]


def test_a_follower_that_spends_fractions_gains_nothing_over_whole_units():
    found = solved(Depot()).summary()
    assert found["lower"] <= depot_value(Depot()) <= 1.01 * found["upper"]


@pytest.mark.parametrize("name", SAME_COSTS)
def test_a_cost_is_proved_convex_however_it_is_written(name):
    assert solved(changed(cost=SAME_COSTS[name])).summary()["value"] == pytest.approx(
        solved(Depot()).summary()["value"], rel=2e-4
    )


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_game_that_only_looks_convex_is_refused_with_its_cause(name):
    members, words = NOT_CONVEX[name]
    with pytest.raises(NotConvex, match=words):
        ConvexModel(Problem(changed(**members)))


def test_a_budget_of_halves_and_an_action_with_no_upper_bound_are_solved():
    values = [solved(changed(first=(2.0, budget, 0.0, 0.0))).summary()["value"] for budget in (1.0, 1.5, 2.0)]
    assert values[0] < values[1] < values[2]
    unbounded = changed(leader_actions=Continuous(1, bounds=(0, np.inf)))
    assert solved(unbounded).summary()["value"] == pytest.approx(values[2], rel=2e-4)


@pytest.mark.parametrize("sweeps", [2, np.inf])
@pytest.mark.parametrize("game", [Depot(horizon=4), Floor(horizon=4, most=8.0), TUNED_ON[1](seed=3)])
def test_the_leader_keeps_its_guarantee_against_fractional_followers_even_if_stopped_early(game, sweeps):
    policies, found = policies_of(game, sweeps=sweeps)
    generator, total, spreads = torch.Generator().manual_seed(0), 0.0, torch.logspace(-3, -0.3, 40)[:, None]
    state, entry = game.start(40, generator), 1 if isinstance(game, Depot) else -1
    for round in range(game.horizon):
        action = policies.leader(state, round)
        best = policies.follower(state, action, round)
        # Near the worst reply, so that the guarantee is tight, and with fractions of the budget left.
        reply = (best + spreads * torch.randn(best.shape, generator=generator)).clamp(-1, 1)
        reply *= (state[:, entry] / reply.abs().sum(1)).clamp(0, 1)[:, None] * (1 - 1e-6)
        if hasattr(game, "leader_constraint"):
            assert game.leader_constraint(state, action).min() > -1e-3
        state, cost, _ = game.step(state, action, reply, None, *[torch.full((40,), round)] * (entry < 0))
        assert not isinstance(game, Floor) or game.safety_margin(state).min() >= 0
        total += game.discount**round * cost
    assert total.max() <= found["upper"]
    assert sweeps < np.inf or total.max() > 0.95 * found["lower"]


def test_the_leader_keeps_its_guarantee_against_every_sequence_of_vertices():
    game = TUNED_ON[2](seed=3)
    game.horizon, game.tensors["spread"] = 6, torch.tensor(0.0)
    policies, found = policies_of(game, gap=0.05)
    worst = vertex_worst_cases(game, policies.leader, game.start(1, torch.Generator()))
    assert found["lower"] <= worst <= found["upper"]


def test_a_hard_limit_has_its_price_and_one_that_cannot_be_kept_has_a_scenario():
    found = solved(Floor(most=8.0)).summary()
    assert found["lower"] <= depot_value(Floor(), floor=0, most=8) <= 1.002 * found["upper"]
    # Orders of 7.5 leave 2 + 2 · 7.5 - 2 · 9 after two surprises.
    with pytest.raises(Infeasible, match=r"plays \[1\], \[1\], and in round 1 safety_margin falls to -1\."):
        solved(Floor(most=7.5))


def test_shadow_prices_are_the_slopes_of_the_trees_value():
    game = TUNED_ON[0](seed=2)
    game.horizon, game.tensors["spread"] = 3, torch.tensor(0.0)
    policies, _ = policies_of(game, gap=1e-6)
    start = game.start(1, torch.Generator())
    prices, value = policies.value_gradient(start, round=0)[0], tree_value(game, start[0])
    for entry, step in itertools.product(range(2), (-0.01, 0.01)):
        moved = start[0] + step * game.units[entry] * torch.eye(start.shape[1])[entry]
        change = tree_value(game, moved) - value
        assert change == pytest.approx(float(prices[entry] * (moved - start[0])[entry]), rel=0.02)


@given(st.integers(0, 10_000))
def test_the_best_vertex_of_a_random_polytope_is_a_linear_programs_optimum(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 5))
    faces = np.column_stack([random.integers(0, 3, 5), random.integers(-2, 3, (5, size))]).astype(float)
    ends = -np.ones(size), np.ones(size)
    points = vertices(Terms(*ends), faces, np.arange(size), *ends)
    assert (faces[:, 0] + points @ faces[:, 1:].T >= -1e-7).all()
    for aim in random.standard_normal((8, size)):
        assert (points @ aim).min() == pytest.approx(
            linprog(aim, -faces[:, 1:], faces[:, 0], bounds=(-1, 1)).fun, abs=1e-7
        )


@given(st.integers(0, 10_000))
def test_a_random_expression_is_called_convex_only_if_it_is_and_has_slopes_in_the_proved_range(seed):
    random, terms = np.random.default_rng(seed), Terms(np.full(2, -np.inf), np.full(2, np.inf))
    points = 3 * random.standard_normal((400, 2))

    def drawn(depth):
        if not depth:
            own = random.integers(-2, 3, 3).astype(float)
            return np.pad(own, (0, 29)), lambda x: own[0] + x @ own[1:]
        (one, first), (other, second), weight = drawn(depth - 1), drawn(depth - 1), random.choice([-1, 1, 2])
        if random.random() < 0.4:
            return one + weight * other, lambda x: first(x) + weight * second(x)
        largest = terms.maximum([one[: terms.width], other[: terms.width]], "here")
        return np.pad(largest, (0, 32 - len(largest))), lambda x: np.maximum(first(x), second(x))

    expression, function = drawn(3)
    expression = expression[: terms.width]
    np.testing.assert_allclose(terms.values(points) @ expression, function(points), atol=1e-9)
    if terms.fault(expression) is None:
        assert (function((points + points[::-1]) / 2) <= (function(points) + function(points[::-1])) / 2 + 1e-9).all()
    (low,), (high,) = terms.slopes(expression[None], points[:1])
    change = function(points + points[0]) - function(points)
    assert (low - 1e-9 <= change).all() and (change <= high + 1e-9).all()
