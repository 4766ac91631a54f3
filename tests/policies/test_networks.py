import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import flat_gradient

from ray_stackelberg import Discrete
from ray_stackelberg.backend.mlp import choose_actions
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.advantages import advantages, scanned_advantages, standardise
from ray_stackelberg.policies.approximator import AutogradPass
from ray_stackelberg.policies.inputs import CLOCK_FEATURES
from ray_stackelberg.policies.mlp import Network
from ray_stackelberg.policies.module import UserModule
from ray_stackelberg.policies.skip import SkipNetwork
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.training.optimizer import Optimizer

SIZES = st.lists(st.sampled_from([1, 3, 13, 63, 64, 65, 128, 150]), min_size=2, max_size=5)


def network(sizes, seed=0):
    return Network(sizes).initialise(generator_for(seed), False, 1)


@given(SIZES, st.sampled_from([0, 1, 5, 64, 131]), st.sampled_from([torch.float32, torch.float64]))
def test_both_backward_passes_match_autograd(sizes, rows, dtype):
    net, generator = network(sizes).to(dtype), generator_for(rows)
    inputs, slope = (torch.randn(rows, size, generator=generator, dtype=dtype) for size in (sizes[0], sizes[-1]))
    function, leaves = net.differentiable()
    expected = function(inputs)
    trace = net.trace(inputs)
    torch.testing.assert_close(trace.output, expected.detach())
    torch.testing.assert_close(net(inputs), trace.output)
    wanted = flat_gradient((expected * slope).sum(), leaves)
    torch.testing.assert_close(net.gradient(trace, slope), wanted, atol=1e-4, rtol=1e-4)


def test_a_copy_has_its_own_weights():
    original = network([2, 2])
    before = original(torch.ones(1, 2))
    twin = copy.deepcopy(original)
    twin.weights.data.zero_()
    assert torch.equal(original(torch.ones(1, 2)), before) and not twin(torch.ones(1, 2)).any()


def test_draws_follow_the_masked_softmax():
    net, count = network([2, 64, 4]), 4000
    inputs, mask = torch.ones(count, 2), torch.tensor([False, True, True, False]).repeat(count, 1)
    uniform = torch.linspace(0, 1 - 1e-7, count)
    compiled = choose_actions(net.weights.numpy(), net.size_array, inputs.numpy(), mask.numpy(), uniform.numpy())
    for actions in (torch.from_numpy(compiled), Discrete(4).act(net(inputs), mask, uniform, 0.0)):
        assert set(actions.tolist()) == {1, 2}
        assert (actions == 1).float().mean() == pytest.approx(float(net(inputs)[0, 1:3].softmax(0)[0]), abs=1e-3)


def test_a_users_module_has_autograds_gradient_and_flat_weights():
    def make(inputs, outputs):
        return torch.nn.Sequential(torch.nn.Linear(inputs, 5), torch.nn.Tanh(), torch.nn.Linear(5, outputs))

    net, twin = UserModule(make, "own", (3, 2), 0), make(3, 2)
    net.weights.data.normal_(generator=generator_for(0))
    torch.nn.utils.vector_to_parameters(net.weights.clone(), twin.parameters())
    inputs, slope = torch.randn(7, 3, generator=generator_for(1)), torch.randn(7, 2, generator=generator_for(2))
    wanted = flat_gradient((twin(inputs) * slope).sum(), list(twin.parameters()))
    torch.testing.assert_close(net.gradient(net.trace(inputs), slope), wanted)


def test_advantages_are_standardised_under_a_large_mean():
    values = 1e4 + torch.randn(500, generator=generator_for(0))
    found = standardise(values, torch.ones(500), lambda sums: sums)
    assert (float(found.mean()), float(found.std())) == pytest.approx((0, 1), abs=2e-3)


def test_soap_steps_in_the_eigenbasis_and_fits_more_closely_than_adam():
    inputs = torch.randn(256, 4, generator=generator_for(0)) @ (torch.ones(4, 4) + 0.03 * torch.eye(4))
    wanted, losses = inputs @ torch.tensor([[9.0], [-9.0], [4.0], [-4.0]]), {}
    for name in ("adam", "soap"):
        net = network([4, 16, 1])
        optimizer = Optimizer(net.weights.data, Settings(optimizer=name), net.blocks)
        for step in range(400):
            trace = net.trace(inputs)
            optimizer.descend(net.gradient(trace, trace.output - wanted), 0.02 * (1 - step / 400))
        losses[name] = float((net(inputs) - wanted).square().mean())
    covariance, basis = optimizer.rotation.layers[0][:2]
    assert losses["soap"] < losses["adam"]
    torch.testing.assert_close(basis.t() @ basis, torch.eye(5), atol=1e-4, rtol=0)
    assert float(basis[:, 0] @ covariance @ basis[:, 0]) == pytest.approx(
        float(torch.linalg.eigvalsh(covariance)[-1]), rel=0.05
    )


@given(st.lists(st.integers(1, 9), min_size=1, max_size=5), st.floats(0, 1, allow_subnormal=False))
def test_advantages_are_discounted_sums_within_each_game(lengths, gae_lambda):
    reward, value = torch.randn(2, sum(lengths), generator=generator_for(lengths))
    expected = []
    for rewards, values in zip(reward.split(lengths), value.split(lengths), strict=True):
        errors = rewards + 0.9 * torch.cat([values[1:], torch.zeros(1)]) - values
        expected += [sum((0.9 * gae_lambda) ** k * e for k, e in enumerate(errors[t:])) for t in range(len(errors))]
    goes_on = torch.cat([torch.arange(length) < length - 1 for length in lengths]).float()
    for function in (advantages, scanned_advantages):
        torch.testing.assert_close(function(reward, value, goes_on, 0.9, gae_lambda), torch.stack(expected))


@pytest.mark.parametrize(
    ("name", "kind"), [("sgd", torch.optim.SGD), ("adam", torch.optim.Adam), ("radam", torch.optim.RAdam)]
)
@pytest.mark.parametrize("size", [5, 2000])
def test_optimisers_match_torch(name, kind, size):
    ours, theirs = torch.ones(size), torch.ones(size, requires_grad=True)
    optimizer = Optimizer(ours, Settings(optimizer=name, beta1=0.8, beta2=0.9))
    reference = kind([theirs], lr=0.01, **({} if name == "sgd" else {"betas": (0.8, 0.9)}))
    for gradient in torch.randn(30, size, generator=generator_for(0)):
        optimizer.descend(gradient, 0.01)
        theirs.grad = gradient.clone()
        reference.step()
    torch.testing.assert_close(ours, theirs.detach())


@given(
    st.lists(st.sampled_from([1, 5, 64, 70, 128]), max_size=3),
    st.sampled_from([4, 9, 67]),
    st.sampled_from([1, 2, 17]),
    st.sampled_from([0, 3, 66]),
    st.booleans(),
    st.sampled_from([0, 1, 64, 131]),
)
def test_a_skip_networks_compiled_passes_match_autograd(hidden, size, outputs, squares, clocked, rows):
    net = SkipNetwork([size, *hidden, outputs], squares, clocked).initialise(generator_for(0), True, 1)
    net.weights.add_(0.05 * torch.randn(len(net.weights), generator=generator_for(1)))
    widths = size, outputs, size - CLOCK_FEATURES * clocked
    inputs, by_output, by_slope = (torch.randn(rows, width, generator=generator_for(width)) for width in widths)
    ours, expected = net.passed(inputs), AutogradPass(net, inputs)
    assert not isinstance(ours, AutogradPass)

    def assert_close(found, wanted):
        torch.testing.assert_close(found, wanted, atol=1e-3, rtol=1e-3)

    assert_close(ours.output, expected.output)
    assert torch.equal(net(inputs[:1]), ours.output[:1])
    assert_close(ours.by_weights(by_output), expected.by_weights(by_output))
    assert_close(torch.autograd.grad(net(inputs.requires_grad_()), inputs, by_output)[0], expected.by_inputs(by_output))
    if outputs == 1:
        assert_close(ours.by_weights(by_output, by_slope), expected.by_weights(by_output, by_slope))


@given(SIZES.filter(lambda sizes: len(sizes) > 2), st.booleans())
def test_a_rows_output_does_not_depend_on_its_neighbours(sizes, is_skip):
    net = SkipNetwork(sizes, 5, False).initialise(generator_for(0), False, 1) if is_skip else network(sizes)
    inputs = torch.randn(19, sizes[0], generator=generator_for(1)).relu()
    assert torch.equal(net(inputs), torch.cat([net(row[None]) for row in inputs]))


def test_soaps_compiled_step_is_its_torch_step():
    nets = [network([4, 70, 3]) for _ in range(2)]
    optimizers = [Optimizer(net.weights.data, Settings(optimizer="soap"), net.blocks) for net in nets]
    optimizers[1].rotation.arrays = None
    for step in range(4):
        gradient = torch.randn(len(nets[0].weights), generator=generator_for(step))
        for optimizer in optimizers:
            optimizer.descend(gradient, 0.01)
        torch.testing.assert_close(nets[0].weights, nets[1].weights, atol=1e-4, rtol=0)
        for layers in zip(*(each.rotation.layers for each in optimizers), strict=True):
            torch.testing.assert_close(layers[0][::2], layers[1][::2])
        # The eigenvectors of a covariance of low rank are left to rounding.
        for name in ("mean", "square"):
            getattr(optimizers[1], name).copy_(getattr(optimizers[0], name))
        optimizers[1].rotation.state.copy_(optimizers[0].rotation.state)
