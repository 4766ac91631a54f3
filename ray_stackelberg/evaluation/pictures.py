"""The numbers behind the report's pictures of one pair of players. All are JSON."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from ..backup.q import Value
from ..feasibility.feasible_set import FeasibleSet
from ..game import ROLES, Role
from ..policies.players import IdlePlayer, Player, kept_feasible
from ..problem import Problem
from ..rollouts.measuring import measured_spaces, random_play
from ..rows import repeated, rounds_of
from .gap import Gap
from .matches import Match, outcome_names, play_match
from .prices import value_gradient
from .safe_set import SafeSet
from .scenario import action_names, named, named_columns, state_names

GAMES_PER_MATCH, MAX_FRAMES, MAX_SERIES = 3, 200, 8
#: The points along the one axis of a game with one state. With more, all slices together have about the second.
LINE_POINTS, SLICE_POINTS = 120, 7000
MOST_POINTS_ACROSS = 64
#: Each pair of the first so many states gets a slice.
SLICED_STATES = 5
#: A player whose move takes more evaluations than this gets coarser slices.
CHEAP_MOVE = 300
#: The games that show a slice's range.
RANGE_GAMES = 256


def rounded(value: Any) -> Any:
    if isinstance(value, Tensor):
        return rounded(value.tolist())
    if isinstance(value, dict):
        return {key: rounded(part) for key, part in value.items()}
    if isinstance(value, str):
        return value
    return [rounded(part) for part in value] if isinstance(value, list | tuple) else float(f"{value:.5g}")


@torch.no_grad()
def pictures(
    gap: Gap, problem: Problem, players: Mapping[Role, Player], critic: Value | None, safe_set: SafeSet | None
) -> dict[str, Any]:
    """`problem` is the whole game, of which the gap may measure a part."""
    matches = {"Best response to our leader": gap.leader.match, "Best response to our follower": gap.follower.match}
    values = {"value": gap.function, "critic's estimate": critic} if gap.problem.objective.is_sum else {}
    slicer = Slicer.of(problem, list(matches.values()), players, values, safe_set)
    calm = _undisturbed(gap, players["leader"])
    return {
        "replays": [replay for name, match in matches.items() for replay in replays(name, match)],
        "maps": [found for name, match in matches.items() if (found := start_map(name, match))],
        "trajectories": [_trajectories(name, match, problem) for name, match in (matches | calm).items()],
        "prices": _prices(gap.leader.match, critic) if gap.problem.objective.is_sum else None,
        "slices": [] if slicer is None or gap.method == "exact" else slicer.usual_slices(gap),
    }


def _prices(match: Match, critic: Value | None) -> dict[str, Any] | None:
    """For each entry of the state, its shadow price in each round of the first game against the worst reply."""
    problem, rows = match.problem, match.rollout
    if critic is None or not problem.has_model or not problem.is_continuous:
        return None
    state, round = (column[rows.game == 0][:MAX_FRAMES] for column in (rows.state, rows.round))
    slopes = value_gradient(critic, state, round)
    return None if slopes is None else rounded(_first(named(state_names(problem, state.shape[1]), slopes)))


def _undisturbed(gap: Gap, leader: Player) -> dict[str, Match]:
    """From the same starts, with no noise and the follower's action nearest to 0."""
    problem, draws = gap.problem, gap.leader.match.draws.select(slice(2 * GAMES_PER_MATCH))
    if problem.is_masked("follower") or not problem.has_model:
        return {}
    quiet = replace(draws, transition=torch.zeros_like(draws.transition))
    return {"With no disturbance": play_match(problem, leader, kept_feasible(IdlePlayer(problem, "follower")), quiet)}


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


def _first(columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: values.float() for name, values in list(columns.items())[:MAX_SERIES]}


def _trajectories(name: str, match: Match, problem: Problem) -> dict[str, Any]:
    """For each quantity, its values round by round in the first few games."""
    groups = named_columns(match, problem)
    series = {key: each for group in ("state", *ROLES, "reward") for key, each in _first(groups[group]).items()}
    games = [match.rollout.game == index for index in range(min(2 * GAMES_PER_MATCH, len(match.draws)))]
    return {
        "name": name,
        "names": list(series),
        "states": list(_first(groups["state"])),
        "series": {key: [rounded(each[rows][:MAX_FRAMES]) for rows in games] for key, each in series.items()},
    }


@dataclass(frozen=True)
class Slicer:
    """Pictures over one or two states, in one `round`. They span the states `seen`. The rest are at their medians."""

    problem: Problem
    seen: Tensor
    players: Mapping[Role, Player]
    values: Mapping[str, Value | None]
    safe_set: SafeSet | None
    round: int = 0

    @staticmethod
    def of(
        problem: Problem,
        matches: Sequence[Match],
        players: Mapping[Role, Player],
        values: Mapping[str, Value | None],
        safe_set: SafeSet | None,
    ) -> "Slicer | None":
        if not problem.has_model or problem.sensors is not None:
            return None
        # A state of the last rounds may hold the time itself, and a search from it would then go past the end.
        rounds = max(1, problem.horizon - max(player.depth for player in players.values()))
        played, round = [each.rollout for each in matches], 0
        seen = torch.cat([each.state[each.round < rounds] for each in played])
        starts = problem.start(RANGE_GAMES, torch.Generator().manual_seed(0))
        if len(_varying(starts)) < min(2, starts.shape[1]) and not problem.is_endless:
            # The first round has too few states to draw, so a later one is shown, as far as any play gets by then.
            played.append(random_play(problem, measured_spaces(problem), RANGE_GAMES))
            round = min(rounds, 1 + int(played[-1].round.max())) // 2
            seen = torch.cat([each.state[each.round == round] for each in played])
        elif safe_set is not None and len(_varying(starts)):
            seen = starts  # The safe set's edge matters, and not how far lost games run away.
        seen = seen[seen.isfinite().all(dim=1)]
        return Slicer(problem, seen, players, values, safe_set, round) if len(seen) else None

    @property
    def names(self) -> list[str]:
        return state_names(self.problem, self.seen.shape[1])

    def usual_slices(self, gap: Gap) -> list[dict[str, Any]]:
        varying = _varying(self.seen)[:SLICED_STATES]
        pairs: list[Sequence[int]] = [*combinations(varying, 2)] or [varying or [0]]
        cost = max(1, max(player.leaves for player in self.players.values()) // CHEAP_MOVE)
        points = min(MOST_POINTS_ACROSS, max(8, int((SLICE_POINTS / (len(pairs) * cost)) ** 0.5)))
        return [self.over(pair, LINE_POINTS if len(pair) == 1 else points, gap) for pair in pairs]

    @torch.no_grad()
    def over(self, entries: Sequence[int], points: int = MOST_POINTS_ACROSS, gap: Gap | None = None) -> dict[str, Any]:
        """Both policies, the value, the safe set, and with a `gap` what each player loses from there."""
        problem, players, names, middle = self.problem, self.players, self.names, self.seen.median(dim=0).values
        axes = [_axis(self.seen[:, entry], points) for entry in entries]
        state = middle.repeat(math.prod(map(len, axes)), 1)
        state[:, list(entries)] = torch.cartesian_prod(*axes[::-1]).view(-1, len(axes)).flip(1)
        start = rounds_of(self.round, state)

        panels: dict[str, dict[str, Tensor]] = {}
        if self.safe_set is not None:
            panels["Reach-avoid set" if problem.has_target else "Safe set"] = {
                "guaranteed margin": self.safe_set.margin(state, self.round)
            }
        panels["Value"] = {name: each(state, start) for name, each in self.values.items() if each is not None}
        noises = {role: players[role].space.noise((len(state),), torch.Generator().manual_seed(0)) for role in ROLES}
        first = players["leader"].move(state, None, noises["leader"], self.round).action
        second = players["follower"].move(state, first, noises["follower"], self.round).action
        panels["Leader's policy"] = _first(named(action_names(problem, "leader", first), first))
        panels["Follower's policy"] = _first(named(action_names(problem, "follower", second), second))
        panels["Follower's policy"] |= _feasible_band(problem, state, start, first, second) if len(entries) == 1 else {}
        if gap and gap.function is not None and gap.leader.conceded is not None and gap.follower.conceded is not None:
            value = gap.function(state, start)
            losses = gap.leader.conceded(state, start) - value, value - gap.follower.conceded(state, start)
            panels["Where the loss arises"] = {
                f"{role}'s loss": loss.clamp(min=0) for role, loss in zip(ROLES, losses, strict=True)
            }
        held: dict[str, Any] = {name: middle[at] for at, name in enumerate(names) if at not in entries}
        held |= {} if problem.is_endless else {"round": self.round}
        shown = {name: panel for name, panel in panels.items() if panel}
        return rounded(
            {"names": [names[at] for at in entries], "axes": axes, "held": held, "titles": list(shown), "panels": shown}
        )


def _varying(states: Tensor) -> list[int]:
    """The entries in which these states differ."""
    return (states.amax(dim=0) > states.amin(dim=0)).nonzero().flatten().tolist()


def _axis(values: Tensor, points: int) -> Tensor:
    """An entry that is always a whole number stays one, since it may index a table."""
    axis = torch.linspace(values.min(), values.max(), points)
    return (axis.round() if torch.equal(values, values.round()) else axis).unique()


def _feasible_band(problem: Problem, state: Tensor, round: Tensor, first: Tensor, second: Tensor) -> dict[str, Tensor]:
    """The least and the greatest feasible value of each entry of the follower's action."""
    if not problem.needs_projection:
        return {}
    space = measured_spaces(problem)["follower"]
    tried = space.spanning(25)
    moved, feasible = FeasibleSet(problem, space).project(state, round, first, tried.repeat(len(state), 1))
    moved = moved.where(feasible[:, None], repeated(second, len(tried))).unflatten(0, (len(state), -1))
    names = action_names(problem, "follower", second)
    ends = {"least": moved.amin(dim=1), "greatest": moved.amax(dim=1)}
    return {
        f"{end} feasible {name}": each
        for end, values in ends.items()
        for name, each in _first(named(names, values)).items()
    }
