import numpy as np
import pytest
import torch
from continuous_games import Fishery, Inventory, Reservoir
from fine_grid import FineGrid
from games import Biased, Tag
from scipy.optimize import linprog
from support import OWN, TRAPS, trainer_for
from traps import CountsOn, Tariff

from ray_stackelberg import Continuous, Discrete, Game, Step
from ray_stackelberg.backup.matrix_games import solve_matrix_games
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.evaluation import exact
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.verdict import sentences
from ray_stackelberg.policies.players import ScriptedPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.trainer import Trainer

LIGHT = Effort(steps=40, work=0.1)


def scripted(problem, leader, follower):
    return {
        "leader": ScriptedPlayer(problem, "leader", leader),
        "follower": ScriptedPlayer(problem, "follower", follower),
    }


def test_solve_gives_known_values(cli):
    found = cli("solve", f"{OWN}:Reservoir", "--json").json()
    assert found["method"] == "grid" and found["value"] == pytest.approx(21.5, abs=0.2) and 0 < found["error"] < 0.3
    assert cli("solve", f"{TRAPS}:CountsOn", "--json").json() == {"value": 30, "error": 0, "method": "exact"}
    assert cli("solve", "reach_avoid").code == 2


@pytest.mark.parametrize("iterations", [5, pytest.param(500, marks=pytest.mark.slow)])
def test_the_reported_gap_is_the_true_one(iterations):
    trainer = trainer_for(f"{OWN}:Fishery", outer_iterations=iterations, decay_iterations=iterations).train()
    grid, policies, gap = (
        FineGrid(Fishery(), ([0], [1000]), [400], 33, 9),
        Policies(trainer.pair),
        judge(trainer.pair)["gap"],
    )
    held, infeasible = grid.held_by_follower(policies)
    assert gap["gap"] == pytest.approx(grid.conceded_by_leader(policies) - held, rel=0.1, abs=12) and infeasible == 0
    assert gap["value"] == pytest.approx(-1216, abs=3)
    assert gap["verdict"] == ("exploitable" if iterations == 5 else "near_equilibrium")


def rescaled(kind, scale, shift):
    """States, actions, rewards and constraints in other units."""

    def back(values):
        return (values - shift) / scale

    class Rescaled(Game):
        inner = kind()
        horizon, discount, noise_size = 6, inner.discount, inner.noise_size
        leader_actions, follower_actions = (
            Continuous(1, tuple(scale * end + shift for end in space.bounds))
            for space in (kind.leader_actions, kind.follower_actions)
        )

        def start(self, count, generator):
            return scale * self.inner.start(count, generator) + shift

        def constraint(self, state, a, b):
            return scale * self.inner.constraint(back(state), back(a), back(b))

        def step(self, state, a, b, noise):
            after, reward, _ = self.inner.step(back(state), back(a), back(b), noise)
            return Step(scale * after + shift, scale * reward + shift)

    return Rescaled()


@pytest.mark.parametrize("kind", [Inventory, Reservoir])
@pytest.mark.slow
def test_the_gap_is_the_same_in_other_units(kind):
    gaps = []
    for scale, shift in [(1, 0), (1e3, 5e4), (1e-3, 0)]:
        problem = Problem(rescaled(kind, scale, shift))
        players = scripted(
            problem, lambda s, k=scale, c=shift: s * 0 + 12 * k + c, lambda s, a, k=scale, c=shift: s * 0 + 9 * k + c
        )
        gaps.append(GapMeter(problem, 100, 0, LIGHT).measure(players).value / scale)
    assert gaps[1:] == pytest.approx(gaps[:1] * 2, rel=0.01) and gaps[0] > 10


@pytest.mark.parametrize("gradient", ["minimax", "pathwise", "reinforce", "ppo"])
def test_training_is_the_same_in_other_units(gradient):
    actions, states = [], torch.linspace(25, 85, 9)[:, None]
    for scale, shift in [(1, 0), (1e3, 2e3), (1e-3, 0)]:
        settings = Settings(gradient=gradient, batch_size=32, optimizer="adam", lookahead=0, epochs=2, minibatches=1)
        policies = Policies(Trainer(Problem(rescaled(Reservoir, scale, shift)), settings).train(12).pair)
        actions.append((policies.leader(scale * states + shift, round=0) - shift) / scale)
    moved = float((actions[0] - 12.5).abs().max())
    assert moved > 0.3 and all(float((each - actions[0]).abs().max()) < 0.2 * moved for each in actions[1:])


def test_a_lower_bound_is_never_near_equilibrium():
    from ray_stackelberg_envs.linear_quadratic import LinearQuadratic

    problem = Problem(LinearQuadratic(A=(0.5 * np.eye(4)).tolist(), B=[1, 0, 0, 0], C=[0, 0.1, 0, 0], horizon=8))
    best = [each.act for each in problem.opponents().values()]
    meter = GapMeter(problem, 100, 0, LIGHT)
    assert meter.measure(scripted(problem, *best)).summary()["verdict"] == "unknown"
    assert meter.measure(scripted(problem, lambda s: s[:, :1], best[1])).summary()["verdict"] == "exploitable"


def test_a_state_with_no_feasible_action_is_named():
    problem = Problem(type("Stuck", (Tariff,), {"constraint": lambda _, state, a, b: 0.8 - state - b})())
    players = scripted(problem, lambda s: torch.zeros(len(s)).long(), lambda s, a: s * 0)
    gap = GapMeter(problem, 100, 0, LIGHT).measure(players).summary()
    assert gap["no_feasible_action"]["state"][0] > 0.8 and gap["verdict"] != "near_equilibrium"
    assert "no feasible action at state" in sentences(gap)[-1]


class Dawdler(Game):
    """The follower may wait, or take the win; the first outcome is its loss."""

    leader_actions, follower_actions, horizon, discount = Discrete(1), Discrete(2), 5, 1.0
    outcomes = {"lost": -1.0, "won": 1.0}  # noqa: RUF012

    def start(self, count, generator):
        return torch.zeros(count, 1)

    def finite_starts(self):
        return torch.zeros(1, 1)

    def step(self, state, a, b, noise):
        return Step(state, b.float(), 2 * b)


def test_exact_players_do_not_put_off_the_win_and_the_verdict_knows_a_win():
    solution, problem = exact.solve(Dawdler()), Problem(Dawdler())
    assert play_match(
        problem, solution.leader, solution.follower, evaluation_draws(problem, 1, 0)
    ).returns.tolist() == [1]
    gap = GapMeter(problem, 1, 0, LIGHT).measure({"leader": solution.leader, "follower": solution.follower})
    assert "our follower wins 100%" in sentences(gap.summary())[-1]


def test_a_search_past_its_budget_falls_back(monkeypatch):
    monkeypatch.setattr("ray_stackelberg.evaluation.finite.MAX_TRANSITIONS", 10)
    zero = scripted(problem := Problem(CountsOn()), lambda s: torch.zeros(len(s)).long(), lambda s, a: a)
    gap = GapMeter(problem, 4, 0, LIGHT).measure(zero).summary()
    assert (gap["gap"], gap["exact"]) == (15, False)


def test_matrix_games_match_a_linear_program():
    payoffs = np.random.default_rng(0).integers(-3, 4, (60, 4, 5)).astype(float)
    for payoff, value, first, second in zip(payoffs, *solve_matrix_games(payoffs, np.ones((60, 4), bool)), strict=True):
        true = linprog(
            [0] * 4 + [1],
            np.c_[payoff.T, -np.ones(5)],
            np.zeros(5),
            [[1] * 4 + [0]],
            [1],
            [(0, 1)] * 4 + [(None, None)],
        ).fun
        assert [value, (first @ payoff).max(), (payoff @ second).min()] == pytest.approx([true] * 3, abs=1e-8)


def test_solve_mixes_where_both_move_at_once():
    solution = exact.solve(Biased())
    assert solution.leader.probabilities(torch.zeros(1, 1))[0].tolist() == pytest.approx([0.25, 0.5, 0.25])
    exact_players = exact.solve(Tag())
    gap = GapMeter(Problem(Tag()), 4, 0, LIGHT).measure(
        {"leader": exact_players.leader, "follower": exact_players.follower}
    )
    assert gap.value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("lookahead", "asked", "starts"), [(2, None, 200), (3, None, 30), (3, 40, 40)])
def test_a_deep_search_is_judged_from_fewer_starts_unless_more_are_asked_for(lookahead, asked, starts):
    trainer = trainer_for("reach_avoid_deep", {"horizon": 2}, lookahead=lookahead, pruning=False, critic_layers=[8])
    assert judge(trainer.pair, asked, effort=Effort(16))["gap"]["games"] == starts
