"""PPO with nothing set beside Stable-Baselines3's, with its defaults and `VecNormalize`, after 500,000 steps.

    pip install stable-baselines3 'gymnasium[mujoco]'; python benchmarks/locomotion.py [--processes 2]

Both train and are scored undisturbed. Walker2d was kept out of tuning. Run it again to resume.
It then trains a Hopper with and without an attack on its observations, and attacks each afresh.
"""

import statistics
import time

from gymnasium_peer import score
from shared import bare_trainer, measured, processes_asked, row, timed

from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.evaluation.robustness import rising_attack
from ray_stackelberg.policies.players import ScriptedPlayer

TASKS, SEEDS, STEPS, STARTS = ("Hopper-v5", "HalfCheetah-v5", "Walker2d-v5"), (0, 1, 2), 500_000, 10
ATTACK = 1.0


def ours(name, seed):
    trainer = bare_trainer(f"gymnasium:{name}", {"disturbance": 0}, seed, moves=2 * STEPS).train()
    return trainer.problem, trainer.pair.player("leader")


def peer(name, seed):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    problem, env = build_problem(f"gymnasium:{name}", {"disturbance": 0}), VecNormalize(make_vec_env(name, 1, seed))
    model = PPO("MlpPolicy", env, seed=seed).learn(STEPS)

    def act(state):
        seen = env.normalize_obs(problem.observe(state, 0).numpy())
        return problem.simulator.actions.encode(model.predict(seen, deterministic=True)[0])

    return problem, ScriptedPlayer(problem, "leader", act)


def attacked(disturbance, seed):
    """What `sweep examples/hopper.yaml` gives as `attacked/STRENGTH`."""
    params = {"adversary": "observation", "disturbance": disturbance}
    pair = bare_trainer("gymnasium:Hopper-v5", params, seed).train().pair
    return rising_attack(pair, pair.player("leader"), ATTACK)


def run(who, name, seed):
    trained, seconds = timed(lambda: {"ours": ours, "peer": peer}[who](name, seed), time.process_time)
    return {"return": score(*trained, starts=STARTS), "seconds": seconds}


if __name__ == "__main__":
    cases = [(who, name, seed) for seed in SEEDS for name in TASKS for who in ("ours", "peer")]
    found = measured(run, cases, "runs/locomotion", processes_asked(__doc__))
    for who, name in dict.fromkeys(case[:2] for case in cases):
        runs = [found[who, name, seed] for seed in SEEDS]
        row(who, name, *(f"{key} {statistics.median(each[key] for each in runs):.0f}" for key in runs[0]))
    cases = [(disturbance, seed) for seed in SEEDS for disturbance in (0.0, ATTACK)]
    for case, returns in measured(attacked, cases, "runs/locomotion", processes_asked(__doc__)).items():
        row(*case, *(f"{key} {value:.0f}" for key, value in returns.items()))
