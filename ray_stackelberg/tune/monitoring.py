"""Each trial's figures as gauges on Ray's Prometheus endpoint, named `ray_stackelberg_*`."""

import string
from collections.abc import Mapping
from urllib.parse import quote

from ray.util.metrics import Gauge

_GAUGES = {
    "progress": "Fraction of the outer iterations done.",
    "outer_iterations": "Outer iterations done.",
    "return": "The follower's mean discounted return in self-play.",
    "score": "The score that ranks trials; higher is better.",
    "gap": "The gap that the latest score found.",
    "judging": "1 while the full measure runs, and else 0.",
    "violation": "Mean violation of the coupled constraint in a round.",
    "multiplier": "Mean Lagrange multiplier.",
    "leader_gradient_norm": "Mean norm of the leader's gradient.",
    "follower_gradient_norm": "Mean norm of the follower's gradient.",
    "moves_per_second": "Single-player moves sampled for each second of training.",
}


def _label(name: str) -> str:
    """Ray takes printable ASCII alone."""
    return quote(name, safe=string.punctuation + " ", errors="surrogateescape")[-250:]


class Gauges:
    def __init__(self, run: str) -> None:
        self.run = _label(run)
        self.gauges = {name: Gauge(f"stackelberg_{name}", text, ("run", "trial")) for name, text in _GAUGES.items()}
        self.latest: dict[str, dict[str, float]] = {}

    def update(self, trial: str, figures: Mapping[str, float]) -> None:
        # Ray forgets a gauge that is not set between two exports, and a score comes only now and then.
        latest = self.latest[trial] = {**self.latest.get(trial, {}), **figures}
        for name in self.gauges.keys() & latest.keys():
            self.gauges[name].set(latest[name], {"run": self.run, "trial": _label(trial)})

    def forget(self, trial: str) -> None:
        self.latest.pop(trial, None)
