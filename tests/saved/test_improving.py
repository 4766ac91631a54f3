"""`attack` against the clock, and training that starts from the user's controller."""

import pytest
import torch
from plant_games import Quadrotor, cascade
from plants import gradient_attack
from support import ROOT, saved_run, trainer_for

from ray_stackelberg import InputError, attack, load
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.verdict import baseline_sentences
from ray_stackelberg.saved.players import open_pair

PLANTS = f"{ROOT}/benchmarks/plant_games.py"


def replayed(game, found):
    table = found.scenario()
    start = state = torch.tensor(table.query("round == 0")[list(game.state_names)].to_numpy())
    total = 0
    for _, rows in table.groupby("round"):
        state, cost, _ = game.step(state, cascade(state), torch.tensor(rows[["wind_x", "wind_z"]].to_numpy()), None)
        total = total + cost
    return start, float(total.mean())


def test_an_attack_matches_gradient_ascent_on_whole_sequences(capsys):
    game = Quadrotor(horizon=15)
    found = attack(game, leader=cascade, games=10, progress=True)
    start, total = replayed(game, found)
    assert 0.99 * gradient_attack(game, cascade, start, 40) <= found.worst_case == pytest.approx(total, rel=1e-4)
    assert "the worst case so far" in "".join(capsys.readouterr())


@pytest.mark.parametrize("cause", ["at its time limit", "by Ctrl-C"])
def test_a_stopped_attack_gives_the_worst_so_far(cause, monkeypatch):
    game = Quadrotor(horizon=15)
    if cause == "by Ctrl-C":

        def interrupt(*_):
            raise KeyboardInterrupt

        monkeypatch.setattr("ray_stackelberg.saved.attack_watch.AttackWatch.take", interrupt)
    with pytest.warns(UserWarning, match=f"stopped {cause}"):
        found = attack(game, leader=cascade, games=10, time_limit=None if cause == "by Ctrl-C" else 1e-3)
    assert found.bound == "lower" and found.worst_case == pytest.approx(replayed(game, found)[1], rel=1e-4)


def test_the_leader_starts_as_the_controller_and_both_are_judged_alike(tmp_path):
    settings = {"start_from": f"{PLANTS}:cascade"}
    run = saved_run(tmp_path / "run", f"{PLANTS}:Quadrotor", 1, {"horizon": 8}, **settings)
    state = Quadrotor().start(200, torch.Generator().manual_seed(9)).requires_grad_()
    action = load(run).leader(state, 0)
    assert (action - cascade(state)).abs().mean() < 0.15 * cascade(state).std()
    assert torch.autograd.grad(action.sum(), state)[0][:, 1].mean() < -1  # The higher it is, the less thrust.

    gap = judge(open_pair(run), 8, effort=Effort(16, 8, 0.05))["gap"]
    theirs = gap["baseline"]["worst_case"]
    assert theirs == pytest.approx(attack(Quadrotor(8), leader=cascade, games=8).worst_case, rel=0.01)
    assert gap["baseline"]["is_beaten"] == (gap["worst_case"] < theirs)
    no_better = gap | {"baseline": gap["baseline"] | {"is_beaten": False}}
    assert "NO better" in baseline_sentences(no_better)[0]


def test_a_controller_that_does_not_fit_the_game_is_refused_before_training():
    with pytest.raises(InputError, match="raised an error"):
        trainer_for(f"{PLANTS}:NoisyCart", start_from=f"{PLANTS}:cascade")
