"""What one gradient step in plain torch asks of an accelerator, counted on torch's `meta` device."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.training.players import PlayerPair
from ray_stackelberg.training.sampler import Sampler
from ray_stackelberg.training.updater import Updater


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(isinstance(each, torch.Tensor) and each.is_meta for each in tree_leaves(result)):
            from_host = any(isinstance(each, torch.Tensor) and each.is_cpu and each.dim() for each in tree_leaves(args))
            self.counts["copies to the device" if from_host else "kernels"] += from_host or not func.is_view
        return result


def count_launches(trainer):
    """Of the second step. A step that waited for a value would fail, since `meta` tensors have none."""
    pair = PlayerPair(
        trainer.problem, trainer.settings, {name: network.to("meta") for name, network in trainer.vectors.items()}
    )
    trainer.sampler, trainer.updater = Sampler(pair, 0), Updater(pair)
    for _ in range(2):
        with Launches() as launches:
            trainer.sample_and_step(GradientStep(17, 0, ("leader", "follower")))
    return launches.counts
