"""Games with a `target_margin`, against closed forms."""

from dataclasses import dataclass

import pytest
import torch
from reach_games import Docking, Homing, is_won
from support import ROOT, trained, trainer_for

from ray_stackelberg import InputError, load
from ray_stackelberg.saved.loading import Policies


def assert_wins_what_it_claims(game, policies):
    state = game.start(2000, torch.Generator().manual_seed(3))
    is_claimed, truth = policies.safety_margin(state, 0) >= 0, game.can_be_won(state)
    assert 0.5 < truth.double().mean() < 0.95 and is_claimed[truth].double().mean() > 0.9
    assert is_won(game, policies.leader, state[is_claimed]).double().mean() >= 0.995


def test_solve_finds_the_set_and_its_leader_does_not_dawdle(cli, tmp_path):
    source = f"{ROOT}/benchmarks/reach_games.py:Homing"
    said = cli("solve", source, "game.params.axes=1", "--out", tmp_path / "run")
    assert said.code == 0 and "Reach-avoid set:" in said.out, said.err
    assert_wins_what_it_claims(Homing(1), policies := load(tmp_path / "run"))
    assert is_won(Homing(1, horizon=3), policies.leader, torch.tensor([[0.55], [-0.55]])).all()
    with pytest.raises(InputError, match="no filter"):
        policies.filter([[0.0]], [[0.0]], 0)


@pytest.mark.slow
def test_training_finds_the_set_in_four_states():
    assert_wins_what_it_claims(Docking(2), Policies(trained(Docking(2), 2000).pair))


@dataclass
class FarAway(Homing):
    def target_margin(self, state):
        return state[:, 0] - 100


@dataclass
class Paid(Homing):
    def step(self, state, push, gust, noise):
        return super().step(state, push, gust, noise)._replace(reward=push[:, 0] ** 2)


def test_a_target_out_of_reach_is_named(cli):
    said = cli("check", f"{__file__}:FarAway", "game.params.axes=1")
    assert "may be out of reach from every start" in " ".join((said.out + said.err).split())


def test_a_target_beside_rewards_is_refused():
    with pytest.raises(InputError, match="target_margin"):
        trainer_for(Paid(1))
