"""The nodes that a cluster's autoscaler may start."""

import os
from pathlib import Path

import psutil
import ray
from ruamel.yaml import YAML

from ..rllib.internals import declared_node_groups
from .placement import Bundle

MOST_NODES = 1000
#: Stands for a node whose size is found out only when it starts.
UNKNOWN: Bundle = {"CPU": 1000, "GPU": 1000}


def startable_nodes() -> list[Bundle]:
    """Empty where the cluster cannot grow, or where the driver is not on its head and so cannot tell."""
    groups = declared_node_groups() or _launcher_groups() or _kuberay_groups()
    return [
        dict(resources)
        for resources, most in groups
        for _ in range(min(most if most >= 0 else MOST_NODES, MOST_NODES))
        if resources
    ]


def _launcher_groups() -> list[tuple[Bundle, int]]:
    """From the config that the head's monitor was started with."""
    port = ray.get_runtime_context().gcs_address.rpartition(":")[2]
    for process in psutil.process_iter(["cmdline"]):
        options = dict(each.partition("=")[::2] for each in process.info["cmdline"] or ())
        if "--autoscaling-config" not in options or not options.get("--gcs-address", "").endswith(f":{port}"):
            continue
        try:
            config = YAML(typ="safe", pure=True).load(Path(options["--autoscaling-config"]).expanduser())
        except OSError:
            return [(UNKNOWN, -1)]
        most = config.get("max_workers", MOST_NODES)
        kinds = config.get("available_node_types", {}).values()
        return [(kind.get("resources") or UNKNOWN, min(kind.get("max_workers", most), most)) for kind in kinds]
    return []


def _kuberay_groups() -> list[tuple[Bundle, int]]:
    """KubeRay turns the head's own monitor off when it runs an autoscaler beside it, whose config is not here."""
    return [(UNKNOWN, -1)] if "--no-monitor" in os.environ.get("KUBERAY_GEN_RAY_START_CMD", "") else []
