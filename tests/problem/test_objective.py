"""The objective's four forms against each other, and against the sum written out."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ray_stackelberg.backup.induction import backward_induction
from ray_stackelberg.problem import DiscountedReturn


@given(st.lists(st.floats(-9, 9, allow_subnormal=False), min_size=1, max_size=6), st.sampled_from([0.5, 0.99, 1.0]))
def test_backward_forward_and_row_by_row_give_the_discounted_sum(rewards, discount):
    objective, reward = DiscountedReturn(discount), torch.tensor(rewards, dtype=torch.float64)
    expected = sum(discount**round * each for round, each in enumerate(rewards))
    nothing = torch.tensor(objective.after_end, dtype=torch.float64)

    passes = backward_induction(
        len(reward), nothing, lambda round, later: (objective.backup(reward[round], later), round)
    )
    values, rounds = zip(*passes, strict=True)
    forward = nothing
    for round, each in enumerate(reward):
        forward = objective.extend(forward, each, round)
    game = torch.ones(len(reward)).long()
    by_rows = objective.returns(reward, game, torch.arange(len(reward)), 0 * game, 2)

    assert rounds == tuple(reversed(range(len(reward))))
    assert [float(values[-1]), float(forward), *by_rows.tolist()] == pytest.approx(
        [expected, expected, 0, expected], abs=1e-9
    )


def test_unit_returns_count_the_rounds_that_are_left():
    assert DiscountedReturn(0.5).unit_returns(3).tolist() == [1.75, 1.5, 1, 0]
