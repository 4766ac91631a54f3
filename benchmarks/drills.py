"""Cluster drills on one machine: two nodes, monitoring, killed processes, a full disk, and long sweeps.

    scripts/isolated .venv/bin/python benchmarks/drills.py [job] [driver] [disk] [scale]

Needs root, Prometheus and Chromium. Each drill asserts its outcome and prints what it measured.
"""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import requests
from playwright.sync_api import sync_playwright
from shared import COMMAND, bare_trainer, command, timed

from ray_stackelberg import load, results
from ray_stackelberg.training.threads import use_threads

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from support import GAMES, same_bits, saved_state, summary, wait_for  # noqa: E402

SMALL = ["game.params.horizon=5", "algorithm.batch_size=16", "evaluation.games=4", "report.at_end=false"]
AT_CLUSTER = ["--address", "127.0.0.1:6379"]


def start_node(*options):
    """Returns the node's raylet."""
    known = {process.pid for process in processes("raylet")}
    start = ["ray", "start", "--disable-usage-stats", *options]
    joining = {} if "--head" in options else {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    subprocess.run(start, check=True, stdout=subprocess.DEVNULL, env=os.environ | joining)
    return next(process for process in processes("raylet") if process.pid not in known)


def start_worker():
    return start_node("--address=127.0.0.1:6379", "--node-ip-address=127.0.0.2", "--num-cpus=2")


def processes(title, under=None):
    """By process title. The process table is private, so all of them are the drill's own."""
    candidates = under.children(recursive=True) if under else psutil.process_iter()
    found = []
    for process in candidates:
        try:
            if process.status() != psutil.STATUS_ZOMBIE and Path((process.cmdline() or [""])[0]).name.startswith(title):
                found.append(process)
        except psutil.NoSuchProcess:
            continue
    return found


def iterations(folder):
    return summary(folder)["outer_iterations"] if (folder / "summary.json").exists() else 0


def straight_run(count, seed=0):
    return bare_trainer("budget", {"horizon": 5}, seed, batch_size=16).train(count).updater.state()


def check_monitoring(work):
    config = (ROOT / "cluster/prometheus.yml").read_text().replace("/home/ubuntu", str(Path.home()))
    (work / "prometheus.yml").write_text(config.replace("/tmp/ray/prom_", f"{os.environ['RAY_TMPDIR']}/ray/prom_"))
    options = [
        f"--config.file={work}/prometheus.yml",
        f"--storage.tsdb.path={work}/tsdb",
        "--web.listen-address=127.0.0.1:9090",
    ]
    queries = [
        panel["targets"][0]["expr"] for panel in json.loads((ROOT / "cluster/grafana.json").read_text())["panels"]
    ]
    with subprocess.Popen(["prometheus", *options], stderr=subprocess.DEVNULL) as prometheus:
        time.sleep(3)
        try:
            for query in queries:
                wait_for(
                    lambda query=query: requests.get("http://127.0.0.1:9090/api/v1/query", {"query": query}).json()[
                        "data"
                    ]["result"],
                    60,
                )
        finally:
            prometheus.terminate()
    print(f"All {len(queries)} Grafana queries return data from Prometheus.")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": 1500, "height": 900}
        )
        page.goto("http://127.0.0.1:8265/#/actors")
        page.fill("input[type=password]", (Path.home() / ".ray/auth_token").read_text().strip())
        page.keyboard.press("Enter")
        page.wait_for_selector("text=Trial job/0", timeout=60_000)
        page.screenshot(path=Path(tempfile.gettempdir()) / "ray-dashboard.png")
    print(f"The dashboard names the trial: see {tempfile.gettempdir()}/ray-dashboard.png.")


def job(work, worker):
    """`ray job submit` to two nodes, watched, while a runner, a trial and the second node are killed."""
    out, length = work / "job", 700
    sweep = [
        "sweep",
        "budget",
        "sweep.seeds=[0]",
        f"algorithm.outer_iterations={length}",
        "resources.env_runners=1",
        *SMALL,
    ]
    submit = [
        "ray",
        "job",
        "submit",
        "--address=http://127.0.0.1:8265",
        f"--working-dir={ROOT / 'examples'}",
        "--",
    ]
    with subprocess.Popen(
        [*submit, "ray-stackelberg", *sweep, "--out", out], stdout=subprocess.PIPE, text=True
    ) as client:
        trial = out / "trials/00000"
        wait_for(lambda: iterations(trial) or client.poll() is not None)
        assert client.poll() is None, client.communicate()[0]
        assert wait_for(lambda: processes("ray::GameRunner", under=worker), 20), "the runner is on the second node"
        check_monitoring(work)
        for victim in ("ray::GameRunner", "ray::StackelbergTrial", "raylet"):
            done = iterations(trial)
            assert done < length, "the sweep ended before every fault was tried"
            for process in (
                [worker, *worker.children(recursive=True)] if victim == "raylet" else processes(victim, worker)[:1]
            ):
                process.kill()
            if victim == "raylet":
                worker = start_worker()
            wait_for(lambda done=done: iterations(trial) > done + 50, 180)
            print(f"Survived kill -9 of {victim} at outer iteration {done}.", flush=True)
        log = client.communicate()[0]
    assert client.returncode == 0 and "shared storage" in log, log
    assert same_bits(saved_state(trial).tensors, straight_run(length))
    print("The job finished with the same bits as an undisturbed run.")


def driver(work, _):
    out, chance, length, mid_run = work / "driver", random.Random(0), 10**6, 0
    arguments = [
        "train",
        "budget",
        f"algorithm.outer_iterations={length}",
        "checkpoint.every=5",
        *SMALL,
        "--out",
        out,
    ]
    for kill in range(20):
        before = iterations(out)
        with subprocess.Popen([*COMMAND, *arguments, *AT_CLUSTER], stdout=subprocess.DEVNULL) as process:
            if kill % 2 == 0:  # While it trains and writes; the others while it starts or resumes.
                wait_for(lambda before=before: iterations(out) > before)
            time.sleep(chance.uniform(0, 1 if kill % 2 == 0 else 8))
            process.send_signal(signal.SIGKILL)
        assert saved_state(out).outer_iterations >= iterations(out) >= before
        mid_run += iterations(out) > before
        arguments = ["resume", out]
    length = saved_state(out).outer_iterations + 20
    command("resume", out, f"algorithm.outer_iterations={length}", *AT_CLUSTER)
    assert same_bits(saved_state(out).tensors, straight_run(length))
    assert list(results(out, history=True)["outer_iterations"]) == list(range(5, length + 1, 5))
    print(f"The driver was killed 20 times, {mid_run} of them in mid-training; the run ends with the same bits.")


def disk(work, _):
    full = work / "disk"
    full.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", full], check=True)
    train = [
        "train",
        "budget",
        "algorithm.outer_iterations=1e6",
        "checkpoint.every=5",
        *SMALL,
        "--out",
        full / "run",
        *AT_CLUSTER,
    ]
    with subprocess.Popen([*COMMAND, *train], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: iterations(full / "run"))
        while process.poll() is None:
            subprocess.run(f"cat /dev/zero >> {full}/filler", shell=True, stderr=subprocess.DEVNULL)
            time.sleep(0.2)
        message = process.communicate()[1]
    assert process.returncode == 1 and "No space left" in message and "Traceback" not in message, message
    load(full / "run")
    print("A full disk:", message.strip())
    subprocess.run(["umount", full], check=True)

    raising = [
        "train",
        "budget",
        f"game.name={GAMES}:Line",
        "game.params.fault=raise",
        "report.at_end=false",
        *AT_CLUSTER,
    ]
    done, seconds = timed(
        lambda: subprocess.run([*COMMAND, *raising, "--out", work / "raises"], capture_output=True, text=True)
    )
    assert done.returncode == 1 and re.search(r"(?s)games\.py.*the boiler burst", done.stdout)
    print(f"A game that raises fails with its own traceback, {seconds:.0f} s after the command starts.")


def watch(arguments, progress, total):
    """At each quarter of the way: seconds since the first progress, and the driver's and trials' memory."""
    with subprocess.Popen([*COMMAND, *arguments, *AT_CLUSTER], stdout=subprocess.DEVNULL) as process:
        wait_for(progress)
        started = time.monotonic()
        for quarter in (0.25, 0.5, 0.75, 0.98):
            wait_for(lambda quarter=quarter: progress() >= quarter * total, 600)
            own, trial = (
                max(each.memory_info().rss for each in group) / 1e6
                for group in ([psutil.Process(process.pid)], processes("ray::Stackel"))
            )
            print(
                f"  {quarter:.0%}: {time.monotonic() - started:.1f} s, driver {own:.0f} MB, trial {trial:.0f} MB",
                flush=True,
            )
    assert process.returncode == 0


def scale(work, _):
    print("200 tiny trials:")
    sweep = [
        "sweep",
        "budget",
        f"sweep.seeds={list(range(200))}",
        "algorithm.outer_iterations=2",
        *SMALL,
        "--out",
        work / "many",
    ]
    watch(sweep, lambda: len(list(work.glob("many/trials/*/metrics.jsonl"))), 200)
    print("A run of ten times the preset's length:")
    watch(
        ["train", "budget", "algorithm.outer_iterations=4000", *SMALL, "--out", work / "long"],
        lambda: iterations(work / "long"),
        4000,
    )


if __name__ == "__main__":
    assert os.environ.get("ISOLATED"), "run this under scripts/isolated"
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    use_threads(1)
    drills = {drill.__name__: drill for drill in (job, driver, disk, scale)}
    chosen = sys.argv[1:] or list(drills)
    subprocess.run(["ray", "get-auth-token", "--generate"], check=True, stdout=subprocess.DEVNULL)
    os.environ["RAY_AUTH_MODE"] = "token"
    start_node("--head", "--num-cpus=0", f"--include-dashboard={'job' in chosen}")
    second_node, folder = start_worker(), Path(tempfile.mkdtemp(dir=Path.home()))
    for name in chosen:
        drills[name](folder, second_node)
