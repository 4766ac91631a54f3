"""A sweep on Ray's real autoscaler, from a head with no CPUs, that loses a node. Run under scripts/isolated."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

BIN = Path(sys.executable).parent
CONFIG = {
    "cluster_name": "growing",
    "max_workers": 3,
    "provider": {
        # Named by its module, since the type `fake_multinode` reads a file that Ray's wheel lacks.
        "type": "external",
        "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
        "launch_multiple": True,
        "head_node_id": FAKE_HEAD_NODE_ID,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "worker": {
            "resources": {"CPU": 1, "object_store_memory": 80_000_000},
            "node_config": {},
            "min_workers": 0,
            "max_workers": 3,
        },
    },
    "head_node_type": "ray.head.default",
    "upscaling_speed": 1.0,
    "idle_timeout_minutes": 5,
    "auth": {},
    "docker": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    "file_mounts_sync_continuously": False,
    **{
        name: []
        for name in ("initialization_commands", "setup_commands", "head_setup_commands", "worker_setup_commands")
    },
    **{name: [] for name in ("head_start_ray_commands", "worker_start_ray_commands", "rsync_exclude", "rsync_filter")},
}


def title_of(process):
    try:
        return " ".join(process.cmdline())
    except psutil.Error:
        return ""


def main(work, version):
    assert os.environ.get("ISOLATED"), "run this under scripts/isolated"
    (work / "cluster.json").write_text(json.dumps(CONFIG))
    os.environ.update(
        RAY_FAKE_CLUSTER="1",
        AUTOSCALER_UPDATE_INTERVAL_S="1",
        RAY_enable_autoscaler_v2=str(version - 1),
        RAY_AUTH_MODE="disabled",
        RAY_CLOUD_INSTANCE_ID=FAKE_HEAD_NODE_ID,
        RAY_OVERRIDE_NODE_ID_FOR_TESTING=FAKE_HEAD_NODE_ID,
    )
    # So that the lost node is noticed within seconds.
    os.environ.update(
        RAY_health_check_period_ms="1000", RAY_health_check_failure_threshold="3", RAY_health_check_initial_delay_ms="0"
    )
    head = ["--head", "--num-cpus=0", "--include-dashboard=false", f"--autoscaling-config={work}/cluster.json"]
    subprocess.run([BIN / "ray", "start", *head], check=True, stdout=subprocess.DEVNULL)
    quick = [
        "sweep.seeds=[0, 1]",
        "algorithm.outer_iterations=1500",
        "checkpoint.every=100",
        "evaluation.score=reference",
    ]
    out = ["report.at_end=false", "--address", "auto", "--out", work / "sweep"]
    with subprocess.Popen([BIN / "ray-stackelberg", "sweep", "budget", *quick, *out]) as driver:
        while driver.poll() is None and not list(work.glob("sweep/trials/*/metrics.jsonl")):
            time.sleep(0.05)
        # The process table is this namespace's own.
        processes = list(psutil.process_iter(["name", "cmdline"]))
        print("nodes:", sum(each.info["name"] == "raylet" for each in processes), flush=True)
        first = next(work.glob("sweep/trials/*/metrics.jsonl")).parent.name
        while not (trial := [each for each in processes if title_of(each).startswith(f"ray::Trial sweep/{first} ")]):
            assert driver.poll() is None, "no process showed its trial"
        node = trial[0].parent()
        for process in (node, *node.children(recursive=True)):
            process.kill()
    sys.exit(driver.returncode)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]))
