"""From `resources` to a trial's placement group, and whether a cluster can ever hold one."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..config.sections import Config, Resources
from ..config.settings import Spec
from ..errors import InputError
from ..estimators.registry import estimator_for
from ..game import ROLES
from ..policies.players import RandomPlayer
from ..problem import Problem
from ..rollouts.draws import draw
from ..rollouts.play import play

Bundle = dict[str, float]
# What a trial's own process reserves while it only waits for its runners or learners.
COORDINATOR_CPUS = 0.1
#: A runner repays the trip of its share if that takes so many seconds to play, or in a torch game has so many rows.
PAYING_SECONDS, PAYING_ROWS = 0.05, 20_000


class Shares(NamedTuple):
    """CPUs for the trial's own process, for each runner and for each learner."""

    trial: float
    runner: float
    learner: float


def cpu_shares(resources: Resources) -> Shares:
    """Sampling and learning take turns, so a trial needs as many cores as the larger of the two groups."""
    runners, learners = resources.env_runners, resources.learners
    if not runners and not learners:
        return Shares(resources.cpus_per_trial or 1, 0, 0)
    each = int(100 * (1 - COORDINATOR_CPUS) * max(runners, learners) / (runners + learners)) / 100
    return Shares(resources.cpus_per_trial or COORDINATOR_CPUS, resources.cpus_per_env_runner or each, each)


def bundles(resources: Resources) -> list[Bundle]:
    """In the order that RLlib indexes them: the trial, its runners, its learners."""
    cpus = cpu_shares(resources)
    parts = [
        (cpus.trial, 0 if resources.learners else resources.gpus_per_learner),
        *[(cpus.runner, resources.gpus_per_env_runner)] * resources.env_runners,
        *[(cpus.learner, resources.gpus_per_learner)] * resources.learners,
    ]
    return [{"CPU": cpu, **({"GPU": gpu} if gpu else {})} for cpu, gpu in parts]


def fits(wanted: list[Bundle], nodes: list[Bundle]) -> bool:
    free = [dict(node) for node in nodes]
    for bundle in sorted(wanted, key=lambda each: (each.get("GPU", 0), each["CPU"]), reverse=True):
        roomy = [node for node in free if all(node.get(kind, 0) >= amount - 1e-9 for kind, amount in bundle.items())]
        if not roomy:
            return False
        node = min(roomy, key=lambda each: each.get("GPU", 0))
        for kind, amount in bundle.items():
            node[kind] -= amount
    return True


def describe(parts: Iterable[Bundle]) -> str:
    counts = Counter(f"{part.get('CPU', 0):g} CPU + {part.get('GPU', 0):g} GPU" for part in parts)
    return ", ".join(f"{count} x ({kind})" for kind, count in counts.items())


def refuse_impossible(resources: Resources, nodes: list[Bundle]) -> None:
    if not resources.wait_for_nodes and not fits(bundles(resources), nodes):
        raise InputError(
            f"One trial asks for {describe(bundles(resources))}, with resources.env_runners = "
            f"{resources.env_runners}, learners = {resources.learners}, gpus_per_learner = "
            f"{resources.gpus_per_learner:g} and gpus_per_env_runner = {resources.gpus_per_env_runner:g}. "
            f"The nodes that exist or can start are {describe(nodes)}. Ask for less, or set "
            "resources.wait_for_nodes=true if more will join."
        )


def idle_runners_note(problem: Problem, config: Config) -> str | None:
    """If a runner's share of a batch would take less time to play than to send."""
    runners, spec = config.resources.env_runners, Spec.of(config.algorithm)
    if not runners or config.resources.gpus_per_env_runner:
        return None
    estimator, games = estimator_for(spec), spec.batch_size / runners
    if problem.has_model:
        pays = games * estimator.rows_per_game(problem) >= PAYING_ROWS
    else:
        started, players = time.process_time(), [RandomPlayer(problem, role) for role in ROLES]
        rows = play(problem, *players, draw(problem, 4, ("pace",)).rounds(slice(25)))  # type: ignore[call-arg, arg-type]
        seconds = (time.process_time() - started) / len(rows.game)
        pays = games * estimator.moves_per_game(problem, spec) / 2 * seconds >= PAYING_SECONDS
    if pays and runners > 1:
        return None
    why = (
        "one runner plays no faster than the trial itself"
        if pays
        else "each one's share of a batch is played in less time than it takes to send"
    )
    return (
        f"resources.env_runners = {runners} will not make this run faster, since {why}. "
        "Use 0, and give the cores to more seeds or settings."
    )
