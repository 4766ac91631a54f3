import pytest
import torch
from continuous_games import Battery, Furnace, Inventory, Treasury
from traps import Tariff, YesOrNo

from ray_stackelberg import Continuous
from ray_stackelberg.engine import Compiled
from ray_stackelberg.feasibility.feasible_set import FeasibleSet
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.rollouts.measuring import measured_spaces


class Ring(Tariff):
    follower_actions = Continuous(2, (-3, 3))

    def constraint(self, state, a, b):
        length = b.norm(dim=1, keepdim=True)
        return torch.cat([length - 1 - state, 1.2 + state - length], dim=1)

    def step(self, state, a, b, noise):
        return super().step(state, a, b[:, :1], noise)


@pytest.mark.parametrize(
    ("kind", "compiled"),
    [
        *((each, False) for each in (Battery, Furnace, Inventory, Treasury, Tariff, YesOrNo, Ring)),
        (YesOrNo, True),
        (Ring, True),
    ],
)
def test_every_raw_action_becomes_feasible_and_a_feasible_one_stays(kind, compiled):
    problem, generator = Problem(kind()), generator_for(0)
    spaces, state = measured_spaces(problem), problem.start(500, generator)
    first, raw_action = (
        space.act(torch.zeros(500, space.outputs), None, space.noise((500,), generator), 2.0)
        for space in spaces.values()
    )
    project = FeasibleSet(problem, spaces["follower"]).project
    action, feasible = (Compiled(project) if compiled else project)(state, torch.zeros(500).long(), first, raw_action)
    fine = (problem.constraint(state, 0, first, raw_action) >= 0).all(dim=1)
    assert feasible.all() and 0 < fine.sum() < 500 and torch.equal(action[fine], raw_action[fine])
    assert (problem.constraint(state, 0, first, action) >= 0).all()


@pytest.mark.parametrize("kind", [Tariff, YesOrNo])
def test_a_raw_action_goes_no_further_than_the_edge(kind):
    problem = Problem(kind())
    action = (
        FeasibleSet(problem, problem.follower_actions)
        .project(torch.zeros(2, 1), torch.zeros(2).long(), torch.tensor([0, 1]), torch.ones(2, 1))
        .action
    )
    assert action[:, 0].tolist() == pytest.approx([0.6, 0.9], abs=1e-4)
