"""The numbers behind the report's pictures of one pair of players. All are JSON."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..game import ROLES, Role
from ..policies.players import Player
from ..problem import Problem
from ..projection import Projection
from ..rollouts.measuring import measured_spaces
from ..rows import repeated
from .gap import Gap
from .matches import Match, outcome_names

GAMES_PER_MATCH, MAX_FRAMES, MAX_SERIES = 3, 200, 8
#: Points along each axis of a picture of a game with one or two state dimensions.
POINTS = {1: 120, 2: 36}


def rounded(value: Any) -> Any:
    if isinstance(value, Tensor):
        return rounded(value.tolist())
    if isinstance(value, dict):
        return {key: rounded(part) for key, part in value.items()}
    if isinstance(value, str):
        return value
    return [rounded(part) for part in value] if isinstance(value, list | tuple) else float(f"{value:.5g}")


@torch.no_grad()
def pictures(gap: Gap, players: Mapping[Role, Player], critic: Any) -> dict[str, Any]:
    matches = {"Best response to our follower": gap.follower.match, "Best response to our leader": gap.leader.match}
    return {
        "replays": [replay for name, match in matches.items() for replay in replays(name, match)],
        "maps": [found for name, match in matches.items() if (found := start_map(name, match))],
        "trajectories": [_trajectories(name, match) for name, match in matches.items()],
        "fields": _fields(gap, players, critic),
    }


@torch.no_grad()
def replays(name: str, match: Match) -> list[dict[str, Any]]:
    """The first few games in the game's own drawing, whatever their outcome."""
    problem = match.problem
    if not problem.has_model or problem.draw(match.draws.start[0].tolist()) is None:
        return []
    found = []
    for index in range(min(GAMES_PER_MATCH, len(match.draws))):
        states, outcome = match.states(index), outcome_names(problem)[int(match.outcomes[index])]
        *played, last = states.tolist()
        frames = [rounded(problem.draw(state)) for state in played[:: -(-len(states) // MAX_FRAMES)]]
        with suppress(LookupError):  # A picture shows how the game ended, unless it needs a round that does not exist.
            frames.append(rounded(problem.draw(last)))
        found.append({"name": f"{name}, game {index + 1}: {outcome}", "frames": frames})
    return found


def start_map(name: str, match: Match) -> dict[str, Any] | None:
    positions = match.problem.start_position(match.draws.start)
    if positions is None or len(positions.unique(dim=0)) < 2:
        return None
    names = outcome_names(match.problem)
    return {"name": name, "points": rounded(positions), "outcomes": [names[code] for code in match.outcomes]}


def _entries(name: str, values: Tensor) -> dict[str, Tensor]:
    columns = values.float().reshape(len(values), -1).t()[:MAX_SERIES]
    return {name if len(columns) == 1 else f"{name} {at}": column for at, column in enumerate(columns)}


def _trajectories(name: str, match: Match) -> dict[str, Any]:
    """For each quantity, its values round by round in the first few games."""
    rows = match.rollout
    series = {
        **(_entries("state", rows.state) if match.problem.has_model else {}),
        **_entries("leader's action", rows.leader.action),
        **_entries("follower's action", rows.follower.action),
        "reward": rows.reward,
    }
    games = [rows.game == index for index in range(min(2 * GAMES_PER_MATCH, len(match.draws)))]
    return {
        "name": name,
        "series": {key: [rounded(each[problem][:MAX_FRAMES]) for problem in games] for key, each in series.items()},
    }


def _fields(gap: Gap, players: Mapping[Role, Player], critic: Any) -> dict[str, Any] | None:
    """In the first round, over the states that the matches visit: both policies, the follower's feasible band,
    the value, and what each player loses against the best reply from there.
    """
    # A state of the last rounds may hold the time itself, and a search from it would then go past the end.
    problem, rollouts = gap.problem, [case.match.rollout for case in (gap.leader, gap.follower)]
    rounds = max(1, problem.horizon - max(player.depth for player in players.values()))
    seen = torch.cat([rows.state[rows.round < rounds] for rows in rollouts])
    seen = seen[seen.isfinite().all(dim=1)]
    if not problem.has_model or seen.shape[1] not in POINTS or gap.method == "exact" or not len(seen):
        return None
    axes = [torch.linspace(column.min(), column.max(), POINTS[seen.shape[1]]).unique() for column in seen.t()]
    state = torch.cartesian_prod(*axes[::-1]).view(-1, len(axes)).flip(1)
    noises = {role: players[role].space.noise((len(state),), torch.Generator().manual_seed(0)) for role in ROLES}
    first = players["leader"].move(state, None, noises["leader"], 0).action
    second = players["follower"].move(state, first, noises["follower"], 0).action
    follower = _entries("follower's action", second) | _feasible_band(problem, state, first, second)
    panels = {"Leader's policy": _entries("leader's action", first), "Follower's policy": follower}
    start = torch.zeros(len(state), dtype=torch.long)
    values = {"value": gap.function, "critic's estimate": critic}
    panels["Value"] = {name: each(state, start) for name, each in values.items() if each is not None}
    if gap.function is not None and gap.leader.conceded is not None and gap.follower.conceded is not None:
        value = gap.function(state, start)
        losses = gap.leader.conceded(state, start) - value, value - gap.follower.conceded(state, start)
        panels["Where the loss arises"] = {
            f"{role}'s loss": loss.clamp(min=0) for role, loss in zip(ROLES, losses, strict=True)
        }
    return rounded({"axes": axes, "panels": {name: panel for name, panel in panels.items() if panel}})


def _feasible_band(problem: Problem, state: Tensor, first: Tensor, second: Tensor) -> dict[str, Tensor]:
    """The least and the greatest feasible value of each entry of the follower's action."""
    if not problem.needs_projection:
        return {}
    space = measured_spaces(problem)["follower"]
    tried = space.spanning(25)
    moved, feasible = Projection(problem, space)(
        repeated(state, len(tried)), repeated(first, len(tried)), tried.repeat(len(state), 1)
    )
    moved = moved.where(feasible[:, None], repeated(second, len(tried))).unflatten(0, (len(state), -1))
    return _entries("least feasible", moved.amin(dim=1)) | _entries("greatest feasible", moved.amax(dim=1))
