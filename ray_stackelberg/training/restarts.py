"""Warm restarts (Loshchilov and Hutter, 2017), by which a run goes on toward `algorithm.target_gap`.

Each restart is a run of its own that starts from the last one's networks. It is twice as long, its step sizes are
fresh, and its networks are wider. The run's checkpoint holds that run's tensors, and beside them:

    restart         how many there have been, and the outer iterations, moves and seconds before the present one
    best.*          the networks with the least gap so far, where those are not the present ones
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.settings import Spec

RESTART, BEST, NETWORK = "restart", "best.", "network."
#: Each of the first so many restarts widens the hidden layers by this factor, which about doubles their weights.
WIDENINGS, WIDENING = 4, 1.5
#: Widths are rounded up to multiples of this, which matrix products run fastest.
WIDTH_STEP = 16
#: Keeps each restart's random numbers apart from those of other seeds.
SEED_STEP = 1_000_003
#: A restart that begins with no time left still gets a limit, which must be positive.
SHORTEST_SECONDS = 1e-3


class Restart(NamedTuple):
    number: int = 0
    outer_iterations: int = 0
    moves: int = 0
    seconds: float = 0.0

    @staticmethod
    def of(tensors: Mapping[str, Tensor]) -> "Restart":
        if RESTART not in tensors:
            return Restart()
        number, outer_iterations, moves, seconds = tensors[RESTART].tolist()
        return Restart(int(number), int(outer_iterations), int(moves), seconds)

    def tensors(self) -> dict[str, Tensor]:
        return {RESTART: torch.tensor(self, dtype=torch.float64)} if self.number else {}

    def seed(self, seed: int) -> int:
        return (seed + SEED_STEP * self.number) % 2**31 if self.number else seed

    def spec(self, spec: Spec) -> Spec:
        """The settings of this restart, for a run that has these."""
        if not self.number:
            return spec.model_copy(update={"target_gap": None})
        length, factor = spec.decay_iterations * 2**self.number, WIDENING ** min(self.number, WIDENINGS)
        wider = {
            key: [WIDTH_STEP * math.ceil(factor * width / WIDTH_STEP) for width in getattr(spec, key)]
            for key in ("policy_layers", "critic_layers")
        }
        return spec.model_copy(
            update={
                "outer_iterations": length,
                "decay_iterations": length,
                "average_from": spec.average_from * 2**self.number,
                "moves": spec.moves and spec.moves * 2**self.number,
                "leader_warmup": 0,
                "horizon_warmup": 0,
                "disturbance_warmup": 0,
                "time_limit": spec.time_limit and max(spec.time_limit - self.seconds, SHORTEST_SECONDS),
                "target_gap": None,
                **wider,
            }
        )


def with_prefix(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Those that have the prefix, by the rest of their names."""
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def deployed(spec: Spec, tensors: Mapping[str, Tensor]) -> tuple[Spec, dict[str, Tensor]]:
    """Of a checkpoint: the settings that give its deployed networks their sizes, and their weights by name."""
    tensors = with_prefix(tensors, BEST) or tensors
    return Restart.of(tensors).spec(spec), with_prefix(tensors, NETWORK)
