"""Each formula of docs/evaluation.md, on numbers that were worked by hand. `scripts/mutate.py` breaks them in turn."""

import math
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from scipy import stats

from ray_stackelberg import Discrete, Game, Step
from ray_stackelberg.evaluation import bounds
from ray_stackelberg.evaluation.bounds import Bound, Decision, decide, error_of, gap_of
from ray_stackelberg.evaluation.control_variates import sampling_error
from ray_stackelberg.evaluation.endless_play import tail_error
from ray_stackelberg.evaluation.gap import Gap, WorstCase
from ray_stackelberg.evaluation.grid.checks import MONTE_CARLO_DRAWS, Earned, Missed, earned, share_outside
from ray_stackelberg.evaluation.grid.replies import _best_from_each_start, ends_of
from ray_stackelberg.evaluation.grid.solution import Checked, GridSolution
from ray_stackelberg.evaluation.judging import Judge
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.safe_set import Calibration, SafeSet
from ray_stackelberg.evaluation.target import relative_gap
from ray_stackelberg.evaluation.verdict import sentences
from ray_stackelberg.policies.players import ScriptedPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.attack import claim_of

approx, INF = pytest.approx, math.inf
GOOD = Decision("near_equilibrium", "")


def around(estimate, error=0.0, **more):
    return Bound(estimate, estimate - error, estimate + error, more.pop("kind", "grid"), **more)


def ends(bound):
    return bound.lower, bound.estimate, bound.upper


class Toll(Game):
    """The start is the game's number. A round pays it, and the follower's action is the outcome."""

    horizon, discount = 1, 1.0
    leader_actions, follower_actions = Discrete(1), Discrete(3)

    def __init__(self, **members):
        vars(self).update(members)

    def start(self, count, generator):
        return torch.arange(count).float()[:, None]

    def step(self, state, a, b, noise):
        return Step(state, state[:, 0], b)


def match_of(outcomes, game=None):
    problem, outcomes = Problem(game or Toll()), torch.tensor(outcomes)
    leader = ScriptedPlayer(problem, "leader", lambda state: 0 * state[:, 0].long())
    follower = ScriptedPlayer(problem, "follower", lambda state, _: outcomes[state[:, 0].long()])
    return play_match(problem, leader, follower, evaluation_draws(problem, len(outcomes), 0))


def case(bound, match=None, **more):
    match = match or match_of([0, 0])
    return WorstCase(replace(bound, play=lambda: match), "grid", **more)


def gap_between(leader, follower, value=None, tolerance=1.0, **more):
    return Gap(leader.match.problem, leader.bound.kind, 2, leader, follower, value, tolerance, **more)


# Errors and bounds.


def test_a_sampling_error_is_two_standard_errors_of_the_sample_or_of_its_batches():
    sample = torch.randn(640, generator=torch.Generator().manual_seed(0))
    assert sampling_error(sample[:40]) == approx(2 * stats.sem(sample[:40]))
    assert sampling_error(sample) == approx(2 * stats.sem(sample.view(32, 20).mean(dim=1)))
    assert sampling_error(sample[:1]) == 0


def test_a_searched_bound_gives_way_by_its_error_on_the_side_that_it_has():
    returns, own = torch.tensor([12.0, 24.0]), torch.tensor([10.0, 20.0])  # Gains of 2 and 4 have an error of 2.
    assert ends(bounds.searched_bound(returns, own, 1, "training", None, 0.5)) == approx((15.5, 18, INF))
    assert ends(bounds.searched_bound(returns, own, -1, "training", None, 0.5)) == approx((-INF, 18, 20.5))


def test_the_gap_has_both_worst_cases_errors_and_is_never_negative():
    gap = gap_of(Bound(13, 12.5, 14, "grid", spacing=0.1), Bound(9, 8.75, 9.5, "grid", spacing=0.2))
    assert (*ends(gap), gap.spacing, error_of(gap)) == (3, 4, 5.25, 0.2, 1.25)
    assert ends(gap_of(around(9, 0.25), around(10, 0.25))) == (0, 0, 0)
    assert ends(gap_of(around(-1e6 + 1e-9), around(-1e6))) == (0, 0, 0)
    assert ends(gap_of(around(math.nan), around(1))) == (INF, INF, INF)
    assert error_of(Bound(5, 3, INF, "training")) == 2


@pytest.mark.parametrize(
    ("leader", "follower", "value", "verdict", "reason"),
    [
        (around(14, 1), around(10), None, "exploitable", "Replies that were played gain 4 "),
        (around(13, kind="exact"), around(10), None, "exploitable", "The best replies gain 3 "),
        (around(12.5, 1), around(10), None, "unknown", "between 1.5 and 3.5"),
        (around(11, 0.5, spacing=0.1), around(10), around(10.5), "near_equilibrium", "actions 0.1 of their range"),
        (around(11, kind="exact"), around(10), None, "near_equilibrium", "every action at every state"),
        (around(11, doubt="It leaves."), around(10), None, "unknown", "It leaves."),
        (around(10), around(10), around(10.15), "near_equilibrium", "on a grid"),
        (around(10), around(10), around(10.25), "unknown", "value of 10.25 is above the leader's"),
        (around(10), around(10), around(9.75), "unknown", "follower's worst case of 10 is above the game's"),
        (around(10), around(10.25), None, "unknown", "follower's worst case of 10.25 is above the leader's"),
    ],
)
def test_the_verdict_at_a_tolerance_of_2(leader, follower, value, verdict, reason):
    decision = decide(leader, follower, value, 2.0)
    assert decision.verdict == verdict and reason in decision.reason


@pytest.mark.parametrize(
    ("before", "gap", "error", "after"),
    [
        ("near_equilibrium", 0.09, 0.02, "exploitable"),
        ("near_equilibrium", 0.06, 0.02, "unknown"),
        ("near_equilibrium", 0.04, 0.02, "near_equilibrium"),
        ("exploitable", 0.06, 0.02, "exploitable"),
    ],
)
def test_outcomes_can_only_worsen_a_verdict(before, gap, error, after):
    assert bounds.heeding_outcomes(Decision(before, ""), gap, error, 0.05).verdict == after


@pytest.mark.parametrize(
    ("before", "missed", "lost", "after"),
    [
        ("near_equilibrium", 0.06, 0, "exploitable"),
        ("near_equilibrium", 0.04, 0, "near_equilibrium"),
        ("near_equilibrium", None, 1, "unknown"),
        ("exploitable", None, 1, "exploitable"),
    ],
)
def test_so_can_the_safe_set(before, missed, lost, after):
    assert bounds.heeding_safety(Decision(before, ""), missed, lost, 0.05).verdict == after


# A grid's checks.


def earning(predicted, advantages, start_error=0.0):
    return Earned(None, predicted, torch.tensor(advantages), start_error)


def checked(outside=0.0, change=0.5):
    """It earns 7 ± 2.25 where 10 was predicted, and its probes gain 0.75 in all."""
    missed = {"leader": Missed(0.25), "follower": Missed(0.5)}
    return Checked(earning(10, [-2.0, -4.0], 0.25), 0.0, missed, outside, change)


def test_the_values_error():
    found = checked()
    assert (found.earned.mean, found.earned.residual, found.earned.sampling_error) == approx((7, 3, 2.25))
    assert found.error == approx(2 * (3 + 0.75) + 0.5 + 2.25)
    assert [found.unexplained(each) for each in (8, 12, 2)] == approx([0, 2, 2])
    assert checked(change=math.nan).error == INF


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("best", "on_grid", "unseen"), [(3.0, -1.0, 3.0), (1.0, -2.0, 4.0)])
def test_a_worst_cases_error_on_a_grid(sign, best, on_grid, unseen):
    """`best` and `on_grid` are what two replies gain over the prediction. The sampling error is 0.5."""
    replies = (earning(10, [sign * gain] * 2, 0.5) for gain in (best, on_grid))
    played, possible = best - 0.5, best + 0.5 + unseen + 2 * 0.25 + 20 / 100
    assert ends_of(*replies, 0.25, sign, 20) == approx(sorted([10 + sign * played, 10 + sign * possible]))


@pytest.mark.parametrize(("sign", "expected"), [(1, [2, 5, -3]), (-1, [1, 4, -3])])
def test_each_start_gets_its_best_reply(sign, expected):
    replies = earning(0, [1.0, 5.0, -3.0]), earning(0, [2.0, 4.0]), earning(0, [math.nan])
    assert _best_from_each_start(replies, sign).advantages.tolist() == expected


def solution(value, error, scale, outside=0.0):
    made = object.__new__(GridSolution)
    vars(made).update(value=value, error=error, scale=scale, checked=checked(outside))
    return made


@pytest.mark.parametrize(
    ("made", "why_no_value", "doubt"),
    [
        (solution(50, 2.2, 8), None, None),
        (solution(50, 2.3, 8), "too coarse", "too coarse"),
        (solution(-300, 2.3, 8), None, "too coarse"),
        (solution(50, 1, 8, outside=0.03), "keeps leaving", None),
    ],
)
def test_when_a_grid_has_a_value_and_when_that_is_in_doubt(made, why_no_value, doubt):
    bound = made.bound(1.0)
    assert ends(bound) == (made.value - made.error, made.value, made.value + made.error)
    for found, said in [(made.why_no_value, why_no_value), (bound.doubt, doubt)]:
        assert found is None if said is None else said in found
    assert "its own players earn 7" in made.bound(0.5).doubt


def test_what_a_match_earns_and_how_often_it_leaves_the_grid():
    def value(state, round):
        return 3 * state[:, 0].double()

    value.base, value.is_outside = lambda state, round: state[:, 0].double(), lambda state, round: state[:, 0] > 2
    nearly_left = SimpleNamespace(actions=SimpleNamespace(is_nearly_left=lambda action: action == 1))
    match = match_of([1, 0, 0, 0])
    match = replace(match, rollout=match.rollout._replace(reward=-(2.0**23) * match.rollout.reward))
    backup = SimpleNamespace(value=value, q=None, problem=match.problem, searches={"follower": nearly_left})
    found = earned(backup, match, torch.tensor([[1.0], [2.0]]), 1.0)
    assert found.advantages.tolist() == [-(2**23 + 3) * game for game in range(4)]
    # The starts' values differ from the base's by 2 and 4, and a reward is rounded by 1.5 on average.
    assert (found.predicted, found.start_error) == approx((4.5, 2 + 1.5))
    assert share_outside(backup, match) == 0.5
    endless = match_of([0, 0], Toll(horizon=None, discount=0.5))
    endless = replace(endless, rollout=endless.rollout._replace(reward=endless.rollout.round * 1024.0))
    assert earned(backup, endless, torch.ones(2, 1), 1.0).start_error == approx(endless.tail_error, rel=1e-3)


def test_the_error_of_rounds_that_were_not_played():
    def error(reward, discount=0.75, outcomes=(0, 0)):
        problem = Problem(Toll(horizon=None, discount=discount))
        rows = match_of(list(outcomes), Toll(horizon=8)).rollout
        return tail_error(problem, rows._replace(reward=reward(rows.round.float(), rows.game)), len(outcomes))

    weight = 0.75**8 / 0.25
    assert error(lambda round, _: round - 2) == approx(7 * weight)
    assert error(lambda round, _: round - 2, outcomes=(0, 1)) == approx(7 * weight / 2)
    assert error(lambda round, game: 1e4 * game - round) == approx(2 * weight)  # It is stationary, but for a drift.
    assert error(lambda round, _: round, outcomes=(1, 1)) == 0
    assert [error(lambda round, _, last=last: (round == last) * 1.0, 1.0) for last in (3, 4)] == [0, INF]
    ending = match_of([0, 0], Toll(horizon=8, discount=0.5))
    assert tail_error(ending.problem, ending.rollout._replace(reward=ending.rollout.round * 1.0), 2) == 0


# The summary, and its sentences.


def test_the_summary_of_a_bounded_gap():
    found = gap_between(case(around(-5, 0.5)), case(around(-9, 0.25)), around(-8, 0.125)).summary()
    assert [found[key] for key in ("gap", "gap_error", "value_error", "gap_share")] == [4, 0.75, 0.125, 0.5]
    assert found["gap_is_bounded"] and not found["exact"] and found["verdict"] == "exploitable"
    assert found.keys().isdisjoint({"objective", "tail_error", "planted_loss_found", "won_rate", "outcome_gap"})
    assert "4 ± 0.75 in return, 50% of the game's value of -8" in sentences(found)[1]


@pytest.mark.parametrize("value", [None, Bound.missing("grid", ""), around(0.1, 0.2), around(1e-5)])
def test_a_value_near_0_gives_no_share(value):
    found = gap_between(case(around(5)), case(around(4)), value, tolerance=10.0).summary()
    assert found["gap_share"] is None and (found["value"] is None) == (value is None or math.isnan(value.estimate))


def test_a_small_value_that_is_known_closely_gives_a_share():
    assert gap_between(case(around(5)), case(around(4)), around(0.5), tolerance=10.0).summary()["gap_share"] == 2


@pytest.mark.parametrize("key", ["infeasible_rate", "leader_infeasible_rate"])
def test_either_players_broken_constraint_is_heeded_and_told(key):
    found = gap_between(case(around(5)), case(around(5)), feasibility={key: 0.054}).summary()
    assert found["verdict"] == "unknown" and "breaks its constraint in 5.4%" in sentences(found)[-1]


@pytest.mark.parametrize("doubted", [0, 1])
def test_a_gap_in_doubt_has_no_error(doubted):
    cases = (case(around(5, 1, doubt="It leaves." * (at == doubted))) for at in range(2))
    assert "±" not in "".join(sentences(gap_between(*cases).summary()))


@pytest.mark.parametrize(("planted", "first"), [(0.0, "The search is weak"), (0.9, "Leader's worst case")])
def test_a_wide_games_lines_claim_only_lower_bounds(planted, first):
    leader = case(Bound(0.5, 0.4, INF, "training"))
    lines = sentences(gap_between(leader, case(Bound(0.25, -INF, 0.3, "training"), found_share=planted)).summary())
    text = " ".join(lines)
    assert lines[0].startswith(first) and f"{planted:.0%}" in text and "±" not in text and "between" not in text
    assert "at least 0.5 over the starts, and 1 from the worst start, [1]" in text and "value is not known" in text


def test_the_worst_start():
    played = case(around(0), match_of([0, 0, 0]))
    assert played.worst_start("leader", 1) == {"state": [2], "return": 2, "is_one_game": False}
    assert played.worst_start("follower", -1) == {"state": [0], "return": -1, "is_one_game": False}
    noisy = case(around(0), match_of([0, 0], Toll(noise_size=1)))
    assert noisy.worst_start("leader", 0)["is_one_game"]
    known = replace(noisy, by_start=(torch.tensor([[7.0], [8.0]]), torch.tensor([3.0, -3.0])))
    assert known.worst_start("leader", 0) == {"state": [7], "return": 3, "is_one_game": False}


def test_an_endless_games_summary_has_both_tail_errors():
    match = match_of([0, 0], Toll(horizon=None, discount=0.5))
    match = replace(match, rollout=match.rollout._replace(reward=match.rollout.round * 1.0))
    assert (
        gap_between(case(around(1), match), case(around(1), match)).summary()["tail_error"] == 2 * match.tail_error > 0
    )


def test_a_game_of_the_margin_says_so():
    margin = Problem(Toll(safety_margin=lambda state: state[:, 0])).for_safety()
    assert (
        replace(gap_between(case(around(1)), case(around(1))), problem=margin).summary()["objective"] == "least_margin"
    )


@pytest.mark.parametrize(
    ("conceded", "won", "verdict"),
    [
        ([1] * 4, [2] * 4, "exploitable"),
        ([1, 1, 2, 2], [1, 2, 2, 2], "unknown"),
        ([1, 2, 2, 2], [1, 2, 2, 2], "near_equilibrium"),
    ],
)
def test_outcomes_are_heeded_however_large_the_tolerance_in_return(conceded, won, verdict):
    game = Toll(outcomes={"reach": 3.0, "capture": -1.0})
    gap = gap_between(*(case(around(0), match_of(each, game)) for each in (conceded, won)), tolerance=388.0)
    share, found = (conceded.count(1) - won.count(1)) / 4, gap.summary()
    assert (found["verdict"], found["outcome_gap"], found["outcome_gap_share"]) == (verdict, 4 * share, share)
    assert (found["conceded_rate"], found["won_rate"]) == (conceded.count(1) / 4, won.count(1) / 4)
    assert gap._outcome_error == approx(2 * stats.sem([4 * (b - a) for a, b in zip(conceded, won, strict=True)]))


def test_the_outcomes_error_is_of_the_starts_that_both_share_and_0_if_exact():
    game = Toll(outcomes={"reach": 3.0, "capture": -1.0})
    leader, follower = (case(around(0), match_of(each, game)) for each in ([1, 1, 2], [2, 2]))
    assert gap_between(leader, follower)._outcome_error == 0
    leader = case(
        around(0), match_of([1, 2], game), exact_rates={"reach_rate": 0.1, "capture_rate": 0.9, "timeout_rate": 0}
    )
    assert gap_between(leader, follower).verdict == "exploitable"
    assert gap_between(leader, follower, tolerance_share=0.2).verdict == "near_equilibrium"


@pytest.mark.parametrize(
    ("method", "scale", "worst", "tolerance"),
    [("grid", 4.0, 1e12, 0.2), ("grid", None, 1.0, 0.4), ("exact", 4.0, 1.0, 0.2), ("exact", 4.0, -1e12, 1000)],
)
def test_the_tolerance_is_a_share_of_the_scale_and_above_rounding(method, scale, worst, tolerance):
    meter, own = object.__new__(GapMeter), match_of([0, 0])
    vars(meter).update(problem=own.problem, tolerance=0.05, scale=scale, _scale=lambda _: 8.0)
    vars(meter).update(finite=None, solution=None, value=None, proved=None)
    for cases in [(worst, 2 * worst), (2 * worst, worst)]:
        assert meter._gap(method, {}, own, *(case(around(each)) for each in cases)).tolerance == approx(tolerance)


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ({}, 2 / 20),
        ({"value": None}, 2 / 25),
        ({"value": 100}, 2 / 40),
        ({"value": 0.1}, 2 / 4),
        ({"gap": 0, "tolerance": 0}, 0),
        ({"tolerance": 0}, INF),
        ({"gap": math.nan}, INF),
        ({"infeasible_rate": 0.1}, INF),
        ({"leader_infeasible_rate": 0.1}, INF),
        ({"safety": {"missed_share": 0.3}}, 0.3),
        ({"outcome_gap_share": 0.4}, 0.4),
    ],
)
def test_the_relative_gap_at_a_scale_of_40(changed, expected):
    assert relative_gap({"gap": 2, "tolerance": 2, "value": -20, "worst_case": 25} | changed, 0.05) == approx(expected)


def test_what_an_attack_claims():
    sampled = torch.tensor([2.0, 4.0])
    assert claim_of(around(1, kind="exact"), "leader", sampled) == ("exact", 0)
    assert claim_of(around(1, 0.5), "leader", sampled) == ("estimate", 0.5)
    assert claim_of(around(1, 0.5, doubt="It leaves."), "leader", sampled) == ("lower", approx(2))
    assert claim_of(Bound(1, -INF, 2, "training"), "follower", None) == ("upper", 0)


# The safe set.


@pytest.mark.parametrize("lost", [0, 3, 50])
def test_the_share_that_attacks_win_has_clopper_and_pearsons_bound(lost):
    found = Calibration(0, 0, 200, 50, lost, 10).summary()
    assert found["attack_wins_at_most"] == approx(stats.binomtest(lost, 50, alternative="less").proportion_ci().high)
    assert found["safe_share"] == 0.25


def test_the_starts_that_are_claimed_and_those_that_could_be(monkeypatch):
    """Of the starts 0 to 1999, those from 500 to 1499 can be saved, and those from 1100 to 1499 are claimed."""
    problem = Problem(Toll(safety_margin=lambda state: 1499.5 - state[:, 0]))
    ours, best = (SimpleNamespace(problem=problem, edge=edge) for edge in (899.5, 499.5))
    for module in ("judging", "safe_set"):
        monkeypatch.setattr(
            f"ray_stackelberg.evaluation.{module}.played_margin", lambda safety, state, _: state[:, 0] - safety.edge
        )
    judge, safe_set = Judge(SimpleNamespace(problem=problem)), SafeSet(ours, Calibration(0, 200, 10, 2, 0, 1))
    vars(judge)["_reference"] = best
    assert [judge._safety(safe_set)[key] for key in ("savable_share", "missed_share")] == [0.5, 0.6]
    assert safe_set.margin(torch.tensor([[1000.0], [1400.0]]), 0).tolist() == [-99.5, 99.5]
    vars(judge)["_reference"] = None
    assert judge._safety(safe_set)["missed_share"] is None


def test_a_broken_constraint_reaches_the_verdict(monkeypatch):
    meter, own = object.__new__(GapMeter), match_of([0, 0])
    problem = SimpleNamespace(needs_projection=True, has_leader_constraint=False)
    vars(meter).update(problem=problem, tolerance=0.05, scale=1.0, finite=None, solution=None, value=None, proved=None)
    meter._is_one_sided = False
    monkeypatch.setattr("ray_stackelberg.evaluation.meter.infeasibility", lambda *_: {"infeasible_rate": 0.5})
    assert meter._gap("grid", {"follower": None}, own, case(around(1)), case(around(1))).is_infeasible


@pytest.mark.parametrize(("work", "share"), [(0.5, 0.5), (4, 1)])
def test_the_draws_behind_a_matchs_mean_follow_the_effort_up_to_a_limit(monkeypatch, work, share):
    monkeypatch.setattr("ray_stackelberg.evaluation.grid.checks.noise_adjusted_returns", lambda match, q, draws: draws)
    value = Mock(base=None, side_effect=lambda state, round: 0 * state[:, 0])
    found = earned(SimpleNamespace(value=value, q=None), match_of([0]), torch.ones(2, 1), work)
    assert found.advantages == share * MONTE_CARLO_DRAWS
