"""The wall time of a one-iteration `train`, warm, against importing RLlib and starting and stopping Ray.

python benchmarks/startup.py
"""

import subprocess
import sys
import tempfile

from shared import command, row, spread, timed

FLOOR = """
import ray, torch, ray.rllib.algorithms.algorithm
from ray_stackelberg.rllib.local import start_local_ray
start_local_ray(include_dashboard=False)
ray.shutdown()
"""
ROUNDS = 3


def ours():
    with tempfile.TemporaryDirectory() as out:
        quiet = ["resources.dashboard=false", "report.at_end=false"]
        command(
            "train", "reach_avoid", "algorithm.outer_iterations=1", "evaluation.score=reference", *quiet, "--out", out
        )


def floor():
    subprocess.run([sys.executable, "-c", FLOOR], check=True, capture_output=True)


if __name__ == "__main__":
    ours()
    pairs = [(timed(ours)[1], timed(floor)[1]) for _ in range(ROUNDS)]
    row("train, seconds", "RLlib and Ray alone", "ratio")
    row(*(spread(column) for column in zip(*pairs, strict=True)), spread([mine / theirs for mine, theirs in pairs]))
