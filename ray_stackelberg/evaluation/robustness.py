"""An environment's agent under a rising disturbance."""

from collections.abc import Mapping
from typing import Any

from ..game import Game, Role
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..simulator import DisturbedSimulator
from .matches import evaluation_draws, meet

STRENGTHS, GAMES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5), 16


def robustness(game: Game, players: Mapping[Role, Player], seed: int) -> dict[str, Any]:
    """For a game with a disturbance, `robustness`: at each strength, the environment's own mean return against the
    run's adversary and against a random one. Neither was trained for that strength, so both bound it from above.
    """
    if not isinstance(game, DisturbedSimulator):
        return {}
    own = game.disturbance
    strengths = STRENGTHS if game.adversary is None else [own * each for each in (0, 0.5, 1, 2, 4)]
    rivals = {"return": players["follower"], "return_against_random": kept_feasible(RandomPlayer(game, "follower"))}
    draws, rows = evaluation_draws(game, GAMES, seed), []
    for strength in sorted({*strengths, own}):
        with game.at_strength(strength):
            returns = {
                name: -float(meet(game, players["leader"], rival, draws).returns.mean())
                for name, rival in rivals.items()
            }
        rows.append({"disturbance": strength, **returns})
    return {"robustness": rows}
