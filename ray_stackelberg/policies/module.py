"""A user's own torch module as an approximator."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..errors import InputError
from .approximator import Approximator

#: Called with the widths of the input and the output.
ModuleMaker = Callable[[int, int], nn.Module]


class UserModule(Approximator):
    """The module's parameters, and then its real-valued buffers, are views of `weights`.

    It always runs in evaluation mode: dropout would be chance that no key fixes, and batch statistics would
    make an action depend on the other games of its batch.
    """

    def __init__(self, make: ModuleMaker, name: str, sizes: Sequence[int], seed: int) -> None:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.manual_seed(seed)
            module = _built(make, name, sizes[0], sizes[-1])
        buffers = {key: part for key, part in module.named_buffers() if part.is_floating_point()}
        parts: dict[str, Tensor] = {**dict(module.named_parameters()), **buffers}
        super().__init__(sizes, sum(part.numel() for part in parts.values()))
        self.weights.data.copy_(torch.cat([part.detach().flatten() for part in parts.values()]))
        self.shapes = {key: part.shape for key, part in parts.items()}
        self.learned = {key for key, part in parts.items() if part.requires_grad}
        vars(self)["module"] = module  # Not as a child, whose own copy of the weights would be saved too.
        # Bool and integer buffers never change. As buffers of this module they move with it, and are not saved.
        self.constants = [key for key, _ in module.named_buffers() if key not in buffers]
        for number, key in enumerate(self.constants):
            self.register_buffer(f"constant_{number}", module.get_buffer(key), persistent=False)

    def output(self, inputs: Tensor) -> Tensor:
        pieces = self.weights.split([shape.numel() for shape in self.shapes.values()])
        parts = {
            key: (piece if key in self.learned else piece.detach()).view(shape)
            for (key, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }
        parts |= {key: self.get_buffer(f"constant_{number}") for number, key in enumerate(self.constants)}
        return torch.func.functional_call(vars(self)["module"], parts, (inputs,))


def _built(make: ModuleMaker, name: str, inputs: int, outputs: int) -> nn.Module:
    contract = f"It is built as Class({inputs}, {outputs}), and must map [batch, {inputs}] to [batch, {outputs}]."
    try:
        module = make(inputs, outputs).eval()
        shape = list(module(torch.zeros(3, inputs)).shape)
    except Exception as error:
        raise InputError(f"The network {name} failed: {type(error).__name__}: {error}. {contract}") from error
    if shape != [3, outputs]:
        raise InputError(f"The network {name} gave shape {shape} for a batch of 3. {contract}")
    if not any(part.requires_grad for part in module.parameters()):
        raise InputError(f"The network {name} has no parameters to learn. Keep its layers as attributes.")
    return module
