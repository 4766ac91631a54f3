"""Whether playing on an accelerator is likely to pay."""

from ..config.settings import Spec

#: A round is many small operations, and each costs a launch of some microseconds whatever its batch. Under about this
#: many games, a core finishes the operation in less.
SMALLEST_PAYING_BATCH = 4096
#: With a layer this wide, its matrix product outweighs the launches.
NARROWEST_PAYING_LAYER = 512


def accelerator_warning(settings: Spec) -> list[str]:
    own_network = ":" in settings.policy + settings.critic_network
    if (
        own_network
        or settings.batch_size >= SMALLEST_PAYING_BATCH
        or max(*settings.policy_layers, 0, 0) >= NARROWEST_PAYING_LAYER
    ):
        return []
    return [
        f"With algorithm.batch_size = {settings.batch_size} and networks this small, a GPU is likely to be slower than "
        f"one CPU core. Ask for none, or raise the batch to {SMALLEST_PAYING_BATCH:,} or more."
    ]
