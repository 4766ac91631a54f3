"""Gymnasium environments beside Stable-Baselines3's PPO, with the settings published in its RL Zoo.

    pip install stable-baselines3; python benchmarks/gymnasium_peer.py [--processes 2]

Ours has nothing set but the game. Both are scored undisturbed on the same 30 starts every few CPU-seconds, which
are not counted. The peer stops at its published length, at `PEER_SECONDS`, or once it has held the goal thrice.
"""

import statistics
import sys
import time

import numpy as np
import torch
from shared import bare_trainer, measured, row, timed

from ray_stackelberg.catalog.games import build_game
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.evaluation.matches import evaluation_draws, meet
from ray_stackelberg.evaluation.replies import Effort, trained_replies
from ray_stackelberg.policies.players import RandomPlayer, ScriptedPlayer

GOALS = {"Pendulum-v1": -200, "CartPole-v1": 475, "Acrobot-v1": -100}
OTHER_GOALS = {"MountainCar-v0": -120, "MountainCarContinuous-v0": 90}
ZOO = {
    "Pendulum-v1": (4, 100_000, False, {
        "n_steps": 1024, "gae_lambda": 0.95, "gamma": 0.9, "n_epochs": 10, "learning_rate": 1e-3, "use_sde": True,
        "sde_sample_freq": 4,
    }),
    "CartPole-v1": (8, 100_000, False, {
        "n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98, "n_epochs": 20,
        "learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.2 * left,
    }),
    "Acrobot-v1": (16, 1_000_000, True, {"n_steps": 256, "gae_lambda": 0.94, "gamma": 0.99, "n_epochs": 4}),
}  # fmt: skip
SEEDS, STARTS, PEER_SECONDS, HARD = (0, 1, 2), 30, 150, 0.3


def score(game, leader, follower=None, starts=STARTS):
    """Undisturbed, or against `follower`."""
    with game.at_strength(game.disturbance if follower else 0):
        return -float(
            meet(
                game, leader, follower or RandomPlayer(game, "follower"), evaluation_draws(game, starts, 0)
            ).returns.mean()
        )


def against_a_fresh_adversary(game, leader):
    """The worst of four snapshots of a PPO adversary that is trained against the frozen agent."""
    replies = trained_replies(game, Settings(gradient="minimax"), leader, Effort(), 0)
    return min(score(game, leader, reply) for _, reply in replies)


def ours(name, seed, disturbance):
    trainer, seconds = timed(
        lambda: bare_trainer(f"gymnasium:{name}", {"disturbance": disturbance}, seed), time.process_time
    )
    game, reached = trainer.game, None
    while trainer.iteration < trainer.settings.outer_iterations:
        seconds += timed(lambda: trainer.train(4), time.process_time)[1]
        if (
            reached is None
            and disturbance < HARD
            and score(game, trainer.pair.player("leader")) >= (GOALS | OTHER_GOALS)[name]
        ):
            reached = seconds
    leader = trainer.pair.player("leader")
    robust = against_a_fresh_adversary(game, leader) if disturbance == HARD else None
    return {"return": score(game, leader), "reached": reached, "seconds": seconds, "robust": robust}


def peer(name, seed, disturbance):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    (copies, steps, normalise, settings), game = ZOO[name], build_game(f"gymnasium:{name}", {"disturbance": HARD})
    env = VecNormalize(make_vec_env(name, copies, seed), gamma=0.99) if normalise else make_vec_env(name, copies, seed)
    model, scores, clock = PPO("MlpPolicy", env, seed=seed, **settings), [], {"used": 0.0, "since": time.process_time()}

    def act(state):
        seen = game.observe_leader(state).numpy()
        return game.actions.encode(model.predict(env.normalize_obs(seen) if normalise else seen, deterministic=True)[0])

    leader = ScriptedPlayer(game, "leader", act)

    def goes_on(*_):
        if (spent := time.process_time() - clock["since"]) > max(1.5, clock["used"] / 8):
            clock["used"] += spent
            scores.append((clock["used"], score(game, leader)))
            clock["since"] = time.process_time()
        held = len(scores) > 2 and min(each for _, each in scores[-3:]) >= GOALS[name]
        return clock["used"] < PEER_SECONDS and not (held and name != "Pendulum-v1")

    model.learn(steps, goes_on)
    reached = next((seconds for seconds, each in scores if each >= GOALS[name]), None)
    robust = against_a_fresh_adversary(game, leader) if name == "Pendulum-v1" else None
    return {"return": score(game, leader), "reached": reached, "seconds": clock["used"], "robust": robust}


def connect_four(source, seed, _):
    trainer, seconds = timed(lambda: bare_trainer(source, seed=seed, time_limit=120).train(), time.process_time)
    game, wins = trainer.game, {}
    for role, rival in (("leader", "follower"), ("follower", "leader")):
        wins[role] = meet(
            game, trainer.pair.player(role), RandomPlayer(game, rival), evaluation_draws(game, 1000, 0)
        ).rates()[f"{role}_win_rate"]
    return {**wins, "seconds": seconds}


def run(who, *case):
    torch.manual_seed(0)
    return {"ours": ours, "peer": peer, "connect_four": connect_four}[who](*case)


if __name__ == "__main__":
    cases = [(who, name, seed, 0.05) for seed in SEEDS for name in GOALS for who in ("ours", "peer")]
    cases += [("ours", "Pendulum-v1", seed, HARD) for seed in SEEDS]
    cases += [("ours", name, 0, 0.05) for name in OTHER_GOALS]
    cases += [("connect_four", source, 0, 0) for source in ("pettingzoo:connect_four_v3", "examples/connect_four.yaml")]
    found = measured(run, cases, "runs/gymnasium", int(sys.argv[-1]) if sys.argv[1:] else 1)
    for who, name, disturbance in dict.fromkeys((who, name, last) for who, name, _, last in cases):
        runs = [each for case, each in found.items() if (*case[:2], case[3]) == (who, name, disturbance)]
        figures = {key: [each[key] for each in runs if each[key] is not None] for key in runs[0]}
        row(
            who,
            name,
            disturbance,
            *(f"{key} {statistics.median(v):.3g} {np.round(v, 2).tolist()}" for key, v in figures.items() if v),
        )
