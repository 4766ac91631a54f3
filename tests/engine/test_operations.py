"""Expressions through XLA against plain torch: their values and their gradients, also at ties, zeros and bounds."""

import random
from functools import partial

import pytest
import torch
from expressions import AROUND_AUTOGRAD, EXACT, RARE, SIZE, SMOOTH, TABLE, USUAL, awkward_rows

from ray_stackelberg.engine import Compiled, CompiledRows, masked_apply, scan, table, while_loop
from ray_stackelberg.rollouts.draws import generator_for

ORDINARY_ROWS = (2 * torch.randn(2, 203, SIZE, generator=generator_for(0))).clamp(-8, 8)


@torch.enable_grad()
def with_gradients(function, x, y):
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    values = function(x * 1, y * 1)
    slopes = torch.autograd.grad((values * torch.arange(1, SIZE + 1)).sum(), (x, y), materialize_grads=True)
    return torch.cat([values.detach(), *slopes], dim=1)


def assert_match_torch(functions, rows):
    """One program holds them all, since compiling each apart would take a minute."""
    compiled = Compiled(lambda x, y: {name: with_gradients(each, x, y) for name, each in functions.items()})
    found, expected = compiled(*rows), compiled.function(*rows)
    assert compiled.failure is None
    for name, theirs in expected.items():
        is_compared = theirs.isfinite().all(dim=1)
        is_close = ((found[name] - theirs).abs() <= 5e-5 * (1 + theirs.abs().amax(dim=1, keepdim=True))).all(dim=1)
        wrong = is_compared & ~is_close
        assert is_compared.any() and not wrong.any(), f"{name}, at {rows[:, wrong][:, 0]}: {found[name][wrong][0]}"


def test_every_operation_of_the_table_has_torchs_values_and_gradients(monkeypatch):
    used = set()

    def noting(name, function, *arguments, **options):
        used.add(name)
        return function(*arguments, **options)

    for name, function in table.OPERATIONS.items():
        monkeypatch.setitem(table.OPERATIONS, name, partial(noting, name, function))
    assert_match_torch(EXACT | SMOOTH, awkward_rows(0))
    assert_match_torch(dict(enumerate(USUAL)) | RARE, ORDINARY_ROWS)
    assert set(table.OPERATIONS) - used == set()


def test_what_goes_around_autograd_has_autograds_gradient():
    assert_match_torch(AROUND_AUTOGRAD, awkward_rows(1))


def test_random_expressions_have_torchs_values_and_gradients():
    def expression(seed):
        first, second, third = random.Random(seed).choices(USUAL, k=3)
        return lambda x, y: third(first(x, y).clamp(-3, 3), second(y, x).clamp(-3, 3))

    assert_match_torch({seed: expression(seed) for seed in range(16)}, ORDINARY_ROWS)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x[0, 0] > 0 else -x, "into Python"),
        (lambda x: torch.tensor(x.tolist()), "into Python"),
        (lambda x: torch.as_tensor(x.numpy() + 1), "into Python"),
        (lambda x: torch.tensor([x[0, 0], x[1, 0]]), "into Python"),
        (lambda x: x[x > 0], "by a mask"),
        (lambda x: x + 0 * torch.rand(1), "random numbers"),
        (lambda x: x.unique(), "unique"),
        (lambda x: x + TABLE.mul_(1)[0], "did not make"),
    ],
)
def test_what_a_program_cannot_repeat_runs_in_torch_with_the_reason(function, reason):
    compiled = Compiled(function)
    assert all(torch.equal(compiled(rows), function(rows)) for rows in ORDINARY_ROWS)
    assert reason in str(compiled.failure)


def test_a_tensor_that_is_read_is_read_anew_at_each_call():
    weights, bias = torch.ones(2, 3), torch.tensor(1.0)
    compiled = Compiled(lambda x: x * weights[1] + bias)
    assert compiled(torch.ones(3)).tolist() == [2, 2, 2]
    weights[1, 0], bias[()] = 5, 2
    assert compiled(torch.ones(3)).tolist() == [7, 3, 3] and compiled.failure is None


def test_an_index_out_of_range_gives_no_number():
    compiled, index = Compiled(lambda index: TABLE[index]), torch.arange(-7, 7)
    assert torch.equal(compiled(index), TABLE[index]) and compiled(index + 1)[-1].isnan().all()


def test_a_scan_has_the_values_and_gradients_of_the_python_loop():
    matrix = torch.randn(SIZE, SIZE, generator=generator_for(1))

    @torch.enable_grad()
    def differentiated(start, pushes):
        leaves = [each.detach().requires_grad_() for each in (start, pushes, matrix)]

        def step(carry, push):
            state, count = carry
            state = (state @ leaves[2]).tanh() * push.relu() + state / 2
            return (state, count + 1), {"cost": state.square().sum(dim=1), "count": count, "none": None}

        (last, _), rows = scan(step, (leaves[0], torch.zeros((), dtype=torch.long)), leaves[1], leaves[2:])
        total = rows["cost"].mean() + last.sum()
        return rows["count"], total.detach(), torch.autograd.grad(total, leaves)

    compiled, arguments = Compiled(differentiated), (ORDINARY_ROWS[0, :29], ORDINARY_ROWS[1].view(7, 29, SIZE))
    torch.testing.assert_close(compiled(*arguments), differentiated(*arguments), atol=1e-4, rtol=1e-4)
    assert compiled.failure is None


def test_a_while_loop_ends_when_no_row_goes_on_or_at_its_limit():
    compiled = Compiled(lambda x: while_loop(lambda x, _: (x / 2, x > 2), x, 5))
    for function in (compiled, compiled.function):
        assert [function(torch.tensor([1.0, first]))[1] for first in (1.0, 8.0, 1024.0)] == [0.5, 1, 32]
    assert compiled.failure is None


@pytest.mark.parametrize("at_once", [None, 4, 99])
def test_a_function_is_applied_to_the_wanted_rows_alone(at_once):
    x, shared = torch.arange(12.0), torch.tensor([100.0, 200.0, 300.0])
    compiled = Compiled(lambda rows: masked_apply(rows, -x, torch.add, shared, x, at_once=at_once))
    for rows in (x < 0, x == 7, x % 3 > 0, x >= 0):
        expected = (x + shared.repeat_interleave(4)).where(rows, -x)
        assert torch.equal(compiled(rows), expected) and torch.equal(compiled.function(rows), expected)
    assert compiled.failure is None


def test_rows_of_any_count_share_one_program_once_they_are_asked_for_often():
    rows = CompiledRows(lambda x: x * 2, 4, patience=2)
    for count in range(1, 80, 3):
        assert torch.equal(rows(torch.arange(count)), 2 * torch.arange(count))
        assert count > 4 or not rows.compiled.programs
    assert len(rows.compiled.programs) == 1


def test_rows_that_differ_from_torchs_go_back_to_torch(monkeypatch):
    monkeypatch.setitem(table.OPERATIONS, "neg", lambda x: x)
    rows = CompiledRows(torch.neg, 8, patience=0)
    assert torch.equal(rows(torch.ones(8)), -torch.ones(8)) and "other results" in str(rows.compiled.failure)
