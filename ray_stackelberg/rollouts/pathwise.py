"""The pathwise gradient: autograd through the game's reward, constraint and transition."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..errors import InputError
from ..policies.network import Network

Layers = list[tuple[Tensor, Tensor]]


def differentiable_layers(network: Network) -> Layers:
    """Leaves that share the network's storage. Slicing one flat leaf would cost a copy for each use."""
    return [(matrix.detach().requires_grad_(), bias.detach().requires_grad_()) for matrix, bias in network.layers]


def flat_gradients(objective: Tensor, networks: Mapping[str, Layers]) -> dict[str, Tensor]:
    """The objective's gradient for each network, laid out like `Network.weights`."""
    if not objective.requires_grad:
        raise InputError(
            "No gradient reaches the policies through this game. Run `ray-stackelberg check` on it, "
            "or set algorithm.gradient=reinforce."
        )
    leaves = [leaf for layers in networks.values() for layer in layers for leaf in layer]
    pieces = iter(torch.autograd.grad(objective, leaves, materialize_grads=True))
    return {
        name: torch.cat([next(pieces).flatten() for _ in range(2 * len(layers))]) for name, layers in networks.items()
    }
