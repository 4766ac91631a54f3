"""Each `algorithm` key must change a run's weights or its deployed actions."""

import pytest
import torch
from support import WIDE, saved_run, trainer_for

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.estimators.registry import ESTIMATORS
from ray_stackelberg.evaluation.matches import evaluation_draws, play_match
from ray_stackelberg.policies.players import RandomPlayer

SMALL = {"batch_size": 16, "policy_layers": [8], "critic_layers": [8], "decay_iterations": 3, "leader_lr": 0.05}
GRID, BUDGET = ("grid_reach_avoid", {"size": 4, "horizon": 5}), ({"game": "budget"}, {"horizon": 4})
BASES = {
    "reinforce": (*BUDGET, {"gradient": "reinforce"}),
    "listed": ({"game": GRID[0]}, GRID[1], {"gradient": "reinforce"}),
    "pathwise": (*BUDGET, {"gradient": "pathwise"}),
    "ppo": (*BUDGET, {"gradient": "ppo", "epochs": 2, "minibatches": 2}),
    "minimax": (*BUDGET, {"gradient": "minimax"}),
    "listed minimax": ({"game": GRID[0]}, GRID[1], {"gradient": "minimax"}),
    "played backups": (*GRID, {"backup_states": 16}),
    "descent ascent": (f"{WIDE}:Budgets", {"goods": 2, "horizon": 3}, {"gradient": "descent_ascent"}),
}
EVERY, LAGRANGIAN, CRITICS = (
    list(BASES),
    ["reinforce", "pathwise", "ppo"],
    [name for name in BASES if name != "pathwise"],
)
#: A changed value, and the bases on which it must show.
CHANGES = {
    "schedule": ("simultaneous", EVERY),
    "gradient": ("ppo", ["reinforce"]),
    "inner_iterations": (2, [*(name for name in EVERY if name != "descent ascent"), "concave reply"]),
    "batch_size": (18, EVERY),
    "leader_lr": (0.1, EVERY),
    "follower_lr": (0.1, EVERY),
    "critic_lr": (0.1, CRITICS),
    "multiplier_lr": (0.1, LAGRANGIAN),
    "leader_lr_decay": ("sqrt", ["reinforce", "minimax"]),
    "follower_lr_decay": ("sqrt", ["reinforce", "minimax"]),
    "critic_lr_decay": ("sqrt", CRITICS),
    "multiplier_lr_decay": ("sqrt", LAGRANGIAN),
    "decay_iterations": (9, ["minimax", "descent ascent"]),
    "optimizer": ("radam", ["reinforce"]),
    "beta1": (0.1, ["reinforce", "minimax"]),
    "beta2": (0.5, ["reinforce", "minimax"]),
    "max_gradient_norm": (1e-7, ["reinforce"]),
    "policy": ("linear", EVERY),
    "policy_layers": ([4], ["reinforce"]),
    "init": ("uniform", ["reinforce"]),
    "parameter_bound": (0.1, ["reinforce"]),
    "action_noise": (0.5, [*LAGRANGIAN, "minimax", "descent ascent"]),
    "entropy": (0.5, ["listed", "ppo", "listed minimax", "played backups"]),
    "exploring_starts": (1.0, ["exploring", "exploring minimax"]),
    "horizon_warmup": (4, [*LAGRANGIAN, "played backups"]),
    "critic": ("shared", ["reinforce"]),
    "critic_network": ("linear", CRITICS),
    "critic_layers": ([4], CRITICS),
    "gae_lambda": (0.1, ["reinforce", "listed", "ppo"]),
    "normalize_advantages": (False, ["reinforce", "listed", "ppo"]),
    "backup_states": (24, ["played backups"]),
    "tremble": (0.5, ["listed ppo", "minimax", "listed minimax", "played backups"]),
    "lookahead": (2, ["listed minimax", "played backups"]),
    "noise_nodes": (6, ["minimax", "descent ascent"]),
    "reachable_starts": (0.9, ["minimax", "listed minimax", "descent ascent"]),
    "worst_sequences": (True, ["sequences"]),
    "disturbance_warmup": (5, ["disturbed"]),
    "training_discount": (0.3, ["ppo", "disturbed"]),
    "moves": (4000, ["minimax", "descent ascent"]),
    "leader_warmup": (2, ["pathwise", "descent ascent"]),
    "held_noise": (0.5, ["pathwise"]),
    "outlier_ratio": (0.5, ["pathwise"]),
    "rollout_rounds": (8, ["disturbed"]),
    "running_units": (True, ["disturbed"]),
    "correlated_noise": (False, ["long ppo"]),
    "clip_ratio": (0.001, ["ppo"]),
    "epochs": (3, ["ppo"]),
    "minibatches": (3, ["ppo"]),
    "clock": (False, ["reinforce", "minimax", "descent ascent"]),
    "normalize": (False, ["reinforce", "minimax", "descent ascent"]),
    "whiten": (True, ["reinforce", "minimax"]),
    "feasibility": ("never", [*LAGRANGIAN]),
    "lagrangian": ("paper", LAGRANGIAN),
    "penalty": (9.0, LAGRANGIAN),
    "multiplier": ("state", LAGRANGIAN),
    "multiplier_max": (1e-3, LAGRANGIAN),
    "mixed": (True, ["listed"]),
    "iterate": ("average", ["reinforce", "minimax", "descent ascent"]),
    "average_from": (2, ["reinforce"]),
    "frozen_leader": ("idle", [*LAGRANGIAN, "minimax"]),
    "frozen_follower": ("spender", [*LAGRANGIAN, "minimax"]),
}
BASES["listed ppo"] = (*BASES["listed"][:2], {"gradient": "ppo", "epochs": 1})
BASES["exploring"] = ({"game": "reach_avoid"}, {"horizon": 2}, {"gradient": "reinforce"})
BASES["exploring minimax"] = (*BASES["exploring"][:2], {"gradient": "minimax"})
# One step of ascent already solves `Budgets`, which is linear in the reply.
BASES["concave reply"] = (f"{WIDE}:Saturated", {"states": 4, "horizon": 3}, {})
BASES["sequences"] = (f"{WIDE}:Masses", {"horizon": 3}, {})
BASES["disturbed"] = ("gymnasium:Pendulum-v1", {"horizon": 5}, {"epochs": 1})
BASES["long ppo"] = ("gymnasium:Pendulum-v1", {"horizon": 51}, {"epochs": 1, "batch_size": 4})
SLOW = {"reinforce", "listed", "ppo", "minimax", "listed minimax", "played backups"}
TESTED_ALONE = {"pruning", "outer_iterations", "start_from", "time_limit", "target_gap", "compile"}


def trainer_on(base, **changes):
    source, params, settings = BASES[base]
    return trainer_for(source, params, **SMALL | settings | changes)


def result_of(trainer):
    """The actions against random players, and the policies and their averages."""
    problem, players, found = trainer.train(3).problem, trainer.pair.players(), []
    for pair in (
        (players["leader"], RandomPlayer(problem, "follower")),
        (RandomPlayer(problem, "leader"), players["follower"]),
    ):
        rows = play_match(problem, *pair, evaluation_draws(problem, 40, 0)).rollout
        found += [rows.leader.action.tolist(), rows.follower.action.tolist()]
    return found + [network.weights.tolist() for name, network in trainer.vectors.items() if name.endswith("_average")]


@pytest.mark.parametrize("base", [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in BASES])
def test_each_key_changes_the_result(base):
    plain = result_of(trainer_on(base))
    assert plain == result_of(trainer_on(base))
    tried = {key: value for key, (value, bases) in CHANGES.items() if base in bases}
    assert [key for key, value in tried.items() if result_of(trainer_on(base, **{key: value})) == plain] == []


def test_every_key_has_a_test():
    assert set(Settings.model_fields) == CHANGES.keys() | TESTED_ALONE
    assert all(key in CHANGES or key in TESTED_ALONE for each in ESTIMATORS.values() for key in each.own_keys())


def test_outer_iterations_and_time_limit_end_the_run():
    assert trainer_on("pathwise", outer_iterations=7).train().iteration == 7
    assert trainer_on("pathwise", outer_iterations=7, time_limit=1e-9).train().iteration == 1


def test_a_run_that_its_time_limit_will_cut_short_still_ends_on_small_steps():
    moves = []
    for seconds in (0, 999):
        trainer = trainer_on("pathwise", time_limit=1000, leader_lr_decay="linear", decay_iterations=1000)
        before, trainer.timer.seconds = trainer.vectors["leader"].weights.clone(), seconds
        moves.append(float((trainer.train(1).vectors["leader"].weights - before).abs().max()))
    assert moves == pytest.approx([0.05, 0.0005], rel=0.01)


def test_start_from_begins_with_the_earlier_runs_actions_and_architecture(tmp_path):
    earlier = saved_run(tmp_path / "earlier", BUDGET[0], 3, BUDGET[1], gradient="pathwise", **SMALL)
    warm, source = (
        trainer_for(BUDGET[0], {"horizon": 4, "noise": 0.3}, start_from=str(earlier)),
        trainer_on("pathwise").train(3),
    )
    states = torch.linspace(-1, 1, 9)[:, None]
    assert (warm.settings.gradient, warm.settings.policy_layers) == ("pathwise", [8])
    assert torch.equal(warm.pair.player("leader").act(states), source.pair.player("leader").act(states))
    for other in ({"policy_layers": [9]}, {"policy": "tanh"}):
        with pytest.raises(ValueError, match="other policies"):
            trainer_for(BUDGET[0], start_from=str(earlier), **other)


def test_a_key_that_the_estimator_does_not_read_is_named():
    from ray_stackelberg.tune.preflight import configure

    notes = configure(BUDGET[0], {"algorithm.gradient": "minimax", "algorithm.penalty": 9}, False).notes
    assert notes == [
        "algorithm.penalty = 9.0 is ignored: the minimax estimator does not read it. To use it, set "
        "algorithm.gradient to one of pathwise, ppo, reinforce."
    ]
