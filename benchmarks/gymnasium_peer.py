"""Gymnasium environments beside Stable-Baselines3's PPO, with the settings published in its RL Zoo.

    pip install stable-baselines3 'gymnasium[mujoco]'; python benchmarks/gymnasium_peer.py [--processes 2]

Ours has nothing set but the game. Both are scored undisturbed on the same 30 starts as they train, at times that are
not counted. Nor are imports and compiling. The peer stops at its published length, or once it has the greatest return
there is; on Acrobot, where it takes longest, the seeds after the first stop at the goal.
"""

import statistics
import time

import numpy as np
import torch
from pendulum import worst_case
from shared import bare_trainer, measured, processes_asked, row, timed

from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.evaluation.matches import evaluation_draws, meet
from ray_stackelberg.evaluation.replies import Effort, trained_replies
from ray_stackelberg.policies.players import RandomPlayer, ScriptedPlayer

GOALS = {"Pendulum-v1": -200, "CartPole-v1": 475, "Acrobot-v1": -100, "InvertedPendulum-v5": 950}
GREATEST = {"CartPole-v1": 500, "InvertedPendulum-v5": 1000}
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
    "InvertedPendulum-v5": (1, 1_000_000, True, {
        "n_steps": 32, "batch_size": 64, "gae_lambda": 0.9, "gamma": 0.999, "n_epochs": 5, "learning_rate": 2.22425e-4,
        "ent_coef": 1.37976e-7, "clip_range": 0.4, "max_grad_norm": 0.3, "vf_coef": 0.19816,
    }),
}  # fmt: skip
SEEDS, STARTS, HARD = (0, 1, 2), 30, 0.3


class Stopwatch:
    """CPU-seconds of training. Until the goal is reached, a score is due after each tenth more of them."""

    def __init__(self, goal):
        self.goal, self.reached, self.last = goal, None, -np.inf
        self.used, self.since = 0.0, time.process_time()

    def glance(self, scoring):
        spent = time.process_time() - self.since
        if spent > (max(0.3, self.used / 10) if self.reached is None else self.used):
            self.used, self.last = self.used + spent, scoring()
            self.reached = self.reached or (self.used if self.last >= self.goal else None)
            self.since = time.process_time()

    def figures(self):
        return {"reached": self.reached, "seconds": self.used + time.process_time() - self.since}


def score(problem, leader, follower=None, starts=STARTS):
    """Undisturbed, or against `follower`."""
    with problem.simulator.at_strength(problem.simulator.disturbance if follower else 0):
        return -float(
            meet(
                problem, leader, follower or RandomPlayer(problem, "follower"), evaluation_draws(problem, starts, 0)
            ).returns.mean()
        )


def against_a_fresh_adversary(problem, leader):
    """The worst of four snapshots of a PPO adversary that is trained against the frozen agent."""
    replies = trained_replies(problem, leader, Effort(), 0)
    return min(score(problem, leader, reply) for _, reply in replies)


def robustness(problem, leader):
    """On the pendulum."""
    exact = worst_case(lambda seen: leader.act(torch.cat([-torch.ones(len(seen), 3), seen], dim=1), None, 0), HARD)
    return {"robust": against_a_fresh_adversary(problem, leader), "worst": exact}


def ours(name, seed, disturbance):
    bare_trainer(f"gymnasium:{name}").train(1)
    watch = Stopwatch((GOALS | OTHER_GOALS)[name])
    trainer = bare_trainer(f"gymnasium:{name}", {"disturbance": disturbance}, seed)
    problem, leader = trainer.problem, trainer.pair.player("leader")
    while trainer.iteration < trainer.settings.outer_iterations:
        trainer.train(1)
        if disturbance < HARD:
            watch.glance(lambda: score(problem, leader))
    found = {**watch.figures(), "return": score(problem, leader)}
    return found | (robustness(problem, leader) if disturbance == HARD else {})


def peer(name, seed, disturbance):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    (copies, steps, normalise, settings), problem = ZOO[name], build_problem(f"gymnasium:{name}", {"disturbance": HARD})
    PPO("MlpPolicy", name, n_steps=64).learn(64)
    watch, enough = Stopwatch(GOALS[name]), GOALS[name] if name == "Acrobot-v1" and seed else GREATEST.get(name, np.inf)
    env = make_vec_env(name, copies, seed)
    env = VecNormalize(env, gamma=settings["gamma"]) if normalise else env
    model = PPO("MlpPolicy", env, seed=seed, **settings)

    def act(state):
        seen = problem.observe(state, 0).numpy()
        return problem.simulator.actions.encode(
            model.predict(env.normalize_obs(seen) if normalise else seen, deterministic=True)[0]
        )

    leader = ScriptedPlayer(problem, "leader", act)

    def goes_on(*_):
        watch.glance(lambda: score(problem, leader))
        return watch.last < enough

    model.learn(steps, goes_on)
    found = {**watch.figures(), "return": score(problem, leader)}
    return found | (robustness(problem, leader) if name == "Pendulum-v1" else {})


def connect_four(source, seed, _):
    trainer, seconds = timed(lambda: bare_trainer(source, seed=seed, time_limit=120).train(), time.process_time)
    problem, wins = trainer.problem, {}
    for role, rival in (("leader", "follower"), ("follower", "leader")):
        wins[role] = meet(
            problem, trainer.pair.player(role), RandomPlayer(problem, rival), evaluation_draws(problem, 1000, 0)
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
    found = measured(run, cases, "runs/gymnasium", processes_asked(__doc__))
    for who, name, disturbance in dict.fromkeys((who, name, last) for who, name, _, last in cases):
        runs = [each for case, each in found.items() if (*case[:2], case[3]) == (who, name, disturbance)]
        figures = {key: [each[key] for each in runs if each[key] is not None] for key in runs[0]}
        row(
            who,
            name,
            disturbance,
            *(f"{key} {statistics.median(v):.3g} {np.round(v, 2).tolist()}" for key, v in figures.items() if v),
        )
