import itertools
from functools import cache

import numpy as np
import pytest
import torch
from games import Slippery, Tiny
from support import trainer_for

from ray_stackelberg import Discrete, Game, Step
from ray_stackelberg.backup.quadrature import fixed_quadrature
from ray_stackelberg.evaluation.beam import beam_reply
from ray_stackelberg.evaluation.bellman import bellman_check, commitment_value
from ray_stackelberg.evaluation.exact import exact_reply, solve
from ray_stackelberg.evaluation.finite import FiniteGame
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.proposals import listed_actions
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.game import other
from ray_stackelberg.policies.lookahead import LookaheadPlayer
from ray_stackelberg.policies.players import RandomPlayer, ScriptedPlayer, scripted_player
from ray_stackelberg.problem import Problem
from ray_stackelberg_envs.grid_reach_avoid import GridReachAvoid
from ray_stackelberg_envs.reach_avoid import ReachAvoid
from ray_stackelberg_envs.tic_tac_toe import TicTacToe

MOVES = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]


def scripted(problem, leader, follower):
    return {
        "leader": ScriptedPlayer(problem, "leader", leader),
        "follower": ScriptedPlayer(problem, "follower", follower),
    }


@cache
def grid_value(leader, follower, rounds, fixed=(None, None)):
    """The 4 x 4 grid by plain recursion. `fixed` pins the leader's action, or the follower's first choice."""
    if rounds == 0:
        return 0

    def moved(cell):
        return [tuple(min(3, max(0, at + by)) for at, by in zip(cell, move, strict=True)) for move in MOVES]

    def reply(lead):
        free = [cell for cell in moved(follower) if abs(cell[0] - lead[0]) + abs(cell[1] - lead[1]) > 1]
        values = [1 if cell == (2, 0) else 0.9 * grid_value(lead, cell, rounds - 1, fixed) for cell in free]
        return max(values[: 1 if fixed[1] else None], default=-1)

    return min(map(reply, moved(leader)[: 1 if fixed[0] else None]))


def grid_mean(problem, rounds, fixed=(None, None)):
    return np.array(
        [grid_value((a, b), (c, d), rounds, fixed) for a, b, c, d in problem.finite_starts().int().tolist()]
    )


def lazy_grid_players(problem):
    """The leader stays; the follower takes its first feasible action."""
    return scripted(
        problem,
        lambda s: torch.zeros(len(s), dtype=torch.long),
        lambda s, a: problem.mask(s, 0, a).int().argmax(dim=1),
    )


def test_value_iteration_matches_plain_recursion():
    problem = Problem(GridReachAvoid(size=4, horizon=12))
    assert solve(problem.game).value == pytest.approx(grid_mean(problem, 12).mean())
    assert solve(TicTacToe()).value == 0
    # By hand: min(max(2, -1), max(1, 3)) = 2 in state 0, min(max(-2, 1), max(4, 0.5)) = 1 in state 1.
    assert solve(Slippery()).value == pytest.approx(2 + 0.7 * 1.5)


def test_the_grids_gap_is_exact_for_poor_players_and_zero_for_exact_ones():
    problem = Problem(GridReachAvoid(size=4, horizon=12))
    meter, solution = GapMeter(problem, 16, 0, Effort()), solve(problem.game)
    expected = grid_mean(problem, 12, (True, None)).mean() - grid_mean(problem, 12, (None, True)).mean()
    assert expected > 0.1
    assert meter.measure(lazy_grid_players(problem)).value == pytest.approx(expected)
    exact = {"leader": solution.leader, "follower": solution.follower}
    assert meter.measure(exact).summary()["gap"] == pytest.approx(0, abs=1e-6)
    assert bellman_check(problem, exact)["bellman_error"] == pytest.approx(0, abs=1e-6)


def test_the_grids_bellman_error_for_poor_players():
    problem = Problem(GridReachAvoid(size=4, horizon=12))
    players, errors = lazy_grid_players(problem), []
    for state in evaluation_draws(problem, 32, 0).start:
        replies = {}
        for a, b in itertools.product(torch.arange(5)[:, None], repeat=2):
            after, reward, outcome = problem.step(state[None], 0, a, b, None)
            w, x, y, z = after[0].int().tolist()
            if outcome != 2:
                later = 0 if outcome else grid_value((w, x), (y, z), 11, (True, True))
                replies[int(a)] = max(replies.get(int(a), -1), float(reward) + 0.9 * later)
        w, x, y, z = state.int().tolist()
        errors.append(abs(min(replies.get(a, -1) for a in range(5)) - grid_value((w, x), (y, z), 12, (True, True))))
    assert bellman_check(problem, players)["bellman_error"] == pytest.approx(np.mean(errors), abs=1e-6)
    assert np.mean(errors) > 0.05


@pytest.mark.parametrize(("role", "name"), [("leader", "chaser"), ("follower", "goal_seeker")])
def test_beam_search_finds_the_exact_best_reply(role, name):
    problem = Problem(GridReachAvoid(size=4, horizon=8))
    opponent, draws = scripted_player(problem, role, name), evaluation_draws(problem, len(problem.finite_starts()), 0)
    draws.start.copy_(problem.finite_starts())
    returns, replay = beam_reply(problem, opponent, draws, listed_actions(problem, other(role)), [256], by_outcome=True)
    value, rates, match = exact_reply(FiniteGame(problem), opponent, draws)
    assert float(returns.mean()) == pytest.approx(float(value.mean()), abs=0.01)
    assert replay().rates()["reach_rate"] == match.rates()["reach_rate"] == pytest.approx(float(rates[1]))


def test_beam_search_beats_the_chaser():
    problem = Problem(ReachAvoid())
    chaser, draws = scripted_player(problem, "leader", "chaser"), evaluation_draws(problem, 200, 0)
    _, replay = beam_reply(
        problem, chaser, draws, listed_actions(problem, "follower"), [16, 128, 1000], by_outcome=True
    )
    assert replay().rates()["reach_rate"] >= 0.99


def test_of_many_actions_a_beam_tries_an_even_spread_of_those_allowed():
    class Bids(Game):
        leader_actions, follower_actions, horizon, discount = Discrete(2), Discrete(1000), 1, 1.0

        def start(self, count, generator):
            return torch.zeros(count, 1)

        def constraint(self, state, a, b):
            return state - b[:, None]

        def step(self, state, a, b, noise):
            return Step(state, b.float())

    caps, zeros = torch.tensor([[400.0], [2.0]]), torch.zeros(2, dtype=torch.long)
    tried = listed_actions(Problem(Bids()), "follower", 5).options(caps, zeros, zeros)
    assert [row[kept].tolist() for row, kept in zip(*tried, strict=True)] == [[0, 100, 200, 300, 400], [0, 1, 2]]


def budget_value(a, thrift):
    """From s = 0, with a constant leader and b = s - a - thrift, for discount 0.5 and the default effects."""
    slope = 1 / (1 - 0.5 * 0.6)
    return (a * a - a - thrift + 0.5 * slope * (0.4 * a - 0.1 * (a + thrift))) / (1 - 0.5)


@pytest.mark.parametrize(("error", "thrift"), [(0.6, 0.4), pytest.param(0, 0, marks=pytest.mark.slow)])
def test_the_budget_games_gap_and_bellman_error(error, thrift):
    trainer = trainer_for("budget", {"discount": 0.5, "horizon": 10}, batch_size=64)
    problem, (best, multiplier) = trainer.problem, trainer.problem.game.equilibrium()
    players = scripted(problem, lambda s: torch.full_like(s, best + error), lambda s, a: s - a - thrift)
    gap = GapMeter(problem, 200, 0, Effort(steps=200, work=0.2)).measure(players)
    assert gap.value == pytest.approx(budget_value(best + error, 0) - budget_value(best, thrift), rel=0.1, abs=0.01)
    assert not gap.summary()["exact"]
    # One round of best play saves the leader error² and gains the follower λ·thrift.
    expected = abs(multiplier * thrift - error**2)
    assert bellman_check(problem, players, rollouts=4)["bellman_error"] == pytest.approx(expected, rel=0.1, abs=0.005)


@pytest.mark.parametrize("poor", [True, False])
def test_the_linear_quadratic_games_gap_and_bellman_error(poor):
    trainer = trainer_for("linear_quadratic", {"A": [[0.8]], "B": [1], "C": [0.3], "horizon": 12})
    problem = trainer.problem
    gain, push = (-0.15, -0.3) if poor else (float(each[0, 0]) for each in problem.game.equilibrium())
    players = scripted(problem, lambda s: gain * s, lambda s, a: push * s)

    def cost(k, m):  # V(s) = cost · s² for a = ks and b = ms.
        return (1 + k * k - m * m) / (1 - (0.8 + k + 0.3 * m) ** 2)

    exact = cost(gain, np.linspace(-0.9, 0.9, 9999)).max() - cost(np.linspace(-1.3, 0, 9999), push).min()
    gap = GapMeter(problem, 200, 0, Effort(steps=200, work=0.2)).measure(players)
    assert gap.value == pytest.approx(exact, rel=0.1, abs=0.005)  # Over all starts, whose mean square is 1.
    value = cost(gain, push)
    backup = 1 + 0.8**2 * value / (1 + value * (1 - 0.3**2))  # One step of Riccati's recursion.
    expected = abs(backup - value) * float(evaluation_draws(problem, 32, 0).start.square().mean())
    assert bellman_check(problem, players)["bellman_error"] == pytest.approx(expected, rel=0.1, abs=0.005)


def test_the_commitment_program_mixes():
    assert commitment_value(np.array([[1.0, -1.0], [-1.0, 1.0]])) == pytest.approx(0)
    assert commitment_value(np.array([[3.0, 1.0], [0.0, 2.0]])) == pytest.approx(1.5)


@pytest.mark.parametrize("problem", [Problem(Tiny()), Problem(GridReachAvoid(size=4, horizon=2))])
def test_lookahead_to_the_horizon_values_states_exactly(problem):
    policies, start = {role: RandomPlayer(problem, role) for role in ("leader", "follower")}, problem.finite_starts()
    leader, follower = (
        LookaheadPlayer(problem, role, lambda state, _: state[:, 0] * 0, fixed_quadrature(problem, 2), policies, 2)
        for role in policies
    )
    assert float(leader.value(2, start, torch.zeros(len(start)).long()).mean()) == pytest.approx(
        solve(problem.game).value
    )
    rows = play_match(problem, leader, follower, evaluation_draws(problem, 50, 0)).rollout
    mask = problem.mask(rows.state, rows.round, rows.leader.action)
    assert torch.equal(mask.gather(1, rows.follower.action[:, None])[:, 0], mask.any(dim=1))
