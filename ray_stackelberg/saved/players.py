"""From a run folder to its pair of players."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..catalog.games import problem_of
from ..config.sections import Config
from ..config.settings import Spec
from ..convex.plan import COEFFICIENTS
from ..errors import InputError, nearest
from ..estimators.margin_learning import CALIBRATION
from ..evaluation.calibration import safe_set_of
from ..evaluation.plans import PlanPair
from ..evaluation.solving import SOLVED, SolvedPair
from ..game import ROLES, Role
from ..policies.players import Player, scripted_names, scripted_player
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.examples import is_same_play, play_signature
from ..runs.files import Folder
from ..runs.folder import ASSETS, JUDGEMENT, Location, Run, read_json
from ..runs.storage import MemoryFolder
from ..training.players import PlayerPair, blank_vectors, frozen_source
from ..training.restarts import deployed
from .assets import carried_run, load_own_rules, modules_from, problem_from, sound_checkpoint
from .baselines import baseline_of

CPU = torch.device("cpu")


def open_pair(location: Location, iterate: str | None = None, device: torch.device = CPU) -> PlayerPair:
    run = Run(location).best()
    config = run.config.changed({} if iterate is None else {"algorithm.iterate": iterate})
    assets, settings = MemoryFolder((run.folder / ASSETS).tree()), Spec.of(config.algorithm)
    problem = problem_from(config.game.name, config.game.params, assets)
    if set(ignored := run.manifest.get("ignored_members", ())) & set(problem.per_round_methods):
        problem = problem_of(problem.game, ignored=ignored)
    tensors = sound_checkpoint(run).tensors
    calibrations = [each for name, each in tensors.items() if name.endswith(CALIBRATION)]
    if not calibrations and problem.has_margin:  # Before format 4, `safety_margin` was a name like any other.
        problem = problem.shielded(None)
    if calibrations and has_stale_safe_set(run, problem):
        for each in calibrations:
            each.zero_()
    if COEFFICIENTS in tensors:
        return PlanPair(problem, settings, {}, {}, tensors)
    if settings.gradient == SOLVED:
        return SolvedPair(problem, settings, {}, {}, tensors)
    pair = pair_from(problem, config, assets, tensors, device)
    if pair is None:
        raise InputError(f"The game's observations or actions changed since {run.folder} was trained. Restore them.")
    return pair


def was_edited(run: Run, problem: Problem) -> bool:
    """Since the run was judged: whether its game's files differ, or the game plays otherwise for any other cause."""
    saved = read_json(run.folder, JUDGEMENT) or {}
    if "signature" not in saved:
        return False
    return saved["game_sha256"] != run.game_digest() or not is_same_play(saved["signature"], play_signature(problem))


def has_stale_safe_set(run: Run, problem: Problem) -> bool:
    """The checkpoint's calibration is of the game as it was trained, even once a report has judged an edited one."""
    return (read_json(run.folder, JUDGEMENT) or {}).get("is_of_edited_game") or was_edited(run, problem)


def pair_from(
    problem: Problem, config: Config, assets: Folder, tensors: Mapping[str, Tensor], device: torch.device = CPU
) -> PlayerPair | None:
    """The players that a checkpoint's `tensors` deploy. None if they do not fit the game."""
    load_own_rules(config.algorithm, assets)
    settings, weights = deployed(Spec.of(config.algorithm), tensors)
    vectors = blank_vectors(problem, settings, config.seed, modules_from(settings, assets))
    for name, network in vectors.items():
        if network.weights.shape != weights[name].shape:
            return None
        network.weights.data.copy_(weights[name])
        network.to(device)
    frozen = frozen_players(problem, settings, assets, device)
    return PlayerPair(problem, settings, vectors, frozen, baseline=baseline_of(config.algorithm, assets))


def frozen_players(problem: Problem, settings: Spec, assets: Folder, device: torch.device = CPU) -> dict[Role, Player]:
    players = {}
    for role in ROLES:
        source = frozen_source(settings, role)
        if source in scripted_names(problem, role):
            players[role] = scripted_player(problem, role, source)
        elif source is not None:
            if (saved := carried_run(assets, source)) is None:
                raise InputError(
                    f"algorithm.frozen_{role} = {source!r} is neither a run folder nor a scripted {role}. "
                    + nearest(source, scripted_names(problem, role))
                )
            players[role] = guest_player(open_pair(saved, device=device), role, problem, source)
    return players


def guest_player(pair: PlayerPair, role: Role, arena: Problem, name: str, same_bounds: bool = True) -> Player:
    """A saved player for another run's arena. It keeps the observations and mask of its own game."""

    def shape(problem: Problem) -> tuple[object, ...]:
        """A leader never sees the follower's actions."""
        actions = [problem.actions(each) for each in ROLES[: 1 if role == "leader" else 2]]
        sizes = [(each.choices, each.dimensions) for each in actions]
        return problem.name, *(actions if same_bounds else sizes), problem.start(1, generator_for(0)).shape[1]

    if shape(pair.problem)[1:] != shape(arena)[1:] or pair.problem.has_model != arena.has_model:
        raise InputError(
            f"{name} was trained on {shape(pair.problem)}, not on {shape(arena)}. Name a run of the same game."
        )
    if arena.has_model:
        safe_set_of(pair)
        return pair.player(role)
    # A wrapped environment's states are tickets that only the arena's own copy can read.
    return replace(pair, frozen={}).in_game(arena).player(role)
