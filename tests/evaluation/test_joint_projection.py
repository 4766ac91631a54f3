"""The judge's searches in a feasible set with several curved constraints, against closed forms."""

import itertools

import pytest
import torch

from ray_stackelberg import Continuous, Game, Step
from ray_stackelberg.evaluation.grid.solution import GridSolution
from ray_stackelberg.feasibility.joint import JointProjection
from ray_stackelberg.feasibility.polytope import LINEARISATIONS, FeasibleSet
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.examples import fastest

WIDTHS = torch.tensor([1.0, 2.0, 3.0])


class Doors(Game):
    """The feasible set is a box with half-widths of `√((1 + a) · WIDTHS)`, far inside the action's bounds."""

    horizon, discount = 1, 1.0
    leader_actions, follower_actions = Continuous(1, bounds=(0, 4)), Continuous(3, bounds=(-30, 30))

    def start(self, count, generator):
        return torch.ones(count, 1)

    def constraint(self, state, a, b):
        return (1 + a) * WIDTHS - b.square()

    def step(self, state, a, b, noise):
        return Step(state, b.sum(1) + (a[:, 0] - 3).square())


@pytest.mark.parametrize("compiled", [False, True])
def test_a_corner_of_the_bounds_lands_on_the_nearest_vertex_and_is_feasible(compiled):
    problem, signs = Problem(Doors()), torch.tensor(list(itertools.product([-1.0, 1.0], repeat=3)))
    state, round, a = torch.ones(8, 1), torch.zeros(8, dtype=torch.long), torch.linspace(0, 4, 8)[:, None]
    projection = JointProjection(fastest(problem) if compiled else problem, problem.follower_actions)
    action, is_feasible = projection(state, round, a, 30 * signs)
    assert is_feasible.all() and (problem.game.constraint(state, a, action) >= 0).all()
    assert torch.allclose(action, signs * ((1 + a) * WIDTHS).sqrt(), atol=2e-3)


def test_the_grid_counts_the_cost_of_that_projection_and_finds_the_value():
    a = torch.linspace(0, 4, 4001)
    exact = float((WIDTHS.sqrt().sum() * (1 + a).sqrt() + (a - 3).square()).min())
    solution = GridSolution(Problem(Doors()), work=0.05)
    assert solution.value == pytest.approx(exact, rel=1e-3)
    assert solution.backup.cost("follower") > 10 * solution.backup.searches["follower"].cost


def test_the_projection_in_one_call_has_the_bits_of_the_passes_in_python():
    problem, generator = fastest(Problem(Doors())), torch.Generator().manual_seed(0)
    feasible = FeasibleSet(problem, problem.follower_actions, is_constrained=True)
    # Under -1, the leader leaves no feasible action. Each state serves three points.
    rows = torch.ones(100, 1), torch.zeros(100, dtype=torch.long), torch.linspace(-1.2, 4, 100)[:, None]
    points = torch.randn(300, 3, generator=generator) * torch.logspace(-2, 1, 3).repeat(100)[:, None]
    expected = feasible._project(LINEARISATIONS, *rows, points)
    feasible._project = None
    torch.testing.assert_close(feasible.project(*rows, points), expected, rtol=0, atol=0)
    assert 0.8 < expected.feasible.float().mean() < 1
