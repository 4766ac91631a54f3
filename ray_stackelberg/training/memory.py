"""Refusing, before anything is allocated, what cannot fit in this machine's memory.

Each estimate is a low one, of the arrays that are held at once, so that nothing is refused that would have run.
"""

import resource
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import psutil
import torch

from ..config.settings import Spec
from ..errors import InputError
from ..estimators.networks import Widths
from ..estimators.registry import estimator_for
from ..game import ROLES
from ..problem import Problem
from ..rollouts.chance import seeded
from ..rollouts.measuring import ENVIRONMENT_GAMES, GAMES
from .players import network_sizes

MOST_STATE_ENTRIES, MOST_ACTION_ENTRIES, MOST_CHOICES = 10_000, 2_000, 20_000
FLOAT_BYTES = 4
#: Of a played round, besides its state and actions: the game's and the round's number, reward, outcome and `live`.
ROW_BYTES = 32
#: A rollout holds a dozen tensors for each round, whatever its batch, and each is a Python object.
ROUND_BYTES = 2500
#: Vectors as long as a network's weights: those, a gradient, the optimiser's two moments, and a checkpoint of each.
WEIGHT_COPIES = 8
#: However small the batch, a run's measure passes at least so many rows through a network at once.
JUDGED_ROWS = 8192
#: The rest is for Python, torch, Ray and temporary arrays.
USABLE_SHARE = 0.7
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_bytes() -> float:
    """By the least of the machine's, the container's and the process's limit."""
    limits = [psutil.virtual_memory().total]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return USABLE_SHARE * min(limit for limit in limits if limit > 0)


def _refuse_over(needed: float, key: str, value: object, fix: str) -> None:
    if needed > (usable := usable_bytes()):
        raise InputError(
            f"{key} = {value} needs at least {needed / 1e9:,.0f} GB of memory, and {usable / 1e9:,.1f} GB can be used "
            f"here. {fix}"
        )


def _game_bytes(problem: Problem, state_size: int = 1) -> float:
    """One game's noise, and its rounds twice over, since they are joined into one batch."""
    actions = sum(max(1, problem.actions(role).dimensions) for role in ROLES)
    noise, row = FLOAT_BYTES * (actions + problem.noise_size), ROW_BYTES + FLOAT_BYTES * (state_size + actions)
    return problem.horizon * (2 * noise + (2 * FLOAT_BYTES if problem.may_end_early else 2 * row))


def _refuse_wide(problem: Problem) -> None:
    """Work grows with the square of these sizes, in covariances, finite differences and tables of Q."""
    sizes = [
        (f"{role}_actions has", space.dimensions, MOST_ACTION_ENTRIES, "entries")
        if space.dimensions
        else (f"{role}_actions has", space.choices, MOST_CHOICES, "actions")
        for role, space in zip(ROLES, map(problem.actions, ROLES), strict=True)
    ]
    with suppress(Exception), seeded(problem.game, "size"):  # `check` says what else is wrong with it.
        if problem.has_model:
            state = problem.start(1, torch.Generator())
            sizes.append(("A state has", state.shape[1], MOST_STATE_ENTRIES, "entries"))
            for role, move in zip(ROLES, (None, problem.leader_actions.idle(state)), strict=True):
                if not problem.observes_state(role):
                    width = problem.observe(state, 0, move).shape[1]
                    sizes.append((f"observe_{role}() gives", width, MOST_STATE_ENTRIES, "entries"))
    for subject, size, limit, unit in sizes:
        if size > limit:
            raise InputError(
                f"{problem.name}: {subject} {size:,} {unit}, and the limit is {limit:,}. "
                "Aggregate them, or split the game into smaller ones."
            )


def refuse_large_game(problem: Problem) -> None:
    """Every run begins by measuring the game's units from a batch of whole games."""
    _refuse_wide(problem)
    games = GAMES if problem.has_model else ENVIRONMENT_GAMES
    needed = games * (_game_bytes(problem) + 4 * FLOAT_BYTES * problem.horizon) + ROUND_BYTES * problem.horizon
    _refuse_over(needed, "The game's horizon", f"{problem.horizon:,}", "Shorten it, as by game.params.horizon.")


def refuse_many_games(problem: Problem, games: int, key: str) -> None:
    _refuse_over(games * _game_bytes(problem, Widths.of(problem).state), key, f"{games:,}", "Play fewer.")


def refuse_large_training(problem: Problem, settings: Spec, workers: int = 1) -> None:
    """`workers` is the number of processes that share a batch."""
    sizes = {name: each for name, each in network_sizes(problem, settings).items() if len(each) > 1}
    weights = {name: sum((inputs + 1) * outputs for inputs, outputs in pairwise(each)) for name, each in sizes.items()}
    key = "critic_layers" if max(weights, key=weights.__getitem__).endswith("critic") else "policy_layers"
    layers = f"algorithm.{key}", getattr(settings, key), "Use narrower layers."
    held = sum(count * (2 if name.endswith("_average") else WEIGHT_COPIES) for name, count in weights.items())
    _refuse_over(FLOAT_BYTES * held, *layers)

    games, widest = settings.batch_size / workers, max(sum(each) for each in sizes.values())
    rows = max(JUDGED_ROWS, games * estimator_for(settings).rows_per_game(problem))
    needed = FLOAT_BYTES * held + rows * (ROW_BYTES + FLOAT_BYTES * widest)
    if widest > games:
        _refuse_over(needed, *layers)
    _refuse_over(needed, "algorithm.batch_size", f"{settings.batch_size:,}", "Lower it, or use narrower layers.")
