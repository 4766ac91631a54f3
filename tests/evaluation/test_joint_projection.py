"""The judge's searches in a feasible set with several curved constraints, against closed forms."""

import itertools

import pytest
import torch

from ray_stackelberg import Continuous, Game, Step
from ray_stackelberg.engine import Compiled
from ray_stackelberg.evaluation.grid.solution import GridSolution
from ray_stackelberg.feasibility.feasible_set import FeasibleSet
from ray_stackelberg.problem import Problem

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
    project = FeasibleSet(problem, problem.follower_actions).project
    action, is_feasible = (Compiled(project) if compiled else project)(state, round, a, 30 * signs)
    assert is_feasible.all() and (problem.game.constraint(state, a, action) >= 0).all()
    assert torch.allclose(action, signs * ((1 + a) * WIDTHS).sqrt(), atol=2e-3)


def test_the_grid_counts_the_cost_of_that_projection_and_finds_the_value():
    a = torch.linspace(0, 4, 4001)
    exact = float((WIDTHS.sqrt().sum() * (1 + a).sqrt() + (a - 3).square()).min())
    solution = GridSolution(Problem(Doors()), work=0.05)
    assert solution.value == pytest.approx(exact, rel=1e-3)
    assert solution.backup.cost("follower") > 10 * solution.backup.searches["follower"].cost
