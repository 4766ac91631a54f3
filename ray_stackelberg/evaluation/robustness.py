"""An environment's agent under a rising disturbance."""

from collections.abc import Mapping
from typing import Any

from ..game import Role
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..problem import Problem
from ..problem.simulator import DisturbedSimulator
from ..rollouts.draws import Draws
from ..training.players import PlayerPair
from .matches import evaluation_draws, meet
from .replies import Effort, trained_replies

STRENGTHS, GAMES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5), 16
#: In a study, each agent meets these shares of the largest disturbance. Its metrics name each with the prefix.
STUDIED_SHARES, ATTACKED = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5), "attacked/"


def robustness(problem: Problem, players: Mapping[Role, Player], seed: int) -> dict[str, Any]:
    """For a game with a disturbance, `robustness`: at each strength, the environment's own mean return against the
    run's adversary and against a random one. Neither was trained for that strength, so both bound it from above.
    """
    simulator = problem.simulator
    if not isinstance(simulator, DisturbedSimulator):
        return {}
    own = simulator.disturbance
    strengths = STRENGTHS if not simulator.has_constraint else [own * each for each in (0, 0.5, 1, 2, 4)]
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


def rising_attack(pair: PlayerPair, leader: Player, strongest: float) -> dict[str, float]:
    """The environment's own mean return at each strength, against an adversary trained afresh at the `strongest`.

    An agent that met no disturbance has no adversary of its own, so only fresh ones compare agents fairly.
    """
    problem, simulator = pair.problem, pair.problem.simulator
    if not isinstance(simulator, DisturbedSimulator):
        return {}
    draws = evaluation_draws(problem, GAMES, 0)

    def own_return(adversary: Player, strength: float, draws: Draws) -> float:
        with simulator.at_strength(strength):
            return -float(meet(problem, leader, adversary, draws).returns.mean())

    with simulator.at_strength(strongest):
        fresh = [reply for _, reply in trained_replies(problem, leader, Effort(), 0)]
    trial = evaluation_draws(problem, GAMES // 2, -1000)
    best = min([*fresh, pair.player("follower")], key=lambda each: own_return(each, strongest, trial))
    strengths = [share * strongest for share in STUDIED_SHARES if share <= 1 or share * strongest < 1]
    return {f"{ATTACKED}{each:.4g}": own_return(best, each, draws) for each in strengths}
