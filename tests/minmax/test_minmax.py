import runpy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import ROOT

from ray_stackelberg import InputError
from ray_stackelberg.minmax import (
    Ball,
    Box,
    Problem,
    Simplex,
    Solution,
    estimate_accuracy,
    nested_sgda,
    oracle_sgd,
    simultaneous_gda,
    slater_bound,
)

UNIT = {"leader_set": Box([-1], [1]), "follower_set": Box([-1], [1])}


def coupled(curve=1.0, gain=1.0, noise=0.0):
    """The follower plays -x, so the leader minimises curve·x² - gain·x: x = gain / 2curve and λ = gain."""
    return Problem(
        objective=lambda x, y: (curve * x**2 + gain * y + 1 + noise * (torch.randn(1) * x + torch.randn(1) * y)).sum(),
        constraint=lambda x, y: -x - y + noise * torch.randn(1),
        **UNIT,
    )


def numbers(solution):
    return [float(solution.leader), float(solution.follower)], float(solution.multipliers)


@pytest.mark.parametrize(("curve", "gain", "noise"), [(1, 1, 0), (1, 1, 0.1), (4, 2.5, 0.1), (0.4, 0.3, 0)])
def test_an_active_constraint(curve, gain, noise):
    solution, best = nested_sgda(coupled(curve, gain, noise), seed=0), gain / (2 * curve)
    assert numbers(solution) == (pytest.approx([best, -best], abs=0.03), pytest.approx(gain, abs=0.1))
    assert solution.value == pytest.approx(1 - gain * best / 2, abs=0.05)


def test_an_inactive_constraint():
    problem = Problem(objective=lambda x, y: (x - 0.2) ** 2 - (y + 0.3) ** 2, constraint=lambda x, y: 1 - x - y, **UNIT)
    assert numbers(nested_sgda(problem, iterations=300)) == (pytest.approx([0.2, -0.3], abs=0.03), 0)


def test_without_the_multiplier_term_the_leader_is_wrong():
    blind = Problem(objective=coupled().objective, constraint=lambda x, y: -x.detach() - y, **UNIT)
    assert float(nested_sgda(blind, iterations=300).leader) == pytest.approx(0, abs=0.03)
    assert float(nested_sgda(coupled(), iterations=300).leader) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("rule", ["constant", "sqrt", "strongly_convex"])
def test_the_oracle_method_under_each_step_rule(rule):
    solution = oracle_sgd(coupled(noise=0.1), lambda x: (-x, [1.0]), step_rule=rule, strong_convexity=2, iterations=400)
    assert float(solution.leader) == pytest.approx(0.5, abs=0.03)


def test_simultaneous_gda_circles_where_its_average_converges():
    problem = Problem(objective=lambda x, y: (x - 0.3) * (y - 0.2), **UNIT)
    solution = simultaneous_gda(problem, step_rule="constant", leader_lr=0.1, follower_lr=0.1)
    assert float(solution.leader) == pytest.approx(0.3, abs=0.05)
    assert abs(float(solution.last_leader) - 0.3) + abs(float(solution.last_follower) - 0.2) > 0.5


def test_a_seed_fixes_the_result_and_spares_the_callers_generator():
    before = torch.get_rng_state()
    first, again, other = (nested_sgda(coupled(noise=0.1), seed=seed, iterations=5).leader for seed in (1, 1, 2))
    assert first == again != other and torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("x", "y", "expected"), [(0.5, -0.5, (0, 0, 0)), (0.1, -0.4, (0.16, 0.3, 0)), (0.5, -0.3, (0, 0.2, 0.2))]
)
def test_accuracy_matches_the_closed_form(x, y, expected):
    point = torch.tensor([x]), torch.tensor([y]), torch.ones(1)
    assert estimate_accuracy(coupled(), Solution(*point, 0.0, *point, 0)) == pytest.approx(expected, abs=0.01)


def test_the_slater_bound():
    assert slater_bound(coupled(), [0.5], [-1.0]) == pytest.approx(4)
    with pytest.raises(InputError, match="every g > 0"):
        slater_bound(coupled(), [0.5], [0.0])


@given(
    st.lists(st.floats(-5, 5, allow_subnormal=False), min_size=6, max_size=6),
    st.sampled_from([Box([-1] * 3, [2] * 3), Ball([1, 0, 0], 2), Simplex(3, 2)]),
)
def test_a_projection_is_the_nearest_point(values, region):
    point, other = torch.tensor(values, dtype=torch.float64).view(2, 3)
    nearest, member = region.project(point), region.project(other)
    assert (point - nearest) @ (member - nearest) <= 1e-9
    torch.testing.assert_close(region.project(nearest), nearest)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Box([1], [0]), "low <= high"),
        (lambda: nested_sgda(coupled(), leader_rate=1), "leader_lr"),
        (lambda: nested_sgda(coupled(), step_rule="sqr"), "'sqrt'"),
        (lambda: nested_sgda(Problem(objective=lambda x, y: 1.0, **UNIT)), "torch tensor"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def independent_prices(utility, values, budgets):
    """A closed form, or the dual of the Eisenberg-Gale program by SciPy."""
    (buyers, goods), total = values.shape, budgets.sum()
    money = budgets / total
    if utility == "cobb_douglas":
        return budgets @ (values / values.sum(axis=1, keepdims=True))
    options = {"method": "SLSQP", "tol": 1e-14, "options": {"maxiter": 2000}}
    if utility == "leontief":
        found = minimize(
            lambda p: p.sum() - money @ np.log(values @ p),
            np.ones(goods) / goods,
            bounds=[(0, 1)] * goods,
            **options,
        )
        return total * found.x
    cheapest = {"type": "ineq", "fun": lambda z: (z[:goods] - z[goods:, None] * values / 10).ravel()}
    start, bounds = np.full(goods + buyers, 0.1), [(1e-6, 1)] * (goods + buyers)
    found = minimize(
        lambda z: z[:goods].sum() - money @ np.log(z[goods:]),
        start,
        bounds=bounds,
        constraints=cheapest,
        **options,
    )
    return total * found.x[:goods]


@pytest.mark.parametrize("utility", ["linear", "cobb_douglas", "leontief"])
def test_fisher_prices(utility):
    example = runpy.run_path(ROOT / "examples" / "fisher_market.py")
    values, budgets = example["random_market"](1)
    expected = independent_prices(utility, values.double().numpy(), budgets.double().numpy())
    # Leontief markets leave some goods free, whose prices are held to 1% of the mean price.
    tolerance = 0.01 * np.where(expected > 1e-3, expected, expected.mean())
    assert (np.abs(example["market_prices"](utility, values, budgets).numpy() - expected) <= tolerance).all()


@pytest.mark.parametrize(
    ("objective", "constraint", "leader"),
    [
        (lambda x, y: x**2 + y + 1, lambda x, y: -x - y + 2 * torch.randn(1), 0.5),
        (lambda x, y: x**2 + y + 1, lambda x, y: (-x - y) * (1 + torch.randn(1)), 0.5),
        (lambda x, y: x**2 - y**2 + 1, lambda x, y: 1 - x - y + 2 * torch.randn(1), 0),
    ],
)
def test_a_noisy_constraint_leaves_no_bias(objective, constraint, leader):
    problem = Problem(
        objective=objective, constraint=constraint, leader_set=Box([-1], [1]), follower_set=Box([-1], [1])
    )
    solution = nested_sgda(problem)
    assert (float(solution.leader), float(solution.follower)) == pytest.approx((leader, -leader), abs=0.06)
