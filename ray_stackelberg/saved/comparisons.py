"""Saved runs against opponents: `evaluate` and `tournament`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..catalog.check import screen, screen_play
from ..catalog.code import fingerprint
from ..config.sections import DEFAULT_TOLERANCE
from ..errors import InputError, nearest
from ..evaluation.bellman import bellman_check, has_bellman_error
from ..evaluation.calibration import safe_set_of
from ..evaluation.judging import judge
from ..evaluation.matches import evaluation_draws, meet, play_match
from ..evaluation.replies import Effort
from ..game import ROLES, Role, other
from ..policies.players import Player, ScriptedPlayer, kept_feasible, scripted_names, scripted_player
from ..problem import Problem
from ..rollouts.rewards import contested
from ..runs.folder import ASSETS, Run, holds_run
from ..runs.storage import MemoryFolder
from ..training.memory import refuse_many_games
from ..training.players import PlayerPair
from .assets import problem_from
from .players import guest_player, has_stale_safe_set, open_pair, was_edited
from .transfer import VisitingPair

REPLAY_NOTE = (
    "This replays the run's own players against a fixed opponent, and is no worst case for either side. "
    "`ray-stackelberg attack` finds the worst case of any player."
)
#: Players by name and role; each name has one for each seed.
Entrants = dict[Role, dict[str, list[Player]]]


def judgement_of(run: Run, pair: PlayerPair | None = None) -> dict[str, Any]:
    """The run's one gap and its pictures: as saved if the game still plays as it did, or else found now."""
    pair, saved = pair or open_pair(run.folder), run.best().judgement()
    if saved and "signature" in saved and not was_edited(run.best(), pair.problem):
        return saved
    return judge(pair, tolerance=_tolerance_of(run)) | {
        "is_of_edited_game": has_stale_safe_set(run.best(), pair.problem)
    }


def _tolerance_of(run: Run) -> float:
    return run.best().config.evaluation.tolerance


def evaluate_run(
    run: Run, against: str, games: int | None, seed: int, effort: Effort, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """`overrides` may change the game's parameters, and the tolerance."""
    if against == "best-response" and (games, seed, effort) == (None, 0, Effort()) and not overrides:
        return {"against": against, **judgement_of(run)["gap"]}
    for key, value in overrides.items():
        if not key.startswith("game.params.") and key != "evaluation.tolerance":
            raise InputError(
                f"{key} = {value!r} cannot change for a run that is trained. Give game.params.KEY or "
                "evaluation.tolerance, or train anew."
            )
    pair, trial = open_pair(run.folder), run.best()
    config = trial.config.changed(overrides)
    if config.game != trial.config.game:
        assets = MemoryFolder((trial.folder / ASSETS).tree())
        screen(arena := problem_from(config.game.name, config.game.params, assets), config.game.name)
        screen_play(arena, config.game.name)
        pair = VisitingPair.of(pair, arena)
    return evaluate(pair, against, games, seed, effort, config.evaluation.tolerance)


def evaluate(
    pair: PlayerPair, against: str, games: int | None, seed: int, effort: Effort, tolerance: float = DEFAULT_TOLERANCE
) -> dict[str, Any]:
    """The top level is our follower's match, or our leader's where the opponent can only follow.

    Against an opponent that has both roles, `as_leader` is our leader's match. Rates are the follower's.
    """
    safe_set_of(pair)
    problem, players, result = pair.problem, pair.players(), {"against": against}
    refuse_many_games(problem, games or 1, "games")
    if against == "best-response":
        return {**result, **judge(pair, games, seed, effort, tolerance)["gap"]}
    if against == "bellman":
        if not has_bellman_error(problem):
            raise InputError("The Bellman error needs a Game whose actions are all discrete, or all differentiable.")
        return {
            **result,
            "games": games or 32,
            **bellman_check(problem, players, seed, games or 32, leader_strategy=True),
        }

    arena, opponents = _opponents(pair, against)
    arena = contested(arena)
    draws = evaluation_draws(arena, games or (1000 if problem.simulated_rounds < 50 else 100), seed)
    opponents = [
        each if against == "self" or pair.settings.feasibility == "never" else kept_feasible(each) for each in opponents
    ]
    first, *rest = (meet(arena, players[other(each.role)], each, draws).summary() for each in opponents)
    role = "both" if against == "self" else other(opponents[0].role)
    return {**result, "role": role, "note": REPLAY_NOTE, **first, **({"as_leader": rest[0]} if rest else {})}


def _opponents(pair: PlayerPair, name: str) -> tuple[Problem, list[Player]]:
    problem = pair.problem
    if name == "self":
        return problem, [pair.player("leader")]
    if name == "random":
        return problem, [scripted_player(problem, role, name) for role in ROLES]
    if (scripted := problem.opponents().get(name)) is not None:
        arena = problem.arena_of(scripted)
        return arena, [ScriptedPlayer(arena, scripted.role, scripted.act)]
    if not holds_run(name):
        choices = ["self", "random", "best-response", "bellman", *problem.opponents()]
        raise InputError(f"--against {name}: this is no opponent and no run folder. {nearest(name, choices)}")
    rival = open_pair(name)
    return problem, [guest_player(rival, role, problem, name) for role in ROLES]


def entrants_from(locations: Sequence[str]) -> dict[str, list[PlayerPair]]:
    """A sweep enters its best setting's seeds. Runs that differ in seed alone enter together."""
    groups: dict[str, tuple[str, list[PlayerPair]]] = {}
    for location in dict.fromkeys(locations):
        run = Run(location)
        best = run.best()
        members = [best]
        if run.is_sweep:
            summary = run.summary()
            chosen = [each for each in summary["trials"] if each["setting"] == summary["best"]["setting"]]
            members = [Run(run.folder / each["path"]) for each in chosen if each["score"] is not None]
        code = sorted((best.folder / ASSETS).tree().items())
        recipe = fingerprint(json.dumps(best.config.model_dump(include={"game", "algorithm"}), sort_keys=True), code)
        groups.setdefault(recipe, (location, []))[1].extend(open_pair(member.folder) for member in members)
    return dict(groups.values())


def interval(values: Sequence[float]) -> list[float] | None:
    """The 95% percentile bootstrap interval of the mean; None for a single value."""
    if len(values) < 2 or np.ptp(values) == 0:
        return None if len(values) < 2 else [values[0], values[0]]
    from scipy.stats import bootstrap

    found = bootstrap((values,), np.mean, method="percentile", n_resamples=2000, rng=0).confidence_interval
    return [float(found.low), float(found.high)]


def over_seeds(summaries: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Each number's mean over the seeds that have it, and under `intervals` its bootstrap interval."""
    series = {key: [each[key] for each in summaries if type(each[key]) in (int, float)] for key in summaries[0]}
    means = {key: float(np.mean(values)) if values else None for key, values in series.items() if key != "games"}
    return {**means, "seeds": len(summaries), "intervals": {key: interval(series[key]) for key in means}}


def tournament(runs: dict[str, list[PlayerPair]], games: int, seed: int) -> dict[str, Any]:
    """Every follower against every leader, on the same starts, in the first run's game. Seeds meet in order."""
    arena = contested(next(iter(runs.values()))[0].problem)
    refuse_many_games(arena, games, "games")
    players: Entrants = {
        role: {name: [guest_player(pair, role, arena, name) for pair in pairs] for name, pairs in runs.items()}
        | {name: [kept_feasible(scripted_player(arena, role, name))] for name in scripted_names(arena, role)}
        for role in ROLES
    }
    draws, matches = evaluation_draws(arena, games, seed), []
    for follower_name, followers in players["follower"].items():
        for leader_name, leaders in players["leader"].items():
            summaries = [
                play_match(arena, leaders[index % len(leaders)], followers[index % len(followers)], draws).summary()
                for index in range(max(len(leaders), len(followers)))
            ]
            matches.append({"follower": follower_name, "leader": leader_name, **over_seeds(summaries)})
    wins = [f"{name}_rate" for name, worth in arena.outcomes.items() if worth > 0]
    return {
        "games": games,
        "headline": wins[0] if wins else "return",
        "leaders": list(players["leader"]),
        "followers": list(players["follower"]),
        "matches": matches,
    }
