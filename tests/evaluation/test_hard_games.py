"""Unstable plants, limits on the last state, and games that are too large or too flat for a grid."""

import pytest
import torch
from support import ROOT, WIDE
from tanks import Reservoir, Rod, Tank
from wide_games import Budgets

from ray_stackelberg import Continuous, Discrete, Game, Step, attack
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.solving import game_value
from ray_stackelberg.problem import Problem

TANKS = ROOT / "tests" / "tanks.py"


@pytest.mark.parametrize(
    ("game", "params", "share"),
    [
        ("Rod", [], 0.7),
        pytest.param("Rod", ["growth=2"], 0.07, marks=pytest.mark.slow),
        pytest.param("Rod", ["growth=1.5", "horizon=40"], 0.14, marks=pytest.mark.slow),
        pytest.param("OneSidedRod", ["growth=1.2"], 0.675, marks=pytest.mark.slow),
        ("Reservoir", [], 0.55),
        ("Reservoir", ["elsewhen=1e6"], 0.55),
    ],
)
def test_the_safe_set_has_its_closed_form(cli, game, params, share):
    found = cli("solve", f"{TANKS}:{game}", *params, "--json").json()
    assert found["safety"]["safe_share"] == pytest.approx(share, abs=0.03)  # Of 4,000 random starts.
    assert abs(found["value"]) < 20 and not found["safety"]["lost"]
    # The edge of the one-sided set has a margin of 3.25, and its point of rest one of 5.
    assert found["safety"]["filter_level"] < (5 if game == "OneSidedRod" else 2)


def test_a_margin_that_runs_away_is_floored_and_said_to_be():
    found = attack(Rod(), leader=lambda x: (-x).clamp(-0.5, 0.5), games=500)
    assert found.unsafe_rate == pytest.approx(0.3, abs=0.05) and found.margin_floor == pytest.approx(-10, abs=0.3)
    assert str(found).startswith("An attack on the safety margin breaks it") and "counts as that" in str(found)


@pytest.mark.parametrize("noise_size", [0, 1])
def test_a_margin_with_no_last_round_is_attacked_where_no_grid_applies(noise_size):
    class Rods(Game):
        """Each is lost from beyond 3.5, by a steady push."""

        horizon, discount = None, 1.0
        leader_actions, follower_actions = Continuous(4, bounds=(-0.5, 0.5)), Continuous(4, bounds=(-0.15, 0.15))

        def start(self, count, generator):
            return 8 * torch.rand(count, 4, generator=generator) - 4

        def safety_margin(self, x):
            return 5 - x.abs().amax(dim=1)

        def step(self, x, a, b, noise):
            return Step(1.1 * x + a + b + 1e-4 * noise.sum(dim=1, keepdim=True), torch.zeros(len(x)))

    Rods.noise_size = noise_size
    found = attack(Rods(), leader=lambda x: (-x).clamp(-0.5, 0.5), games=100)
    starts = found.scenario().query("round == 0").filter(like="state")
    assert found.unsafe_rate == pytest.approx((starts.abs().max(axis=1) > 3.5).mean(), abs=0.021)
    assert found.unsafe_rate > 0.3


def test_a_follower_that_can_win_whenever_it_likes_does_not_put_it_off():
    class Ledge(Game):
        horizon, discount = None, 1.0
        leader_actions, follower_actions = Discrete(2), Discrete(2)

        def finite_starts(self):
            return torch.arange(4.0)[:, None]

        def start(self, count, generator):
            return torch.randint(4, (count, 1), generator=generator).float()

        def safety_margin(self, state):
            return 1 - 2 * (state[:, 0] == 5).float()

        def step(self, state, a, b, noise):
            return Step((state + b[:, None]).clamp(max=5), torch.zeros(len(state)))

    found = attack(Ledge(), leader=lambda state: torch.zeros(len(state), dtype=torch.long))
    assert (found.unsafe_rate, found.worst_case) == (1, pytest.approx(1, abs=1e-9))


def test_a_limit_on_the_last_state_is_attacked():
    found = attack(Reservoir(), leader=lambda level: 0 * level, games=50)
    assert found.unsafe_rate == 1


def test_a_table_of_margins_may_have_one_row_for_each_round():
    game = type("Tabled", (Reservoir,), {"safety_margin": lambda _, s, round: torch.arange(4.0)[round]})()
    assert Problem(game).margin(torch.zeros(2, 1), torch.tensor([2, 4])).tolist() == [2, 3]


@pytest.mark.slow
def test_a_grid_over_its_budget_gives_way_to_a_search(cli):
    game = Budgets(goods=3, horizon=None, discount=0.97)
    assert GapMeter(Problem(game), None, 0, Effort()).method == "training"
    long_game = type("Long", (Tank,), {"horizon": 3000})()
    assert GapMeter(Problem(long_game), None, 0, Effort()).method == "training"
    outcome = cli("solve", f"{WIDE}:Budgets", "goods=3", "horizon=null", "discount=0.97")
    assert outcome.code == 2 and "too large for a grid" in outcome.err


class Flat(Tank):
    """Best play pays 100 a round whatever the state, so its scale is far under any error of a grid."""

    horizon = 3

    def step(self, level, pump, leak, noise):
        return Step(level + leak, 100 + 1e-4 * (pump[:, 0] - level[:, 0]).abs())


def test_an_error_that_is_negligible_beside_the_value_is_no_refusal():
    assert game_value(Problem(Flat()))["value"] == pytest.approx(300, rel=1e-4)
