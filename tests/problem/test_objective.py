"""The objective's four forms against each other, and against the sum written out."""

from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ray_stackelberg.backup.induction import backward_induction
from ray_stackelberg.problem import DiscountedReturn
from ray_stackelberg.problem.objective import ReachAvoid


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
        forward = objective.extend(forward, each, round, each)
    game = torch.ones(len(reward)).long()
    by_rows = objective.returns(reward, SimpleNamespace(game=game, round=torch.arange(len(reward))), 2)

    assert rounds == tuple(reversed(range(len(reward))))
    assert [float(values[-1]), float(forward), *by_rows.tolist()] == pytest.approx(
        [expected, expected, 0, expected], abs=1e-9
    )


def test_unit_returns_count_the_rounds_that_are_left():
    assert DiscountedReturn(0.5).unit_returns(3).tolist() == [1.75, 1.5, 1, 0]


@given(st.lists(st.tuples(*[st.integers(-5, 5)] * 2), min_size=1, max_size=6), st.sampled_from([0.9, 1.0]))
def test_reach_avoid_is_won_just_where_a_target_comes_before_any_danger(margins, win_discount):
    safety, target = torch.tensor(margins).float().T + 0.5
    objective = ReachAvoid(lambda state, round: state, win_discount)
    best = max(min(target[last], safety[: last + 1].min()) for last in range(len(margins)))

    backward, forward = torch.tensor(objective.after_end), objective.begin(1)
    for round in range(len(margins)):
        forward = objective.extend(forward, -safety[round, None], round, target[round, None])
        backward = objective.backup(-safety[-1 - round], objective.onward(backward, -target[-1 - round]))
    rounds = torch.arange(len(margins))
    by_rows = objective.returns(-safety, SimpleNamespace(game=0 * rounds, round=rounds, shortfall=-target), 1)

    assert [float(objective.total(forward, len(margins))), float(by_rows)] == pytest.approx([float(backward)] * 2)
    assert (backward < 0) == (best > 0) and (win_discount < 1 or backward == -best)
