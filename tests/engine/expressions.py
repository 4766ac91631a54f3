"""Torch as people write it. Each expression takes two tensors `[batch, 3]`, and gives one."""

import torch
from torch.nn import functional

from ray_stackelberg.rollouts.draws import generator_for

SPECIAL = torch.tensor([0.0, 0.0, 1.0, -1.0, 0.5, -0.5, 0.1, 0.3, 2.0, 3.0, 6.0, -2.0])
ROWS, SIZE = 512, 3


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.round()

    @staticmethod
    def backward(context, gradient):
        return gradient


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x

    @staticmethod
    def backward(context, gradient):
        return -gradient


def written(through, x):
    x = x * 1
    through(x)
    return x


def viewed_without_gradient(x, y):
    with torch.no_grad():
        first = x[:, :1]
    return first * y


def built_without_gradient(x, y):
    with torch.no_grad():
        z = torch.zeros_like(x)
        z[:, 1:] = x[:, :2]
    return z * y


def changed_after_detaching(x, y):
    x = x * 1
    alias = x.detach()
    x += y
    return alias * y


#: These round as torch does, so a tie in torch is a tie when compiled. Each takes two `[batch, 3]` and gives one.
EXACT = {
    "add": torch.add,
    "subtract": torch.sub,
    "multiply": torch.mul,
    "divide": torch.div,
    "floor_divide": lambda x, y: x.detach() // 0.1 + torch.div(x, y, rounding_mode="floor"),
    "truncated": lambda x, y: torch.div(x, y, rounding_mode="trunc") + y,
    "remainder": torch.remainder,
    "remainder of a number": lambda x, y: x % 0.1 + y % -0.5,
    "fmod": torch.fmod,
    "fmod of a number": lambda x, y: x.fmod(0.1) + y,
    "maximum": torch.maximum,
    "minimum": torch.minimum,
    "clamp": lambda x, y: x.clamp(-1, 0.5) + y.clamp(min=0),
    "clamp by tensors": lambda x, y: x.clamp(y, y.flip(1)),
    "clamp by one tensor": lambda x, y: x.clamp(max=y) + y.clamp_min(x),
    "hardtanh": lambda x, y: functional.hardtanh(x) + functional.relu6(y),
    "relu": lambda x, y: x.relu() - functional.leaky_relu(y, 0.5),
    "abs": lambda x, y: x.abs() * y.sign(),
    "amax": lambda x, y: x.amax(1, keepdim=True) + y - y.amin(1, keepdim=True),
    "max": lambda x, y: x.max(1, keepdim=True).values + y - y.min(1, keepdim=True).values,
    "largest entry": lambda x, y: x.norm(torch.inf, 1, True) + y,
    "rounding": lambda x, y: x.round() + y.ceil() + x.trunc() + y.floor() + x,
    "where": lambda x, y: x.where(x >= y, 2 * y),
    "gather": lambda x, y: x.gather(1, y.argmax(1, keepdim=True)) + y,
    "int32": lambda x, y: ((x.int() * 1_000_000_000 + y.int()) // 1_000_000_000).float() + y,
    "view under no_grad": viewed_without_gradient,
    "built under no_grad": built_without_gradient,
}
#: These round differently, so nothing with a kink may follow them.
SMOOTH = {
    "atan2": torch.atan2,
    "pow": torch.pow,
    "whole powers": lambda x, y: x**0 + x**3 + y**-1,
    "roots": lambda x, y: x.sqrt() + y.abs() ** 1.5,
    "norm": lambda x, y: x.norm(dim=1, keepdim=True) + y.norm(1, 1, True) + x,
    "normalize": lambda x, y: functional.normalize(x + 0.25) * y,
    "hypot": torch.hypot,
    "prod": lambda x, y: x.prod(1, True) + y,
    "waves": lambda x, y: x.sin() + y.cos(),
    "a huge angle": lambda x, y: (x * 1e9).cos().detach() + y,
    "logs": lambda x, y: x.log() + y.log1p(),
    "saturating": lambda x, y: x.tanh() + y.sigmoid() + functional.softplus(x),
    "softmax": lambda x, y: x.softmax(1) + y.log_softmax(1),
    "cosine_similarity": lambda x, y: functional.cosine_similarity(x, y)[:, None] * y,
    "lerp": lambda x, y: x.lerp(y, y.flip(1)),
}
#: Their gradient is not that of their value.
AROUND_AUTOGRAD = {
    "data": lambda x, y: written(lambda z: z.data.clamp_(-1, 1), x) * y,
    "assigned data": lambda x, y: written(lambda z: setattr(z, "data", z.data.clamp(-1, 1)), x) * y,
    "detach": lambda x, y: written(lambda z: z.detach().clamp_(-1, 1), x) * y,
    "no_grad": lambda x, y: written(torch.no_grad()(lambda z: z.clamp_(-1, 1)), x) * y,
    "view under no_grad": lambda x, y: written(torch.no_grad()(lambda z: z[:, 0].zero_()), x) * y,
    "changed after detaching": changed_after_detaching,
    "own function": lambda x, y: StraightThrough.apply(x) * y,
    "own identity": lambda x, y: Reversed.apply(x) * y,
}


def awkward_rows(seed):
    generator = generator_for("fuzz", seed)
    special = SPECIAL[torch.randint(len(SPECIAL), (2, ROWS, SIZE), generator=generator)]
    return special.where(torch.rand(special.shape, generator=generator) < 0.8, torch.randn(SIZE, generator=generator))


TABLE, MATRIX = torch.linspace(-1, 2, 21).view(7, 3), torch.tensor([[0.5, 0.0, -1.0], [1.0, 0.2, 0.0], [0.0, 0.3, 0.7]])


def assigned(x, y):
    out = torch.zeros_like(x)
    out[:, 0], out[:, 1:] = y[:, 2], x[:, :2]
    out[:, 1] += x[:, 2]
    return out


def stacked_in_a_loop(x, y):
    columns = [x[:, 0]]
    for at in range(1, 3):
        columns.append(columns[-1] * 0.5 + y[..., at])
    return torch.stack(columns, -1)


def without_gradient(x, y):
    with torch.no_grad():
        z = y * 2
    return x * z


#: Each takes two `[batch, 3]` and gives one.
USUAL = [
    assigned,
    stacked_in_a_loop,
    without_gradient,
    lambda x, y: x + 2 * y - 1,
    lambda x, y: x * y.detach(),
    lambda x, y: x / (1 + y**2),
    lambda x, y: torch.lerp(x, y, 0.3),
    lambda x, y: x.sin() * y.cos(),
    lambda x, y: x.tanh() + y.sigmoid(),
    lambda x, y: (-x.abs()).exp() + y.square().log1p(),
    lambda x, y: torch.atan2(x, y + 0.1),
    lambda x, y: torch.hypot(x, y + 3),
    lambda x, y: (x * x + 1).sqrt() ** 1.5 - y.erf(),
    lambda x, y: x.clamp(-0.5, 0.7) + y.relu(),
    lambda x, y: torch.maximum(x, y) - x.clamp(max=y),
    lambda x, y: functional.softplus(x) + y.atan(),
    lambda x, y: torch.where((x > y) & ~(y > 1), x, -y),
    lambda x, y: x.masked_fill(y < 0, 2) + y.sign(),
    lambda x, y: x % 0.7 + y.detach() // 2,
    lambda x, y: x.floor() + y.round() + x.ceil() + y,
    lambda x, y: x @ MATRIX + y,
    lambda x, y: functional.linear(x, MATRIX, MATRIX[0]),
    lambda x, y: torch.einsum("bi,ij,bk->bj", x, MATRIX, y),
    lambda x, y: x / (1 + y.norm(dim=1, keepdim=True)),
    lambda x, y: x - y.mean(-1)[:, None],
    lambda x, y: x.amax(1, keepdim=True) + y.min(dim=1).values[:, None] + x,
    lambda x, y: x.cumsum(1) * y.prod(1, True),
    lambda x, y: x.flip(1) + y.roll(1, 1),
    lambda x, y: TABLE[y[:, 0].abs().long() % 7] + x,
    lambda x, y: x.gather(1, y.argmax(1, keepdim=True)) + y,
    lambda x, y: x[:, [2, 0, 1]] + (y > 0).float(),
    lambda x, y: x[torch.arange(len(x)), y.argmin(1)][:, None] * y,
    lambda x, y: torch.cat([x.t()[:1], y.t()[1:]]).t(),
    lambda x, y: x.clone().mul_(y).add_(1),
    lambda x, y: x.softmax(1) + y,
    lambda x, y: (x[:, :, None] * y[:, None]).sum(2),
    lambda x, y: x + (y > 0).sum(1, keepdim=True) // 2,
]

#: With the others, these use every entry of the table.
RARE = {
    "inverse waves": lambda x, y: (x / 9).acos() + (x / 9).asin() + (y / 9).atanh() + y.asinh() + (y * y + 2).acosh(),
    "waves": lambda x, y: (x / 9).tan() + (y / 2).sinh() + (y / 2).cosh(),
    "exponentials": lambda x, y: (x / 2).exp2() + (y / 2).expm1() + torch.logaddexp(x, y),
    "logarithms": lambda x, y: (
        (x * x + 1).log2() + (y * y + 1).log10() + (y * y + 1).rsqrt() + (2 + x * x).reciprocal()
    ),
    "special": lambda x, y: x.erfc() + (y * y + 1).lgamma() + (x / 9).erfinv() + torch.special.entr(y * y + 0.1),
    "normal": lambda x, y: torch.special.ndtri(x.sigmoid()) + torch.special.ndtr(y),
    "signs": lambda x, y: x.copysign(y) + torch.fmax(x, y) - torch.fmin(x, y) + torch.floor_divide(x.detach(), 0.7),
    "booleans": lambda x, y: x * ((x > 0) ^ (y <= 0) | (x != y) & (x == 1) & x.isnan().logical_not() & ~y.isinf()),
    "logic": lambda x, y: y * torch.logical_and(x < 0, torch.logical_or(y >= 0, torch.logical_xor(x > 1, y > 1))),
    "all and any": lambda x, y: x * (x > 0).all(1, True) + y * (y > 0).any(1, True),
    "fused": lambda x, y: x.addcmul(x, y, value=2).addcdiv(x, y * y + 1, value=3) + (1 - y).sub(x, alpha=2),
    "not finite": lambda x, y: (x.detach() / y.detach().round()).nan_to_num(1, 2, 3) * x + y.clamp_max(1),
    "statistics": lambda x, y: x.var(1, keepdim=True) + y.std(1, keepdim=True) + x.logsumexp(1, True) + y,
    "products": lambda x, y: x.detach().cumprod(1) * torch.linalg.cross(x, y) + (x @ MATRIX[0])[:, None] + x[0] @ y[0],
    "batched": lambda x, y: torch.baddbmm(x[:, None], y[:, None], MATRIX.expand(len(x), 3, 3))[:, 0],
    "addmv": lambda x, y: torch.addmv(x[:, 0], y, MATRIX[1])[:, None] + y,
    "order": lambda x, y: x.sort(1, descending=True).values + y.topk(2, largest=False).values.sum(1, True),
    "search": lambda x, y: (
        x * torch.bucketize(y, TABLE[:, 0].contiguous()) + torch.searchsorted(TABLE[0], y.contiguous())
    ),
    "triangles": lambda x, y: (x[:, None] * y[:, :, None]).tril().sum(1) + (x[:, None] + y[:, :, None]).triu(1).sum(2),
    "padding": lambda x, y: functional.pad(x, (1, -1), value=2) + y[:, ::2].repeat(1, 2)[:, 1:],
    "views": lambda x, y: (
        torch.cat(x.split(2, 1)[::-1], 1) + torch.stack(y.unbind(1)).permute(1, 0) + x.T.transpose(0, 1)
    ),
    "any view": lambda x, y: (x[:, None] * y[:, :, None]).diagonal(0, 1, 2) + x.unfold(1, 2, 1).sum((1, 2))[:, None],
    "scatter": lambda x, y: x.scatter(1, y.argmax(1, True), 5.0).scatter_add(1, y.argmin(1, True), y[:, :1]),
    "scatter_reduce": lambda x, y: x.detach().scatter_reduce(1, y.argmax(1, True), y.detach(), "amax") * y,
    "index": lambda x, y: (
        x.index_add(1, TWO, y[:, :2]).index_copy(1, TWO[:1], y[:, :1]).index_select(1, TWO[[0, 1, 1]])
    ),
    "masked write": lambda x, y: written(lambda z: z.__setitem__(y > 0, 0.5), x) * y,
    "filled": lambda x, y: written(lambda z: (z[:, 0].fill_(2), z[:, 1].zero_()), x) + written(lambda z: z.copy_(y), x),
    "one_hot": lambda x, y: functional.one_hot(x.argmax(1), 3) * y + x.double().float(),
    "activations": lambda x, y: (
        functional.gelu(x) + functional.elu(y) + functional.silu(x) + functional.layer_norm(y, [3])
    ),
}
TWO = torch.tensor([2, 0])
