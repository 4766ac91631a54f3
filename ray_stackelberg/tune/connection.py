"""Joining a cluster, or starting a private one."""

import logging
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import ray
import torch

from ..config.sections import Resources
from ..errors import InputError
from ..rllib.internals import dashboard_address, local_cpus
from ..rllib.local import folder_for_sockets, start_local_ray
from .autoscaling import startable_nodes
from .placement import Bundle, bundles, fits, refuse_impossible

# How long nodes that are still joining get, before a request counts as impossible.
JOIN_SECONDS = 3


class Cluster(NamedTuple):
    """`nodes` are those alive, or with an autoscaler all that it may start."""

    dashboard: str | None
    metrics: str
    nodes: list[Bundle]


def named_address(address: str | None) -> str | None:
    """None stands for a private local Ray: a bare `ray.init()` could join a dead cluster's address."""
    address = address or os.environ.get("RAY_ADDRESS")
    return None if address in (None, "", "local") else address


@contextmanager
def connection(address: str | None, requests: list[Resources], name: str) -> Iterator[Callable[[], Cluster]]:
    """Refuses a cluster that cannot hold each request, and gives a function that makes it ready.

    A local Ray starts only when that is called. One that the caller already joined is used and left open.
    """
    address, ours = named_address(address), not ray.is_initialized()
    options = {"namespace": name, "log_to_driver": False, "logging_level": logging.CRITICAL}

    def ready() -> Cluster:
        if not ray.is_initialized():
            start_local_ray(include_dashboard=requests[0].dashboard, **options)
        here = next(node for node in ray.nodes() if node["NodeID"] == ray.get_runtime_context().get_node_id())
        metrics = f"http://{here['NodeManagerAddress']}:{here['MetricsExportPort']}/metrics"
        dashboard = dashboard_address()
        return Cluster(f"http://{dashboard}" if dashboard else None, metrics, _nodes())

    try:
        if ours and address is not None:
            _join(address, options)
        elif ours:
            folder_for_sockets()
        nodes: list[Bundle] = [{"CPU": local_cpus(), "GPU": torch.cuda.device_count()}]
        deadline = time.monotonic() + JOIN_SECONDS
        while ray.is_initialized():
            nodes = _nodes()
            if all(fits(bundles(each), nodes) for each in requests) or time.monotonic() > deadline:
                break
            time.sleep(0.5)
        for request in requests:
            refuse_impossible(request, nodes)
        yield ready
    finally:
        if ours:
            ray.shutdown()


def _join(address: str, options: dict[str, object]) -> None:
    advice = "Give the head's HOST:PORT, as `ray start --head` printed it, or 'auto' on one of its nodes."
    if "://" in address:
        raise InputError(
            f"--address {address}: the driver must run on a node. Use `ray job submit` from outside. {advice}"
        )
    try:
        if address != "auto":  # Ray itself would retry a dead address for minutes.
            host, _, port = address.rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
        ray.init(address=address, **options)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"--address {address}: no cluster answers ({error}). {advice}") from None
    except RuntimeError as error:
        if "Version mismatch" not in str(error):
            raise
        raise InputError(
            f"{error}\nEvery node and the driver need the same Ray, and the same Python down to its patch version."
        ) from None


def _alive() -> list[Bundle]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _nodes() -> list[Bundle]:
    """Workers that are up count twice, which at worst queues a few trials too many."""
    return _alive() + startable_nodes()
