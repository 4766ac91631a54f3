import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.kernels.mlp import choose_actions
from ray_stackelberg.policies.mlp import Network, apply_layers
from ray_stackelberg.policies.players import draw_actions
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.rollouts.pathwise import differentiable_layers, flat_gradients
from ray_stackelberg.rollouts.reinforce import advantages, categorical_gradient, scanned_advantages
from ray_stackelberg.training.optimizer import Optimizer

SIZES = st.lists(st.sampled_from([1, 3, 13, 63, 64, 65, 128, 150]), min_size=2, max_size=5)


def network(sizes, seed=0):
    return Network(sizes).initialise(generator_for(seed), False, 1)


@given(SIZES, st.sampled_from([0, 1, 5, 64, 131]), st.sampled_from([torch.float32, torch.float64]))
def test_both_backward_passes_match_autograd(sizes, rows, dtype):
    net, generator = network(sizes).to(dtype), generator_for(rows)
    inputs, slope = (torch.randn(rows, size, generator=generator, dtype=dtype) for size in (sizes[0], sizes[-1]))
    layers = differentiable_layers(net)
    expected = apply_layers(layers, inputs)
    trace = net.trace(inputs)
    torch.testing.assert_close(trace.output, expected.detach())
    torch.testing.assert_close(net(inputs), trace.output)
    wanted = flat_gradients((expected * slope).sum(), {"net": layers})["net"]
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
    for actions in (torch.from_numpy(compiled), draw_actions(net(inputs), mask, uniform)):
        assert set(actions.tolist()) == {1, 2}
        assert (actions == 1).float().mean() == pytest.approx(float(net(inputs)[0, 1:3].softmax(0)[0]), abs=1e-3)


@pytest.mark.parametrize("sizes", [[3, 4], [3, 64, 4]])
def test_the_policy_gradient_with_entropy_matches_autograd(sizes):
    net, generator = network(sizes), generator_for(0)
    inputs, gains, weights = (torch.randn(shape, generator=generator) for shape in [(9, 3), (9, 4), (9,)])
    gains[:, 3], layers = 0, differentiable_layers(net)
    log_policy = apply_layers(layers, inputs)[:, :3].log_softmax(dim=1)
    objective = weights @ ((gains[:, :3] - 0.3 * log_policy.exp()) * log_policy).sum(dim=1)
    found = categorical_gradient(net, inputs, (torch.arange(4) < 3).repeat(9, 1), gains, weights, 0.3)
    torch.testing.assert_close(found, flat_gradients(objective, {"net": layers})["net"])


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
