"""Games that mislead a solver get their right value, or a refusal."""

import misleading_games as cases
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from support import MISLEADING, trainer_for

from ray_stackelberg import Continuous, InputError, Step
from ray_stackelberg.backup.matrix_games import solve_matrix_games
from ray_stackelberg.evaluation.grid.solution import GridSolution
from ray_stackelberg.evaluation.solving import game_value
from ray_stackelberg.problem import Problem


class SlantedLoss(cases.Line):
    """A loss of 1,000 lies 3.1 deviations out along the diagonal of three noise entries, and no cover is on sale."""

    noise_size = 3

    def step(self, state, a, b, noise):
        return Step(state, (a**2 - b**2 + state + 1000 * (noise.sum(1, keepdim=True) > 3.1 * 3**0.5))[:, 0])


class FarFromZero(cases.Line):
    """Its starts lie closer together than a float32 tells apart, and are no handful of levels."""

    def start(self, count, generator):
        return 100 + super().start(count, generator)

    def step(self, state, a, b, noise):
        return Step(state, ((state - 100) ** 2 + a**2 - b**2)[:, 0])


@pytest.mark.parametrize(
    ("game", "value"),
    [
        (cases.FarPrize(), 147.6),
        pytest.param(cases.Harbour(), 50, marks=pytest.mark.slow),
        (cases.Savings(), 5 * 1.2**35),
        (cases.RareLoss(0.001), 2),
        (cases.RareLoss(0.03), 2),
        (SlantedLoss(), 0.5 + 1000 * norm.sf(3.1)),
        (cases.SecondPeak(), 3.672),
        pytest.param(cases.Vertex(), 14.96, marks=pytest.mark.slow),
        (cases.Season(), 1.5),
        (FarFromZero(), 1 / 3),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_light_grid_finds_the_value(game, value):
    solution = GridSolution(Problem(game), work=0.3)
    assert solution.why_no_value is None and solution.value == pytest.approx(value, rel=0.01)


@pytest.mark.slow
def test_a_game_of_three_states_gets_its_value_within_the_error():
    found = game_value(Problem(cases.Stock()))
    assert abs(found["value"] - 11_715) <= found["error"] < 117


def test_a_value_with_no_bound_is_refused():
    class Unbounded(cases.Line):
        follower_actions = Continuous(1)

        def step(self, state, a, b, noise):
            return Step(state, (a**2 + b)[:, 0])

    assert "keeps leaving" in GridSolution(Problem(Unbounded()), work=0.05).why_no_value


@pytest.mark.parametrize("cost", [1e10, 1e12, 1e30])
def test_a_forbidden_move_does_not_spoil_a_matrix_game(cost):
    assert game_value(Problem(cases.Forbidden(cost)))["value"] == pytest.approx(0.5, abs=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([1e6, 1e12, 1e18]))
def test_moves_that_nobody_would_make_leave_a_matrix_games_value(seed, cost):
    payoff = np.random.default_rng(seed).normal(size=(3, 4))
    padded = np.pad(np.pad(payoff, ((0, 0), (0, 1)), constant_values=-cost), ((0, 1), (0, 0)), constant_values=cost)
    plain, wide = (solve_matrix_games(each[None], np.ones((1, len(each)), bool))[0] for each in (payoff, padded))
    assert wide == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize("command", ["check", "solve", "train"])
@pytest.mark.parametrize(
    ("name", "message"),
    [("RoundedWeights", "sum to 0.99"), ("WrongChances", "a chance of 0.5"), ("MissingStarts", "does not list")],
)
def test_lists_that_do_not_match_play_are_refused(cli, tmp_path, monkeypatch, command, name, message):
    monkeypatch.chdir(tmp_path)
    outcome = cli(command, f"{MISLEADING}:{name}")
    assert outcome.code == 2 and message in " ".join((outcome.out + outcome.err).split())


def test_a_wrong_list_is_never_called_exact_from_python():
    with pytest.raises(InputError, match="does not list"):
        game_value(Problem(cases.MissingStarts()))


@pytest.mark.filterwarnings("error::UserWarning")
def test_solve_warns_where_the_follower_has_no_feasible_action():
    from ray_stackelberg.cli.solving import solve

    with pytest.raises(UserWarning, match="no feasible action at state"):
        solve(f"{MISLEADING}:Stuck", [], None, True, {})


def test_training_buys_cover_against_a_rare_loss():
    trainer = trainer_for(f"{MISLEADING}:RareLoss", {"chance": 0.001}, outer_iterations=150, decay_iterations=150)
    assert trainer.train().pair.player("leader").act(torch.rand(9, 1)).min() > 0.98


@pytest.mark.slow
def test_training_walks_to_a_prize_that_random_play_never_finds():
    from ray_stackelberg.evaluation.matches import evaluation_draws, play_match

    trainer = trainer_for(f"{MISLEADING}:FarPrize", outer_iterations=500, decay_iterations=500).train()
    match = play_match(trainer.problem, *trainer.pair.players().values(), evaluation_draws(trainer.problem, 16, 0))
    assert match.returns.mean() > 100
