"""Judging the best trial for the report: its gap, a tournament, games to replay, and outcomes by start."""

from typing import Any

import torch

from ..evaluation.bellman import bellman_check
from ..evaluation.gap import NARROW_BEAM, Effort, GapMeter
from ..evaluation.matches import Match, evaluation_draws, meet, outcome_names
from ..game import action_counts, other
from ..policies.players import ScriptedPlayer
from ..runs.comparing import tournament
from ..training.model import Pair

STARTS, MAP_STARTS, TOURNAMENT_GAMES = 48, 400, 100
GAMES_PER_MATCH, MAX_FRAMES = 3, 200


def analyse(entrants: dict[str, list[Pair]], pair: Pair) -> dict[str, Any]:
    """A quicker search than that of `evaluate`, so a lower bound here may be looser."""
    game, players = pair.game, pair.players()
    width = NARROW_BEAM if pair.settings.lookahead else 8 * NARROW_BEAM
    effort = Effort(width, steps=min(200, max(8, pair.settings.outer_iterations)))
    gap = GapMeter(game, pair.settings, STARTS, 0, effort).measure(players, pair.critic())
    self_play = meet(game, players["leader"], players["follower"], evaluation_draws(game, MAP_STARTS, 0))
    matches = {
        "Self-play": self_play,
        "Best response to our follower": gap.follower.match,
        "Best response to our leader": gap.leader.match,
    }
    for name, opponent in game.opponents().items():
        arena, ours = opponent.arena or game, other(opponent.role)
        scripted = ScriptedPlayer(arena, opponent.role, opponent.act)
        matches[f"Our {ours} against {name}"] = meet(
            arena, players[ours], scripted, evaluation_draws(arena, MAP_STARTS, 0)
        )
    enumerable = game.has_model and action_counts(game) is not None
    return {
        "gap": gap.summary(),
        "self_play": self_play.summary(),
        "bellman": bellman_check(game, players, leader_strategy=True) if enumerable else {},
        "tournament": tournament(entrants, TOURNAMENT_GAMES, 0),
        "replays": [replay for name, match in matches.items() for replay in _replays(name, match)],
        "maps": [found for name, match in matches.items() if (found := _start_map(name, match))],
    }


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(part) for key, part in value.items()}
    if isinstance(value, str):
        return value
    return [_rounded(part) for part in value] if isinstance(value, list | tuple) else round(float(value), 3)


@torch.no_grad()
def _replays(name: str, match: Match) -> list[dict[str, Any]]:
    """The first few games, whatever their outcome."""
    game = match.game
    if not game.has_model or game.draw(match.draws.start[0].tolist()) is None:
        return []
    replays = []
    for index in range(min(GAMES_PER_MATCH, len(match.draws))):
        states, outcome = match.states(index), outcome_names(game)[int(match.outcomes[index])]
        frames = [_rounded(game.draw(state)) for state in states[:: -(-len(states) // MAX_FRAMES)].tolist()]
        replays.append({"name": f"{name}, game {index + 1}: {outcome}", "frames": frames})
    return replays


def _start_map(name: str, match: Match) -> dict[str, Any] | None:
    positions = match.game.start_position(match.draws.start)
    if positions is None or len(positions.unique(dim=0)) < 2:
        return None
    names = outcome_names(match.game)
    return {
        "name": name,
        "points": _rounded(positions.tolist()),
        "outcomes": [names[code] for code in match.outcomes],
    }
