"""The best trial for the report: its gap, a tournament, games to replay, and outcomes by start."""

from typing import Any

from ..evaluation.bellman import bellman_check
from ..evaluation.matches import evaluation_draws, meet
from ..evaluation.pictures import replays, start_map
from ..game import other
from ..policies.players import ScriptedPlayer, kept_feasible
from ..saved.comparing import tournament
from ..training.players import PlayerPair

MAP_STARTS, TOURNAMENT_GAMES = 400, 100
#: Rounds of a wrapped environment that one match may take.
MATCH_ROUNDS = 2000


def analyse(entrants: dict[str, list[PlayerPair]], pair: PlayerPair, judgement: dict[str, Any]) -> dict[str, Any]:
    problem, players, pictures = pair.problem, pair.players(), judgement["pictures"]
    most = max(4, int(MATCH_ROUNDS / problem.simulated_rounds))
    self_play = meet(
        problem, players["leader"], players["follower"], evaluation_draws(problem, min(most, MAP_STARTS), 0)
    )
    scripted = {}
    for name, opponent in problem.opponents().items():
        arena, ours = problem.arena_of(opponent), other(opponent.role)
        script = kept_feasible(ScriptedPlayer(arena, opponent.role, opponent.act))
        scripted[f"Our {ours} against {name}"] = meet(
            arena, players[ours], script, evaluation_draws(arena, MAP_STARTS, 0)
        )
    maps = [start_map("Self-play", self_play), *pictures["maps"], *(start_map(*each) for each in scripted.items())]
    enumerable = problem.has_model and problem.action_counts is not None and not pair.settings.mixed
    return {
        **pictures,
        "gap": judgement["gap"],
        "self_play": self_play.summary(),
        "bellman": bellman_check(problem, players, leader_strategy=True) if enumerable else {},
        "tournament": tournament(entrants, min(most, TOURNAMENT_GAMES), 0),
        "replays": replays("Self-play", self_play)
        + pictures["replays"]
        + [replay for each in scripted.items() for replay in replays(*each)],
        "maps": [each for each in maps if each],
    }
