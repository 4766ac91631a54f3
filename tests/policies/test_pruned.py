import pytest
import torch
from support import trainer_for

from ray_stackelberg.backup.quadrature import fixed_quadrature
from ray_stackelberg.evaluation.exact import solve
from ray_stackelberg.policies.lookahead import LookaheadPlayer
from ray_stackelberg.policies.players import RandomPlayer
from ray_stackelberg.policies.pruned import PrunedPlayer
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.export import export_policies
from ray_stackelberg_envs.grid_reach_avoid import GridReachAvoid

DEPTH = 3


class Hopeful:
    """Before the horizon, wrong by chance but always in one player's favour, so that nothing it prunes was better."""

    horizon = DEPTH

    def __init__(self, role):
        self.sign = 1 if role == "follower" else -1

    def __call__(self, state, round):
        hope = 3 + (state @ torch.tensor([1.3, 7.1, 2.9, 5.3])).sin()
        return (self.sign * hope).where(round < self.horizon, 0)


def searcher(kind, problem, role, critic):
    policies = {each: RandomPlayer(problem, each) for each in ("leader", "follower")}
    return kind(problem, role, critic, fixed_quadrature(problem, 2), policies, DEPTH)


@pytest.mark.parametrize("role", ["leader", "follower"])
def test_a_hopeful_critic_is_corrected_to_the_exact_value_and_to_best_moves(role):
    problem = Problem(GridReachAvoid(size=4, horizon=DEPTH))
    solution, player = solve(problem.game), searcher(PrunedPlayer, problem, role, Hopeful(role))
    start = problem.finite_starts()
    assert float(player.value(DEPTH, start, torch.zeros(len(start)).long()).mean()) == pytest.approx(solution.value)

    states, full = solution.states, searcher(LookaheadPlayer, problem, role, Hopeful(role))
    rounds = torch.zeros(len(states)).long()
    exact = full.value(DEPTH, states, rounds)
    assert len(exact.unique()) > 1
    torch.testing.assert_close(player.value(DEPTH, states, rounds), exact)
    leader = player if role == "leader" else searcher(LookaheadPlayer, problem, "leader", Hopeful(role))
    first = leader.act(states)
    second = (player if role == "follower" else searcher(LookaheadPlayer, problem, "follower", Hopeful(role))).act(
        states, first
    )
    after, reward, outcome = problem.step(states, 0, first, second, torch.zeros(len(states), 0))
    torch.testing.assert_close(
        reward + problem.discount * full.value(DEPTH - 1, after, rounds + 1) * (outcome == 0), exact
    )


def test_a_critic_that_is_not_surprised_is_asked_far_less():
    problem, asked = Problem(GridReachAvoid(size=9)), {}
    for kind in (LookaheadPlayer, PrunedPlayer):
        rows = []
        player = searcher(
            kind, problem, "leader", lambda state, _, rows=rows: rows.append(len(state)) or state[:, 0] * 0
        )
        player.act(torch.tensor([[1.0, 3.0, 7.0, 8.0]]))
        asked[kind] = sum(rows)
    assert 0 < asked[PrunedPlayer] < asked[LookaheadPlayer] / 4


def test_the_key_deploys_it_and_an_export_refuses_it():
    pair = trainer_for({"game": "grid_reach_avoid"}, {"size": 3}, lookahead=3, pruning=True, critic_layers=[4]).pair
    assert all(isinstance(player, PrunedPlayer) for player in pair.players().values())
    models, refusals = export_policies(pair)
    assert not models and len(refusals) == 2 and "pruned" in refusals[0]


def test_a_shallow_search_is_refused():
    with pytest.raises(ValueError, match="nothing to prune"):
        trainer_for({"game": "grid_reach_avoid"}, gradient="minimax", pruning=True)
