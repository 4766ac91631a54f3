import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import flat_gradient, gradient_by

from ray_stackelberg import Discrete
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.advantages import advantages, standardise
from ray_stackelberg.policies.inputs import CLOCK_FEATURES
from ray_stackelberg.policies.mlp import Network
from ray_stackelberg.policies.module import UserModule
from ray_stackelberg.policies.skip import SkipNetwork
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.training.optimizer import Optimizer

SIZES = st.lists(st.sampled_from([1, 3, 13, 63, 64, 65, 128, 150]), min_size=2, max_size=5)


def network(sizes, seed=0):
    return Network(sizes).initialise(generator_for(seed), False, 1)


@given(SIZES, st.sampled_from([0, 1, 5, 64, 131]))
def test_a_network_is_torchs_own_of_its_sizes(sizes, rows):
    net, inputs = network(sizes), torch.randn(rows, sizes[0], generator=generator_for(rows))
    layers = [torch.nn.Linear(*matrix.shape) for matrix, _ in net.layers()]
    for layer, (matrix, bias) in zip(layers, net.layers(), strict=True):
        layer.load_state_dict({"weight": matrix.t(), "bias": bias})
    twin = torch.nn.Sequential(*[each for layer in layers for each in (layer, torch.nn.ReLU())][:-1])
    torch.testing.assert_close(net(inputs), twin(inputs).detach())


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
    actions = Discrete(4).act(net(inputs), mask, uniform, 0.0)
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
    torch.testing.assert_close(gradient_by(net, lambda: (net(inputs) * slope).sum()), wanted)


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
            gradient = gradient_by(net, lambda net=net: (net(inputs) - wanted).square().sum() / 2)
            optimizer.descend(gradient, 0.02 * (1 - step / 400))
        losses[name] = float((net(inputs) - wanted).square().mean())
    covariance, basis = optimizer.soap.layers[0][:2]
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
    torch.testing.assert_close(advantages(reward, value, goes_on, 0.9, gae_lambda), torch.stack(expected))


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


@pytest.mark.parametrize("clocked", [False, True])
def test_a_skip_network_is_its_formula(clocked):
    net = SkipNetwork([7, 6, 5, 2], 4, clocked).initialise(generator_for(0), True, 1)
    (first, first_bias), (second, second_bias), (last, last_bias) = net.layers()
    x = torch.randn(9, 7, generator=generator_for(1))
    hidden = x @ first + first_bias
    hidden = torch.cat([hidden[:, :6].relu(), hidden[:, 6:] ** 2], dim=1)
    heads = torch.cat([x, hidden[:, 6:], (hidden @ second + second_bias).relu()], dim=1) @ last + last_bias
    clock = torch.cat([torch.ones(9, 1), x[:, 7 - CLOCK_FEATURES * clocked :]], dim=1)
    torch.testing.assert_close(net(x), torch.einsum("nh,nho->no", clock, heads.view(9, -1, 2)))
