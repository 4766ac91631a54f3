"""A replay gives the bits of the plain call, or is not used."""

import copy
import gc
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import OWN, ROOT, STATED, WIDE, same_bits, trainer_for

from ray_stackelberg.backend import Fused, Replayed, masked_apply, mostly_apply, replay
from ray_stackelberg.policies.mlp import Network
from ray_stackelberg.problem import Problem
from ray_stackelberg.rollouts.draws import generator_for
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.players import PlayerPair

THERMOSTAT = f"{ROOT / 'examples' / 'thermostat.py'}:Thermostat"
SMALL = {"batch_size": 16, "policy_layers": [8], "critic_layers": [8]}
NETWORK = Network([3, 8, 3]).initialise(generator_for(0), True, 1.0)
TABLE = torch.arange(5.0)


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    """Replays begin early, and no check against the plain call hides a wrong one."""
    monkeypatch.setattr(replay, "CALLS_BEFORE_RECORDING", 2)
    monkeypatch.setattr(replay, "is_due_for_check", lambda calls: False)


def replayed_calls(replayed):
    return sum(each.replay.calls - each.replay.abandoned for each in replayed.by_shapes.values() if each.replay)


def batches(count=8):
    return [torch.randn(40, 3, generator=generator_for(seed)) for seed in range(count)]


def rare_rows(x):
    return masked_apply(x[:, 0] > 2, x, lambda rows: rows.cumsum(dim=1) * len(rows), x)


@torch.no_grad()
@pytest.mark.parametrize(
    "function",
    [
        lambda x: {"both": (NETWORK(x).max(dim=1).values, None), "copy": x.t().flatten()},
        lambda x: NETWORK.gradient(NETWORK.trace(x), x.sin()),
        lambda x: mostly_apply(x[:, 0] > -1.5, -x, NETWORK, x),
        rare_rows,
    ],
)
def test_it_follows_its_inputs_and_leaves_earlier_results_alone(function):
    replayed = Replayed(function)
    torch.testing.assert_close([replayed(x) for x in batches()], [function(x) for x in batches()], rtol=0, atol=0)
    assert replayed_calls(replayed) == 7


@torch.no_grad()
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * 2 if x.sum() > 0 else x,
        lambda x: x * float(x[0, 0]),
        lambda x: x + x.tolist()[0][0],
        lambda x: torch.from_numpy(x.numpy() * 2),
        lambda x: x[x > 0].sum(),
        lambda x: x.clone().add_(1),
        lambda x: torch.zeros(3).add_(x[0]),
        lambda x: x + torch.randn(3, generator=generator_for(0)),
        lambda x: mostly_apply(x[:, 0] > -1.5, x, lambda rows: rows @ torch.ones(3, 3), x),
    ],
)
def test_what_a_list_of_steps_cannot_hold_is_called_as_it_is(function):
    replayed = Replayed(function)
    assert all(torch.equal(replayed(x), function(x)) for x in batches())
    assert replayed.failure and not replayed_calls(replayed)


@torch.no_grad()
def test_a_fault_in_a_loop_is_left_to_torch():
    replayed = Replayed(Fused(lambda index: TABLE[index]))
    assert [float(replayed(torch.tensor([index]))) for index in range(5)] == TABLE.tolist()
    with pytest.raises(IndexError):
        replayed(torch.tensor([5]))


@torch.no_grad()
def test_the_check_drops_a_replay_that_has_frozen_a_number(monkeypatch):
    monkeypatch.setattr(replay, "is_due_for_check", lambda calls: calls == 3)
    factors = [1]
    replayed = Replayed(lambda x: x * factors[-1])
    for factor in range(2, 8):
        factors.append(factor)
        found = replayed(torch.ones(1))
    assert float(found) == 7 and "other results" in replayed.failure


@pytest.mark.parametrize(
    ("source", "params"),
    [
        (THERMOSTAT, {}),
        (f"{OWN}:Inventory", {}),
        (f"{WIDE}:Ovens", {"ovens": 3, "horizon": 4}),
        (f"{STATED}:Tank", {}),
        ({"game": "tic_tac_toe"}, {}),
    ],
)
def test_training_has_the_same_bits_with_and_without_replays(monkeypatch, source, params):
    def state():
        gc.collect()
        trainer = trainer_for(source, params, **SMALL).train(12)
        return trainer.updater.state(), sum(replayed_calls(each) > 0 for each in alive() if each not in before)

    def alive():
        return [each for each in gc.get_objects() if type(each) is Replayed]

    before = alive()
    with_replays, used = state()
    monkeypatch.setattr(replay, "CALLS_BEFORE_RECORDING", -1)
    assert same_bits(with_replays, state()[0]) and used >= 1 + (source != {"game": "tic_tac_toe"})


@pytest.fixture(scope="module")
def thermostat():
    return trainer_for(THERMOSTAT, **SMALL).train(30).pair


def test_a_loaded_leader_decides_as_in_plain_torch_from_any_thread(thermostat):
    policies, states = Policies(thermostat), torch.linspace(-3, 3, 200)[:, None]
    plain = Problem(thermostat.problem.game)
    plain.why_uncompiled = "it is the reference"
    in_torch = Policies(PlayerPair(plain, thermostat.settings, thermostat.vectors)).leader(states, 1)
    policies.leader(states[:1], 1)
    with ThreadPoolExecutor(4) as pool:
        one_by_one = torch.cat(list(pool.map(lambda state: policies.leader(state[None], 1), states)))
    assert torch.equal(one_by_one, policies.leader(states, 1))
    assert torch.isclose(one_by_one, in_torch, atol=1e-5).float().mean() > 0.98  # A near tie may tip.
    assert replayed_calls(policies._players["leader"].search.replayed)


def test_a_loaded_leader_follows_a_change_of_its_game(thermostat):
    def policies_of(game):
        return Policies(PlayerPair(Problem(game), thermostat.settings, thermostat.vectors))

    policies, state = policies_of(copy.copy(thermostat.problem.game)), torch.tensor([[2.0]])
    before = [policies.leader(state, 1) for _ in range(5)][-1]
    policies.game.fuel_price = 500.0
    after = policies.leader(state, 1)
    assert after.abs() < before.abs() - 0.1 and torch.allclose(after, policies_of(policies.game).leader(state, 1))
