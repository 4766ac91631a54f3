"""An environment's agent under a rising disturbance."""

from collections.abc import Mapping
from typing import Any

from ..game import Role
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..problem import Problem
from ..simulator import DisturbedSimulator
from .matches import evaluation_draws, meet

STRENGTHS, GAMES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5), 16


def robustness(problem: Problem, players: Mapping[Role, Player], seed: int) -> dict[str, Any]:
    """For a game with a disturbance, `robustness`: at each strength, the environment's own mean return against the
    run's adversary and against a random one. Neither was trained for that strength, so both bound it from above.
    """
    simulator = problem.simulator
    if not isinstance(simulator, DisturbedSimulator):
        return {}
    own = simulator.disturbance
    strengths = STRENGTHS if simulator.adversary is None else [own * each for each in (0, 0.5, 1, 2, 4)]
    rivals = {"return": players["follower"], "return_against_random": kept_feasible(RandomPlayer(problem, "follower"))}
    draws, rows = evaluation_draws(problem, GAMES, seed), []
    for strength in sorted({*strengths, own}):
        with simulator.at_strength(strength):
            returns = {
                name: -float(meet(problem, players["leader"], rival, draws).returns.mean())
                for name, rival in rivals.items()
            }
        rows.append({"disturbance": strength, **returns})
    return {"robustness": rows}
