"""Games as people write them, and the code and data that go with them."""

import numpy as np
import pytest
import torch
from support import TRAPS, saved_run, trainer_for

from ray_stackelberg import load
from ray_stackelberg.catalog import packing
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.tune.preflight import configure

QUICK = {"outer_iterations": 150, "decay_iterations": 150, "batch_size": 64}


def judged(name, **settings):
    trainer = trainer_for(f"{TRAPS}:{name}", **QUICK | settings).train()
    return trainer, judge(trainer.pair)["gap"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("gradient", ["auto", pytest.param("reinforce", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["Walk", "ReadsValues", "StepsInPlace", "CountsOn"])
def test_each_way_to_write_a_walk_is_worth_30(name, gradient):
    trainer, gap = judged(name, gradient=gradient, leader_lr=1e-2, follower_lr=1e-2)
    assert (gap["gap"], gap["leader_worst_case"]["return"], gap["exact"]) == (0, 30, name == "CountsOn")
    assert trainer.tally.means()["return"] > 15 and judge(trainer.pair)["gap"] == gap


def test_hidden_chance_is_seeded_warned_of_and_never_exact():
    with pytest.warns(UserWarning, match="chance from a generator of its own"):
        first, second = (trainer_for(f"{TRAPS}:RollsItsOwnDice", **QUICK).train(20) for _ in range(2))
    assert torch.equal(first.vectors["leader"].weights, second.vectors["leader"].weights)
    from ray_stackelberg.evaluation.replies import Effort

    gaps = [judge(each.pair, 100, 0, Effort(steps=20, work=0.1))["gap"] for each in (first, second)]
    assert gaps[0] == gaps[1] and not gaps[0]["exact"] and gaps[0]["verdict"] != "near_equilibrium"


def test_small_units_give_no_negative_gap():
    _, gap = judged("Millimetres", outer_iterations=300, decay_iterations=300)
    assert 0 <= gap["gap"] < 0.05 and gap["leader_worst_case"]["return"] == pytest.approx(1.96, abs=1e-3)


@pytest.mark.parametrize("gradient", ["auto", pytest.param("reinforce", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["Tariff", "YesOrNo"])
def test_the_loaded_follower_is_the_judged_one_and_feasible(cli, tmp_path, name, gradient):
    run = saved_run(tmp_path, f"{TRAPS}:{name}", 150, gradient=gradient, leader_lr=2e-2, follower_lr=1e-2, **QUICK)
    played = load(run).follower(np.linspace(0, 1, 9)[:, None], np.zeros(9, int))
    assert played.max() <= 0.6 and played.min() > (0.599 if gradient == "auto" else 0.3)
    own, gap = (cli("evaluate", run, "--against", each, "--json").json() for each in ("self", "best-response"))
    assert own["violation"] == 0 and gap["value"] == pytest.approx(6, abs=0.01)
    assert own["return"] == pytest.approx(gap["follower_worst_case"]["return"], abs=0.05)


GAME = """
import torch
from pathlib import Path
from ray_stackelberg import Continuous, Game, Step
{header}
class Mine(Game):
    leader_actions = follower_actions = Continuous(1, (-1, 1))
    horizon, discount, price = 2, 1.0, {price}
    def start(self, count, generator): return torch.rand(count, 1, generator=generator)
    def step(self, state, a, b, noise): return Step(state, self.price + (a * b)[:, 0])
"""


def write_game(folder, price, header="", **files):
    folder.mkdir(exist_ok=True)
    for name, text in {"game.py": GAME.format(header=header, price=price), **files}.items():
        (folder / name).write_text(text)


def test_two_runs_with_different_helpers_keep_their_own(cli, tmp_path, monkeypatch):
    for price in (1, 20):
        write_game(tmp_path / "code", "helper.PRICE", "import helper", **{"helper.py": f"PRICE = {price}"})
        saved_run(tmp_path / f"run{price}", f"{tmp_path}/code/game.py:Mine", 1)
    assert [load(tmp_path / name).game.price for name in ("run1", "run20")] == [1, 20]
    assert len(cli("tournament", tmp_path / "run1", tmp_path / "run20", "--games", 2, "--json").json()["leaders"]) == 3


@pytest.mark.parametrize(
    "price", ['float((Path(__file__).parent / "price.txt").read_text())', 'float(open("price.txt").read())']
)
def test_a_data_file_travels_with_the_run(tmp_path, monkeypatch, price):
    write_game(tmp_path / "code", price, **{"price.txt": "7"})
    monkeypatch.chdir(tmp_path / "code")
    saved_run(tmp_path / "run", "game.py:Mine", 1)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "code" / "price.txt").unlink()
    assert load(tmp_path / "run").game.price == 7


def test_a_file_that_is_left_behind_is_named(tmp_path, monkeypatch):
    write_game(tmp_path / "code", f'float(open("{tmp_path}/code/price.txt").read())', **{"price.txt": "7"})
    with pytest.warns(UserWarning, match=r"price\.txt, which is left behind"):
        configure(f"{tmp_path}/code/game.py:Mine", {}, False)
    write_game(tmp_path / "large", 'float((Path(__file__).parent / "big.txt").read_text())', **{"big.txt": "7.000"})
    monkeypatch.setattr(packing, "MAX_DATA_BYTES", 3)
    with pytest.warns(UserWarning, match=r"big\.txt, which is left behind"):
        assert not any(
            name.endswith("big.txt") for name in configure(f"{tmp_path}/large/game.py:Mine", {}, False).assets.files
        )


def test_a_reward_that_is_nan_is_refused_before_training(cli, tmp_path):
    write_game(tmp_path, "torch.nan")
    outcome = cli("train", f"{tmp_path}/game.py:Mine", "algorithm.gradient=pathwise", "--out", tmp_path / "run")
    assert outcome.code == 2 and "reward is NaN" in outcome.err
