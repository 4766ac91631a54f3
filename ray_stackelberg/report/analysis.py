"""The best trial for the report: its gap, a tournament, games to replay, and outcomes by start."""

from collections.abc import Sequence
from typing import Any

from ..errors import InputError, nearest
from ..evaluation.bellman import bellman_check, has_bellman_error
from ..evaluation.calibration import safe_set_of
from ..evaluation.matches import evaluation_draws, meet
from ..evaluation.pictures import Slicer, replays, start_map
from ..evaluation.plans import PlanPair
from ..game import other
from ..policies.players import ScriptedPlayer, kept_feasible
from ..rollouts.rewards import contested
from ..saved.comparisons import tournament
from ..training.players import PlayerPair

MAP_STARTS, TOURNAMENT_GAMES, SLICED_GAMES = 400, 100, 100
#: Rounds of a wrapped environment that one match may take.
MATCH_ROUNDS = 2000
#: The games of a match for a convex plan, which solves linear programs at each move.
PLAN_GAMES = 16


def analyse(entrants: dict[str, list[PlayerPair]], pair: PlayerPair, judgement: dict[str, Any]) -> dict[str, Any]:
    problem, players, pictures = contested(pair.problem), pair.players(), judgement["pictures"]
    most = PLAN_GAMES if isinstance(pair, PlanPair) else max(4, int(MATCH_ROUNDS / problem.simulated_rounds))
    self_play = meet(
        problem, players["leader"], players["follower"], evaluation_draws(problem, min(most, MAP_STARTS), 0)
    )
    scripted = {}
    for name, opponent in problem.opponents().items():
        arena, ours = problem.arena_of(opponent), other(opponent.role)
        script = kept_feasible(ScriptedPlayer(arena, opponent.role, opponent.act))
        scripted[f"Our {ours} against {name}"] = meet(
            arena, players[ours], script, evaluation_draws(arena, min(most, MAP_STARTS), 0)
        )
    maps = [start_map("Self-play", self_play), *pictures["maps"], *(start_map(*each) for each in scripted.items())]
    enumerable = (
        problem.objective.is_sum
        and has_bellman_error(problem)
        and problem.action_counts is not None
        and not pair.settings.mixed
    )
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


def chosen_slice(pair: PlayerPair, states: Sequence[str]) -> dict[str, Any]:
    """Over two states, each given by its name or its number."""
    safe_set, problem, players = safe_set_of(pair), contested(pair.problem), pair.players()
    match = meet(problem, players["leader"], players["follower"], evaluation_draws(problem, SLICED_GAMES, 0))
    slicer = Slicer.of(pair.problem, [match], players, {"critic's estimate": pair.critic()}, safe_set)
    if slicer is None:
        raise InputError("This leader acts on no state, so there is none to take a slice over. Leave out --states.")
    numbers = {name: at for at, each in enumerate(slicer.names) for name in (str(at), each)}
    for name in states:
        if str(name) not in numbers:
            raise InputError(f"--states {name}: the game has no such state. {nearest(name, slicer.names)}")
    return slicer.over(list(dict.fromkeys(numbers[str(name)] for name in states))[:2])
