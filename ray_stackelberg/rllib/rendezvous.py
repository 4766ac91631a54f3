"""Starting remote learners, and joining them in one torch process group.

RLlib's own rendezvous listens on every interface, even in a local run, and takes NCCL for granted whenever a
GPU is reserved.
"""

import socket
import tempfile
from collections.abc import Callable
from typing import Any

import ray
import torch.distributed as distributed

from .internals import learner_index, without_rendezvous


def build_and_join(build: Callable[[], Any]) -> Any:
    """`build` makes RLlib's LearnerGroup."""
    group = without_rendezvous(build)
    if group.is_remote and len(group) > 1:
        count = len(group)
        nodes = {result.get() for result in group.foreach_learner(lambda _: ray.get_runtime_context().get_node_id())}
        (first,) = group.foreach_learner(lambda _: _meeting_place(len(nodes) == 1), remote_actor_ids=[0])
        place = first.get()
        for result in group.foreach_learner(lambda learner: _join(learner, place, count)):
            if not result.ok:
                raise result.get()
    return group


def _meeting_place(one_node: bool) -> str:
    if one_node:
        return f"file://{tempfile.mkdtemp(prefix='ray-stackelberg-')}/learners"
    with socket.create_server((ray.util.get_node_ip_address(), 0)) as probe:
        return "tcp://{}:{}".format(*probe.getsockname())


def backend_for(device: str, gpus: float) -> str:
    """NCCL allows one rank on a device, and learners with part of a GPU may share one."""
    return "nccl" if device == "cuda" and gpus >= 1 else "gloo"


def _join(learner: Any, place: str, count: int) -> None:
    backend = backend_for(learner.device.type, learner.config.num_gpus_per_learner)
    distributed.init_process_group(backend, place, world_size=count, rank=learner_index(learner))
