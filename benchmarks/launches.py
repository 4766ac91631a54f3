"""What one gradient step would ask of a GPU, counted on torch's `meta` device. No times can be had this way.

python benchmarks/launches.py
"""

from collections import Counter

import torch
from shared import bare_trainer, row
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.estimators.batches import from_columns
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
    """Of the second step. A step that waited for a value would fail, since `meta` tensors have none; the two copies
    back, of the gradients' norms and of the totals, come after what is counted here.
    """
    pair = PlayerPair(
        trainer.problem, trainer.settings, {name: network.to("meta") for name, network in trainer.vectors.items()}
    )
    sampler, updater, step = Sampler(pair, 0), Updater(pair), GradientStep(20, 0, ("leader", "follower"))
    for _ in range(2):
        with Launches() as launches, torch.no_grad():
            batch = from_columns(updater.estimator.batch_type, sampler.sample(step).columns)
            for gradients in updater.gradients(step, batch):
                for name, gradient in gradients.items():
                    updater.step(name, gradient, step)
            updater.estimator.update_state(step, batch, updater.total)
    return launches.counts


if __name__ == "__main__":
    for name, source in {
        "reach_avoid": "reach_avoid",
        "budget": "budget",
        "thermostat, minimax": "examples/thermostat.yaml",
    }.items():
        row(name, *(f"{count:,} {what}" for what, count in sorted(count_launches(bare_trainer(source)).items())))
