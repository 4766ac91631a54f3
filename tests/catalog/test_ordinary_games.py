"""Games as people write them are checked fairly, trained, and never asked about a state after their end."""

import numpy as np
import ordinary_inputs
import pytest
import torch
from support import ORDINARY, saved_run, trainer_for

from ray_stackelberg import Continuous, Game, InputError, NestedGDAConfig, Step, load, views
from ray_stackelberg.catalog.precision import default_dtype
from ray_stackelberg.evaluation.bellman import bellman_check
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.tune.preflight import configure

LIGHT = Effort(16, 8, 0.02)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Strict", {"lookahead": 3}),
        ("Strict", {"lookahead": 3, "pruning": True}),
        ("StrictListed", {"gradient": "reinforce", "critic": "minimax", "lookahead": 2}),
        ("StrictReals", {}),
        ("StrictReals", {"gradient": "pathwise"}),
        ("StrictReals", {"gradient": "ppo"}),
    ],
)
def test_no_method_is_called_after_the_end(name, settings):
    pair = trainer_for(f"{ORDINARY}:{name}", **settings).train(18).pair
    assert np.isfinite(judge(pair, effort=LIGHT)["gap"]["gap"])
    assert np.isfinite(bellman_check(pair.problem, pair.players(), states=2)["bellman_error"])


def test_a_view_calls_no_method_after_the_end():
    env, over = views.gymnasium_env(ordinary_inputs.Strict(), role="leader"), False
    env.reset(seed=0)
    while not over:
        observation, _, terminated, truncated, _ = env.step(0)
        over = terminated or truncated
    assert env.observation_space.contains(observation)


@pytest.mark.slow
def test_a_table_with_a_row_for_each_round_trains_and_exports(cli, tmp_path):
    from onnxruntime import InferenceSession

    run = saved_run(tmp_path, f"{ORDINARY}:Tariff", 30)
    assert cli("export", run).code == 0
    last = {"state": np.array([[23, 1]], np.float32), "round": np.array(23)}
    (action,) = InferenceSession(run / "export" / "leader.onnx").run(None, last)
    np.testing.assert_allclose(action, load(run).leader(last["state"], round=23), atol=1e-3)


@pytest.mark.parametrize("name", ["Tariff", "SpendsBudget", "StrictReals", "NoConstraints"])
def test_check_finds_no_fault_in_a_sound_game(cli, name):
    outcome = cli("check", f"{ORDINARY}:{name}")
    assert outcome.code == 0 and "Note" not in outcome.out, outcome.err + outcome.out


def test_a_gradient_that_the_estimator_does_not_need_is_a_note(cli):
    outcome = cli("check", f"{ORDINARY}:Detached")
    assert outcome.code == 0 and "Note: The gradient of step()'s state" in outcome.out
    with pytest.warns(UserWarning, match="disagrees with finite differences"):
        configure(f"{ORDINARY}:Detached", {"algorithm.gradient": "pathwise"}, False)


@pytest.mark.parametrize("command", ["check", "train", "solve"])
def test_a_mask_on_real_actions_is_refused(cli, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    outcome = cli(command, f"{ORDINARY}:MasksReals")
    assert outcome.code == 2 and "leader_mask() is for discrete actions" in outcome.err and "bounds" in outcome.err


def test_an_attribute_named_adversary_leaves_the_constraint_on():
    follower = trainer_for(f"{ORDINARY}:HasNoAdversary").train(5).pair.player("follower")
    assert follower.act(torch.randn(50, 2), torch.zeros(50, 1)).abs().max() <= 0.1


@pytest.mark.parametrize("gradient", ["ppo", "minimax"])
def test_other_attributes_of_wrapped_environments_mean_nothing(gradient):
    plain, named = (
        trainer_for(f"{ORDINARY}:{name}", gradient=gradient).train(2) for name in ("Cart", "NamedLikeAnEnvironment")
    )
    assert plain.tally.means() == named.tally.means()


def test_a_constraint_with_no_entries_trains():
    assert trainer_for(f"{ORDINARY}:NoConstraints").train(2).tally.means()["return"] > 0


def test_a_game_that_counts_its_rows_exports(cli, tmp_path):
    from onnxruntime import InferenceSession

    run, states = saved_run(tmp_path, f"{ORDINARY}:CountsRows", 2, lookahead=0), np.ones((3, 2), np.float32)
    assert cli("export", run).code == 0
    (action,) = InferenceSession(run / "export" / "leader.onnx").run(None, {"state": states, "round": np.array(0)})
    np.testing.assert_allclose(action, load(run).leader(states, round=0), atol=1e-5)


DOUBLE = """
import torch
from ray_stackelberg import Continuous, Game, Step
torch.set_default_dtype(torch.float64)
class Double(Game):
    leader_actions = follower_actions = Continuous(1, (-1, 1))
    horizon, discount, decay = 2, 1.0, torch.tensor([[0.5]], dtype=torch.{dtype})
    def start(self, count, generator): return torch.rand(count, 1, generator=generator, dtype=torch.{dtype})
    def constraint(self, state, a, b): return 0.5 - b @ self.decay
    def step(self, state, a, b, noise):
        assert torch.get_default_dtype() == torch.float64 and self.constraint(state, a, b).dtype == state.dtype
        return Step(state @ self.decay, ((a - state) ** 2 - b**2 + torch.ones(1))[:, 0])
class Free(Double):
    constraint = Game.constraint
    def observe_leader(self, state): return state @ self.decay
"""


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_file_that_sets_the_default_dtype_trains(cli, tmp_path, dtype):
    (tmp_path / "double.py").write_text(DOUBLE.format(dtype=dtype))
    name = f"{tmp_path}/double.py:Double"
    assert cli("check", name).code == 0
    run = saved_run(tmp_path / "run", name, 100, decay_iterations=100)
    assert torch.get_default_dtype() == torch.float32
    free = saved_run(tmp_path / "free", f"{tmp_path}/double.py:Free", 1, lookahead=0)  # A projection is slow to export.
    assert dtype == "float32" or cli("export", free).code == 0
    torch.set_default_dtype(torch.float64)  # As in a script that has imported the game.
    try:
        assert load(run).leader([[0.6]], round=0) == pytest.approx(0.6, abs=0.05)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_class_from_a_script_that_works_in_float64_trains(cluster):
    torch.set_default_dtype(torch.float64)
    try:

        class Double(Game):
            leader_actions = follower_actions = Continuous(1, (-1, 1))
            horizon, discount, decay = 2, 1.0, torch.tensor([[0.5]], dtype=torch.float64)

            def start(self, count, generator):
                return torch.rand(count, 1, generator=generator)

            def step(self, state, a, b, noise):
                return Step(state @ self.decay, (a**2 - b**2)[:, 0])

        algorithm = NestedGDAConfig().environment(Double).training(iterations_per_train=2).build_algo()
        assert algorithm.train()["outer_iterations"] == 2 and algorithm.get_policies().leader(
            [[0.5]], round=0
        ).shape == (1, 1)
        with default_dtype():  # As `train` calls it.
            assert configure(Double, {}, False).config.algorithm.gradient == "minimax"
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("game", "key", "value"),
    [
        ("budget", "game.params.horizon", 10**7),
        ("gymnasium:Pendulum-v1", "game.params.horizon", 10**7),
        ("budget", "algorithm.batch_size", 10**8),
        (f"{ORDINARY}:Cart", "algorithm.batch_size", 10**8),
        (f"{ORDINARY}:Cart", "algorithm.policy_layers", [64_000, 64_000]),
        (f"{ORDINARY}:Cart", "algorithm.critic_layers", [64_000]),
        (f"{ORDINARY}:Cart", "evaluation.games", 10**7),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_by_name(monkeypatch, game, key, value):
    monkeypatch.setattr("ray_stackelberg.training.memory.usable_bytes", lambda: 2e9)
    with pytest.raises(InputError, match=rf"(?=.*{key}).* GB of memory"):
        configure(game, {key: value}, False)


@pytest.mark.parametrize("command", ["evaluate", "tournament"])
def test_too_many_games_are_refused(cli, tmp_path, command):
    outcome = cli(command, saved_run(tmp_path, "budget", 1), "--games", 10**10)
    assert outcome.code == 2 and "games = 10,000,000,000 needs" in outcome.err
