"""The searches that bound a wide game's gap, against exact best replies."""

import itertools

import pytest
import torch
from support import WIDE, trainer_for
from wide_games import Masses, Ovens, Saturated
from wide_solvers import SOLVERS

from ray_stackelberg import Continuous, Game, Step, attack
from ray_stackelberg.evaluation.beam import beam_reply
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.matches import evaluation_draws, meet
from ray_stackelberg.evaluation.meter import corner_reply
from ray_stackelberg.evaluation.planning import Planner
from ray_stackelberg.evaluation.proposals import vertices_near
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.wide_replies import WideReplies
from ray_stackelberg.policies.players import Move, Player, ScriptedPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.measuring import measured_spaces


def test_the_beam_finds_the_worst_sequence_of_vertices():
    game = Masses(horizon=5)
    problem, gust = Problem(game), game.follower_actions.bounds[1]
    leader = ScriptedPlayer(problem, "leader", lambda state: (-state[:, 3:5]).clamp(-1, 1))
    calm = ScriptedPlayer(problem, "follower", lambda state, move: state.new_zeros(len(state), 1))
    draws = evaluation_draws(problem, 20, 0)

    returns = []
    for gusts in itertools.product([-gust, gust], repeat=game.horizon):
        state, total = draws.start, 0
        for each in gusts:
            state, reward, _ = game.step(state, leader.act(state), torch.full((20, 1), each), None)
            total = total + reward
        returns.append(total)
    planner = Planner(problem, leader, measured_spaces(problem))
    found = beam_reply(problem, leader, draws, vertices_near(calm, planner.feasible), [3**game.horizon])
    assert torch.allclose(found.play().returns.float(), torch.stack(returns).amax(dim=0), rtol=1e-4)
    assert torch.allclose(found.returns, torch.stack(returns).amax(dim=0), rtol=1e-4)


@pytest.mark.slow
def test_a_relay_is_attacked_by_pushes_inside_the_set_too():
    """Its worst case puts the state just across the switch, where no corner and no gradient leads."""

    class Carts(Game):
        horizon, discount = 6, 1.0
        leader_actions, follower_actions = Continuous(2, bounds=(-1, 1)), Continuous(1, bounds=(-0.6, 0.6))

        def start(self, count, generator):
            return torch.rand(count, 4, generator=generator) - 0.5

        def step(self, state, a, b, noise):
            speed = state[:, 2:] + 0.5 * (a + b)
            return Step(torch.cat([state[:, :2] + 0.5 * speed, speed], dim=1), state.square().sum(dim=1))

    def relay(state):
        return -(state[:, :2] + state[:, 2:]).sign()

    game, found = Carts(), attack(Carts(), leader=relay, games=20)
    pushes = torch.cartesian_prod(*[torch.linspace(-0.6, 0.6, 7)] * 5, torch.zeros(1))
    starts = torch.tensor(found.scenario().query("round == 0").filter(like="state").to_numpy())
    state, total = starts.repeat_interleave(len(pushes), 0), 0
    for push in pushes.repeat(20, 1).T:
        state, reward, _ = game.step(state, relay(state), push[:, None], None)
        total = total + reward
    assert found.worst_case > 0.98 * float(total.view(20, -1).amax(dim=1).mean())


def test_from_one_start_a_flaw_far_from_every_vertex_is_found():
    """The controller is exact, except after two pushes near (0.45, -0.35). A vertex costs 0.2, and that flaw 3."""

    class Pushed(Game):
        horizon, discount = 3, 1.0
        leader_actions, follower_actions = Continuous(1, bounds=(-4, 4)), Continuous(1, bounds=(-1, 1))

        def start(self, count, generator):
            return torch.zeros(count, 4)

        def step(self, state, a, b, noise):
            return Step(torch.cat([b, state[:, :3]], dim=1), a[:, 0].abs() + 0.1 * state[:, 0].abs())

    def flawed(state):
        return 3 * (1 - (state[:, :2] - torch.tensor([-0.35, 0.45])).norm(dim=1, keepdim=True) / 0.06).relu()

    assert 2.9 < attack(Pushed(), leader=flawed).worst_case <= 3.08 + 1e-4


class CountedOvens(Ovens):
    rows_asked = 0

    def constraint(self, sensors, heat, draught):
        self.rows_asked += len(draught)
        return super().constraint(sensors, heat, draught)


def test_the_corners_of_several_curved_constraints_are_found_with_few_calls_of_the_game():
    game, heat = CountedOvens(ovens=3, horizon=2), torch.full((10, 3), 20.0)
    problem = Problem(game)
    draws, leader = evaluation_draws(problem, 10, 0), ScriptedPlayer(problem, "leader", lambda s: 0 * s + 20)
    corners = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=3))) * game.limit(20) ** 0.5

    returns = []
    for first, second in itertools.product(corners, repeat=2):
        state, reward, _ = game.step(draws.start, heat, first, None)
        returns.append(reward + game.discount * game.step(state, heat, second, None)[1])
    corner_reply(problem, leader, draws, None, work=1)  # The first call also measures the game.
    game.rows_asked, nodes = 0, 10 * (8 + 8 * 8)
    found, is_exhaustive = corner_reply(problem, leader, draws, None, work=1)
    assert is_exhaustive and torch.allclose(found.returns.float(), torch.stack(returns).amax(dim=0), rtol=1e-4)
    assert game.rows_asked < 50 * nodes


class Exact(Player):
    def __init__(self, problem, role, solver, offset=0.0):
        super().__init__(problem, role)
        self.solver, self.offset = solver, offset

    def move(self, state, leader_action, noise, round):
        if leader_action is None:
            return Move(self.solver.leader(state, round) + self.offset)
        return Move(self.solver.follower(state, leader_action, round) + self.offset)


@pytest.mark.parametrize("spoiled", ["leader", "follower"])
def test_planning_wins_back_what_a_spoiled_player_loses(spoiled):
    problem = Problem(Saturated(horizon=6))
    solver, draws = SOLVERS["Saturated"](problem.game), evaluation_draws(problem, 16, 0)
    exact = {role: Exact(problem, role, solver) for role in ("leader", "follower")}
    worse, opponent = Exact(problem, spoiled, solver, 0.2), exact["follower" if spoiled == "leader" else "leader"]
    best, own = meet(problem, *exact.values(), draws), meet(problem, opponent, worse, draws)

    search = WideReplies(problem, Effort(), 0)
    if spoiled == "leader":
        matches, found_share = search.against(opponent, worse, own, None, trains=False)
        assert found_share > 0.95
    else:
        matches = list(search.plans_against(opponent, worse, [own], None))
    found = (matches[-1][1].returns - own.returns).mean() / (best.returns - own.returns).mean()
    assert 0.95 < found < 1.001


def test_a_half_trained_pair_is_reported_with_its_true_gap_and_is_not_called_good():
    trainer = trainer_for(f"{WIDE}:Saturated", {"horizon": 5}, outer_iterations=60).train()
    gap = judge(trainer.pair, games=32, effort=Effort(steps=100, work=0.5))["gap"]
    solver = SOLVERS["Saturated"](trainer.problem.game)
    solver.starts = evaluation_draws(trainer.problem, 32, 0).start
    players = trainer.pair.players()
    leader = solver.conceded_by(lambda state, round: players["leader"].act(state, None, round))
    assert gap["gap"] > 0.9 * (leader - solver.held_by(players["follower"].act)) > 0
    assert gap["verdict"] != "near_equilibrium"
