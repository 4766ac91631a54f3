"""Random expressions, compiled and in torch, on rows full of ties, zeros and bounds.

An expression may be refused. One that compiles must have torch's values and gradients wherever those are finite.
"""

import random

import pytest
import torch
from torch.nn import functional

from ray_stackelberg.backend.fusing import Fused
from ray_stackelberg.backend.gradients import FusedGradient, by_autograd
from ray_stackelberg.backend.graph import Place, Untraceable, adjoints
from ray_stackelberg.backend.machine import Store, compile_loop
from ray_stackelberg.backend.tracing import Tracer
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
    "lerp": lambda x, y: x.lerp(y, y.flip(1)),
}
#: No graph has both their value and their gradient.
REFUSED = {
    "data": lambda x, y: written(lambda z: z.data.clamp_(-1, 1), x) * y,
    "assigned data": lambda x, y: written(lambda z: setattr(z, "data", z.data.clamp(-1, 1)), x) * y,
    "detach": lambda x, y: written(lambda z: z.detach().clamp_(-1, 1), x) * y,
    "no_grad": lambda x, y: written(torch.no_grad()(lambda z: z.clamp_(-1, 1)), x) * y,
    "view under no_grad": lambda x, y: written(torch.no_grad()(lambda z: z[:, 0].zero_()), x) * y,
    "changed after detaching": changed_after_detaching,
    "own function": lambda x, y: StraightThrough.apply(x) * y,
    "own identity": lambda x, y: Reversed.apply(x) * y,
    "cosine_similarity": lambda x, y: functional.cosine_similarity(x, y)[:, None] * y,
}


def awkward_rows(seed):
    generator = generator_for("fuzz", seed)
    special = SPECIAL[torch.randint(len(SPECIAL), (2, ROWS, SIZE), generator=generator)]
    return special.where(torch.rand(special.shape, generator=generator) < 0.8, torch.randn(SIZE, generator=generator))


def compiled(function):
    """For one row: the values and the gradient of a weighted sum, or None where the row is left to torch."""
    tracer = Tracer(cut=lambda *_: None)
    graph, places = tracer.graph, [Place("rows", 0, at, 2 * SIZE) for at in range(2 * SIZE)]
    row = tracer.bind(torch.ones(1, 2 * SIZE), [graph.load(place) for place in places])
    with tracer.running():
        result = function(row[:, :SIZE] * 1, row[:, SIZE:] * 1)
    values = tracer.values(result)
    slopes = adjoints(graph, [(value, graph.literal(1.0 + at)) for at, value in enumerate(values)], lambda _: True)
    outputs = [*values, *(slopes.get(place, graph.literal(0.0)) for place in places)]
    loop = compile_loop(graph, [Store(Place("rows", 1, at, 3 * SIZE), each) for at, each in enumerate(outputs)])

    def call(row):
        found = torch.empty(3 * SIZE)
        addresses = torch.tensor([row.data_ptr(), found.data_ptr()])
        return None if loop.call(1, addresses.data_ptr()) else found

    return call


def assert_matches_torch(function, seed):
    x, y = (each.requires_grad_() for each in awkward_rows(seed))
    values = function(x * 1, y * 1)
    slopes = torch.autograd.grad((values * torch.arange(1, SIZE + 1)).sum(), (x, y), materialize_grads=True)
    expected, loop = torch.cat([values.detach(), *slopes], dim=1), compiled(function)
    rows = [loop(row) for row in torch.cat([x, y], dim=1).detach()]
    found = torch.stack([expected[0] * torch.nan if each is None else each for each in rows])
    is_compared = torch.tensor([each is not None for each in rows]) & expected.isfinite().all(dim=1)
    is_close = ((found - expected).abs() <= 2e-5 * (1 + expected.abs().amax(dim=1, keepdim=True))).all(dim=1)
    wrong = is_compared & ~is_close
    assert not wrong.any(), f"at {x[wrong][0]}, {y[wrong][0]}: {found[wrong][0]}, and in torch {expected[wrong][0]}"
    return int(is_compared.sum())


@pytest.mark.parametrize("name", [*EXACT, *SMOOTH])
def test_each_operation_has_torchs_values_and_kinks(name):
    assert assert_matches_torch((EXACT | SMOOTH)[name], 0) > 0


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_have_torchs_values_and_kinks(seed):
    draw = random.Random(seed)
    first, second, third = draw.choices(list(EXACT.values()), k=3)
    last = draw.choice([*EXACT.values(), *SMOOTH.values()])
    assert_matches_torch(lambda x, y: last(third(first(x, y), y), second(y, x)), seed)


@pytest.mark.parametrize("name", REFUSED)
def test_what_autograd_does_not_see_is_refused(name):
    with pytest.raises(Untraceable):
        compiled(REFUSED[name])


@pytest.mark.parametrize("name", [*REFUSED, "int32", "floor_divide", "a huge angle"])
def test_values_alone_are_torchs_whether_or_not_they_compile(name):
    function, rows = (EXACT | SMOOTH | REFUSED)[name], awkward_rows(1)
    torch.testing.assert_close(Fused(function)(*rows), function(*rows), equal_nan=True)


@pytest.mark.parametrize("name", [*REFUSED, "floor_divide", "a huge angle"])
def test_a_fused_gradient_is_autograds_whether_or_not_it_compiles(name):
    def function(x, y):
        return (EXACT | SMOOTH | REFUSED)[name](x * 1, y * 1)

    rows, fused = awkward_rows(1), FusedGradient(function, 2)
    fused.checks.calls = 10  # Past the first checks, so that they hide nothing.
    torch.testing.assert_close(fused(*rows), by_autograd(function, 2, *rows), equal_nan=True)
