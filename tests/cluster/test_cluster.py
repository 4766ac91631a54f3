"""Whole processes: the launcher, an installed wheel, signals, and what a local run connects to."""

import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import jsonschema
import pytest
import ray
from ruamel.yaml import YAML
from support import ISOLATED, ROOT, require, saved_state, summary, wait_for

from ray_stackelberg.tune.monitoring import _GAUGES


@pytest.mark.parametrize("name", ["on_premises", "aws", "gcp"])
def test_launcher_configs_are_valid_and_closed(name):
    text = (ROOT / "cluster" / f"{name}.yaml").read_text()
    config = YAML(typ="safe").load(text)
    jsonschema.validate(config, json.loads((Path(ray.__file__).parent / "autoscaler" / "ray-schema.json").read_text()))
    assert "0.0.0.0" not in text
    assert all(
        "ulimit -n 65536; RAY_AUTH_MODE=token" in config[f"{node}_start_ray_commands"][-1]
        for node in ("head", "worker")
    )


def test_grafana_asks_only_for_gauges_that_exist():
    asked = re.findall(r"ray_stackelberg_(\w+)", (ROOT / "cluster" / "grafana.json").read_text())
    assert len(asked) == 8 and set(asked) <= _GAUGES.keys()


def test_the_cloud_configs_sync_and_set_up_as_the_tested_one_does():
    tested, *clouds = (
        YAML(typ="safe").load((ROOT / "cluster" / f"{name}.yaml").read_text().replace("[optuna,cuda]", "[optuna]"))
        for name in ("on_premises", "aws", "gcp")
    )
    sections = [name for name in tested if re.search("mount|sync|commands", name)]
    assert len(sections) == 9 and all(cloud[name] == tested[name] for cloud in clouds for name in sections)


@pytest.mark.parametrize("head", ["Python 3.11.0", f"Python {platform.python_version()}"])
def test_a_worker_with_another_python_says_so(tmp_path, head):
    (tmp_path / ".ray").mkdir()
    (tmp_path / ".ray/head_python").write_text(head + "\n")
    (tmp_path / "venv").symlink_to(sys.prefix)
    (command,) = YAML(typ="safe").load(ROOT / "cluster/on_premises.yaml")["worker_setup_commands"]
    done = subprocess.run(
        ["bash", "-c", command], env={**os.environ, "HOME": str(tmp_path)}, capture_output=True, text=True
    )
    assert (done.returncode, "Install the same" in done.stderr) == (
        (0, False) if platform.python_version() in head else (1, True)
    )


def isolated(script, *arguments):
    command = [ISOLATED, sys.executable, Path(__file__).with_name(script), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def test_ray_up_installs_the_checkout_and_rsync_up_brings_an_edit(tmp_path):
    require("/usr/sbin/sshd", "rsync", namespaces=True)
    isolated("launcher.py", "checkout", tmp_path)
    assert [(trial["status"], trial["outer_iterations"]) for trial in summary(tmp_path / "sweep")["trials"]] == [
        ("finished", 3)
    ] * 2


@pytest.mark.slow
def test_a_folder_of_games_needs_no_checkout(tmp_path):
    require("/usr/sbin/sshd", "rsync", namespaces=True)
    assert '"method": "grid"' in isolated("launcher.py", "folder", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("autoscaler", ["1", "2"])
def test_a_head_with_no_cpus_grows_for_every_trial_and_outlives_a_node(tmp_path, autoscaler):
    require(namespaces=True)
    printed = isolated("autoscaled.py", tmp_path, autoscaler)
    assert all(
        words in printed
        for words in ("Waiting for nodes: 2 trials each need 1 x (1 CPU", "nodes: 3", "was lost", "shared storage")
    )
    assert [trial["status"] for trial in summary(tmp_path / "sweep")["trials"]] == ["finished"] * 2


# A user's machine has none of the variables or files that keep Ray quiet under `isolated`.
AS_A_USER = """
rm "$HOME/ray_bootstrap_config.yaml"
unset RAY_USAGE_STATS_ENABLED RAY_USAGE_STATS_REPORT_URL RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER
(until [ -e "$OUT/trials/00000/metrics.jsonl" ]; do sleep 0.2; done; ss -Hltnup > "$OUT.sockets") &
strace -f --seccomp-bpf -qq -e trace=connect,sendto,sendmsg -e signal=none -s 0 -o "$OUT.trace" "$@"
"""


def test_an_installed_wheel_runs_beside_a_users_envs_and_stays_on_loopback(tmp_path):
    require("strace", "ss", namespaces=True)
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    python, packages = tmp_path / "venv/bin/python", next((tmp_path / "venv/lib").glob("*/site-packages"))
    install = [
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        packages,
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree(source)
    (tmp_path / "envs").mkdir()
    (tmp_path / "envs" / "__init__.py").write_text("raise ImportError('this is the user\\'s own envs')")

    out = tmp_path / "sweep"
    sweep = [
        "sweep",
        "quickstart",
        "algorithm.outer_iterations=4",
        "algorithm.follower_lr=1e-3",
        "algorithm.leader_lr=1e-3",
        "algorithm.policy=linear",
        "algorithm.critic_network=linear",
        "game.params.horizon=5",
        "resources.concurrent_trials=1",
        "report.at_end=false",
        "--out",
        out,
    ]
    done = subprocess.run(
        [ISOLATED, "bash", "-c", AS_A_USER, "user", python, "-m", "ray_stackelberg", *sweep],
        cwd=tmp_path,
        env={**os.environ, "OUT": str(out)},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Dashboard: http://127.0.0.1" in done.stdout and len(done.stderr.splitlines()) <= 2
    assert summary(out)["status"] == "finished" and (packages / "ray_stackelberg/report/report.js").exists()
    contacted = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', Path(f"{out}.trace").read_text()))
    assert contacted and contacted <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    listening = Path(f"{out}.sockets").read_text().splitlines()
    assert listening and [line for line in listening if not re.search(r"127\.0\.0\.1|\[::1\]", line.split()[4])] == []


@pytest.mark.slow
def test_sigterm_saves_and_says_how_to_resume(tmp_path):
    out = tmp_path / "run"
    train = [
        "train",
        "budget",
        "algorithm.outer_iterations=1e6",
        "checkpoint.every=1e5",
        "resources.dashboard=false",
        "--out",
        out,
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "ray_stackelberg", *train], stdout=subprocess.PIPE, text=True
    ) as driver:
        try:
            wait_for(lambda: re.search(r"%: [1-9]", driver.stdout.readline()) or driver.poll() is not None)
            assert summary(out)["status"] == "running"
        finally:
            driver.send_signal(signal.SIGTERM)
        assert f"ray-stackelberg resume {out}" in driver.communicate(timeout=60)[0]
    assert driver.returncode == 1 and summary(out)["status"] == "interrupted"
    assert saved_state(out).outer_iterations == summary(out)["outer_iterations"] > 0


@pytest.mark.parametrize("kind", ["checkout", "folder"])
def test_ray_up_does_not_read_a_virtual_environment(cli, tmp_path, monkeypatch, kind):
    from ray.autoscaler._private.util import hash_runtime_conf

    monkeypatch.chdir(tmp_path)
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/pyvenv.cfg").touch()
    (tmp_path / ".venv/python").symlink_to("absent")  # Reading it raises.
    for entry in ROOT.glob("[!.]*") if kind == "checkout" else ():
        (tmp_path / entry.name).symlink_to(entry)
    assert kind == "checkout" or cli("cluster-config").code == 0
    mounts = YAML(typ="safe").load(Path("cluster/aws.yaml" if kind == "checkout" else "cluster.yaml"))["file_mounts"]
    assert hash_runtime_conf(mounts, None, kind)[0]


def test_a_signal_to_the_process_group_while_judging_keeps_the_training(tmp_path):
    require(namespaces=True)
    assert isolated("terminated.py", tmp_path).endswith("Exit status 1\n")
    assert saved_state(tmp_path).outer_iterations == 3 and summary(tmp_path)["status"] == "interrupted"
