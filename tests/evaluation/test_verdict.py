"""The verdict, its tolerance and its error, on games whose answers are known in closed form."""

import math
from dataclasses import replace

import misleading_games as cases
import pytest
import torch
import verdicts
from hypothesis import given
from hypothesis import strategies as st
from support import MISLEADING, trainer_for

from ray_stackelberg import Continuous, Step
from ray_stackelberg.backup.q import action_values
from ray_stackelberg.evaluation.bounds import Bound, decide
from ray_stackelberg.evaluation.control_variates import noise_adjusted_returns
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.policies.players import ScriptedPlayer
from ray_stackelberg.problem import Problem

LIGHT = Effort(steps=20, work=0.05)


def around(estimate, error=0.0):
    return Bound(estimate, estimate - error, estimate + error, "grid", spacing=0.004)


def constant_players(problem, a, b):
    return {
        "leader": ScriptedPlayer(problem, "leader", lambda state: torch.full((len(state), 1), float(a))),
        "follower": ScriptedPlayer(problem, "follower", lambda state, _: torch.full((len(state), 1), float(b))),
    }


def judged(game, a, b, **options):
    problem = Problem(game)
    return GapMeter(problem, 200, 0, LIGHT, **options).measure(constant_players(problem, a, b)).summary()


@pytest.mark.parametrize(
    ("leader", "follower", "value", "verdict", "reason"),
    [
        (around(10.3, 0.2), around(9.9, 0.2), around(10), "near_equilibrium", "No reply found gains over 1, trying"),
        (around(10.3, 0.5), around(9.9, 0.2), around(10), "unknown", "between 0 and 1.1"),
        (around(11.2, 0.3), around(10), around(10), "unknown", "between 0.9 and 1.5"),
        (around(11.2, 0.1), around(10), around(10), "exploitable", "gain 1.2 against"),
        (around(10.1), around(10), around(12, 1), "unknown", "value of 12 is above the leader's worst case of 10.1"),
        (around(10.1), around(10), around(8, 1), "unknown", "follower's worst case of 10 is above the game's value"),
        (around(10), around(11), None, "unknown", "follower's worst case of 11 is above the leader's"),
        (around(10), around(10), Bound.missing("grid", "Play leaves the grid."), "unknown", "Play leaves the grid."),
        (replace(around(10), upper=math.inf), around(10), None, "unknown", "0 or more"),
        (around(math.nan), around(10), around(10), "exploitable", "without bound"),
    ],
)
def test_the_verdict_is_a_function_of_its_bounds(leader, follower, value, verdict, reason):
    decision = decide(leader, follower, value, tolerance=1.0)
    assert decision.verdict == verdict and reason in decision.reason


def test_an_infeasible_follower_is_never_near_equilibrium():
    assert decide(around(10), around(10), around(10), 1.0, infeasible=True).verdict == "unknown"


@given(*[st.floats(0, 2, allow_subnormal=False)] * 4)
def test_no_verdict_is_false_where_the_bounds_hold(gap, above, below, error):
    leader, follower = Bound(10 + gap, 10 + gap - below, 10 + gap + above, "grid"), around(10, error)
    false_verdict = "near_equilibrium" if gap > 1 else "exploitable"
    assert abs(gap - 1) < 1e-9 or decide(leader, follower, None, 1.0).verdict != false_verdict


class Bowl(cases.Line):
    """Best play is a = b = 0, and pays the state. So the value is 1/2, and so is the scale. Playing a costs a²."""

    def __init__(self, wage=0.0):
        self.wage = wage

    def step(self, state, a, b, noise):
        return Step(state, (self.wage + state + a**2 - b**2)[:, 0])


@pytest.mark.parametrize("wage", [0, -0.5, 300])
@pytest.mark.parametrize(
    ("gap", "share", "verdict"),
    [(0.01, 0.05, "near_equilibrium"), (0.04, 0.05, "exploitable"), (0.01, 0.01, "exploitable")],
)
def test_the_tolerance_is_a_share_of_the_scale_whatever_is_added_to_the_reward(wage, gap, share, verdict):
    found = judged(Bowl(wage), gap**0.5, 0, tolerance=share)
    assert found["tolerance"] == pytest.approx(share / 2, rel=0.15)
    assert found["verdict"] == verdict and abs(found["gap"] - gap) <= found["gap_error"] + 1e-6


@pytest.mark.parametrize("wage", [0.0, 100.0, -1e4])
def test_a_missed_sparse_prize_is_exploitable_at_any_wage(wage):
    gap = judge(trainer_for(f"{MISLEADING}:Lock", {"wage": wage}).train(1).pair)["gap"]
    assert (gap["gap"], gap["verdict"]) == (30, "exploitable")


@pytest.mark.parametrize(
    ("game", "a", "b", "true_gap"),
    [
        (cases.RareLoss(0.001), 0, 0, 2),
        (cases.FarPrize(), 0, 0, 117.6),
        (cases.Harbour(), -1, -0.2, 30),
        (cases.SecondPeak(), 0.5, -0.3, 2.672 + 1 / 12),
    ],
)
def test_players_that_look_good_nearby_are_exploitable(game, a, b, true_gap):
    found = judged(game, a, b)
    assert found["verdict"] == "exploitable" and found["gap"] == pytest.approx(true_gap, rel=0.03)


class Drift(cases.Line):
    """The state is a random walk, and each round pays it. From s in round t, the return is (4 - t) · s on average."""

    leader_actions = follower_actions = Continuous(1, bounds=(0, 1))
    horizon, noise_size = 4, 1

    def step(self, state, a, b, noise):
        return Step(state + noise, state[:, 0])


def test_a_control_variate_with_the_true_value_takes_out_all_of_the_noise():
    problem = Problem(Drift())
    match = play_match(problem, *constant_players(problem, 0, 0).values(), evaluation_draws(problem, 64, 0))

    def q(*arguments):
        return action_values(problem, lambda state, round: (4 - round) * state[:, 0], *arguments)

    expected = 4 * match.draws.start[:, 0]
    assert (match.returns - expected).std() > 2
    torch.testing.assert_close(noise_adjusted_returns(match, q).float(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", [1, 3, 4, 9])
def test_random_games_get_true_verdicts(seed):
    pair = verdicts.trial(seed, "spoiled", Effort(work=0.3))
    assert verdicts.is_within_error(pair, pair["doubt"])
    assert pair["verdict"] != ("near_equilibrium" if pair["true"] > pair["tolerance"] else "exploitable")
    assert pair["value"] == pytest.approx(pair["true_value"], abs=pair["value_error"] + pair["tolerance"] / 20)
