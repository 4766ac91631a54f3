"""From `resources` to a trial's placement group, and whether a cluster can ever hold one."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..config.sections import Resources
from ..errors import InputError

Bundle = dict[str, float]
# What a trial's own process reserves while it only waits for its runners or learners.
COORDINATOR_CPUS = 0.1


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
