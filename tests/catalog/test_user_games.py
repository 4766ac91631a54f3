import sys
import types
from typing import ClassVar

import pytest
import torch
from games import Line, Tiny
from gymnasium.utils.env_checker import check_env
from pettingzoo.classic import tictactoe_v3
from pettingzoo.test import api_test, seed_test
from pettingzoo.utils import BaseWrapper
from support import ROOT, trainer_for

from ray_stackelberg import Continuous, InputError, Step, views
from ray_stackelberg.catalog.check import examine
from ray_stackelberg.catalog.games import build_problem, built_in_games, game_files
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.comparisons import evaluate
from ray_stackelberg.saved.loading import Policies


@pytest.mark.parametrize(
    "name", [*built_in_games(), f"{ROOT}/examples/thermostat.py:Thermostat", "pettingzoo:tictactoe_v3"]
)
def test_sound_games_pass_the_check(cli, name):
    outcome = cli("check", name)
    assert outcome.code == 0, outcome.err


def broken(base=Line, **methods):
    return type("Broken", (base,), methods)()


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (broken(step=lambda _, s, a, b, n: Step(s, a + b)), "reward has the wrong shape"),
        (broken(constraint=lambda _, s, a, b: (s - b)[:, 0]), "constraint() has the wrong shape"),
        (broken(start=lambda _, n, g: torch.zeros(n, 1).double()), "dtype"),
        (broken(step=lambda _, s, a, b, n: (s, a[:, 0])), "Return Step"),
        (broken(step=lambda _, s, a, b, n: Step(s, a[:, 0].log())), "NaN"),
        (
            broken(step=lambda _, s, a, b, n: Step(s + a.detach(), b[:, 0])),
            "by the leader's action is broken",
        ),
        (broken(step=lambda _, s, a, b, n: Step(s, (0 * b[:, 0]).sqrt())), "is NaN"),
        (broken(step=lambda _, s, a, b, n: Step(s + torch.randn_like(s), b[:, 0])), "unseeded randomness"),
        (broken(start=lambda _, n, g: torch.rand(n, 1)), "start() has unseeded randomness"),
        (broken(step=lambda _, s, a, b, n: Step(s.add_(a), b[:, 0])), "in place"),
        (broken(step=lambda _, s, a, b, n: Step(s, b[:, 0] + a.sum())), "mixes the games"),
        (broken(constraint=lambda _, s, a, b: -1 - b * b), "no feasible action"),
        (broken(Tiny, constraint=lambda _, s, a, b: -a[:, None].float()), "no feasible action"),
        (broken(step=lambda _, s, a, b, n: 1 / 0), "ZeroDivisionError"),
        (broken(leader_actions=3, follower_actions=Continuous(1)), "Discrete or Continuous"),
    ],
)
def test_the_check_finds(game, words):
    assert words in "\n".join(line for lines in examine(Problem(game)) for line in lines)


def test_a_games_files_rebuild_it_once_the_originals_are_gone(tmp_path):
    (tmp_path / "price_list.py").write_text("PRICE = 7\n")
    (tmp_path / "mine.py").write_text(
        "import price_list\nfrom ray_stackelberg_envs.budget import Budget\n"
        "class Mine(Budget):\n    price = price_list.PRICE\n"
    )
    name = f"{tmp_path}/mine.py:Mine"
    files = game_files(name, {})
    for path in tmp_path.glob("*.py"):
        path.unlink()
    assert files.keys() == {"mine.py", "price_list.py"}
    assert build_problem(name, {}, {name: files}).game.price == 7


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", built_in_games())
def test_each_view_passes_its_librarys_check(name):
    from ray.rllib.utils.pre_checks.env import check_multiagent_environments

    params = {} if name == "tic_tac_toe" else {"horizon": 6}
    api_test(views.pettingzoo_env(name, **params), num_cycles=20)
    seed_test(lambda: views.pettingzoo_env(name, **params), num_cycles=10)
    check_multiagent_environments(views.multi_agent_env(name, **params))
    for role in ("leader", "follower"):
        check_env(views.gymnasium_env(name, role, **params), skip_render_check=True)


def test_the_gymnasium_leader_is_paid_the_followers_loss():
    env = views.gymnasium_env("budget", "leader", "spender")
    (state, _), _ = env.reset(seed=0)
    assert env.step([0.5])[1] == pytest.approx(-(0.25 + state - 0.5))


def test_pettingzoo_trains_and_its_masks_hold():
    trainer = trainer_for("pettingzoo", batch_size=32)
    result = evaluate(trainer.train(40).pair, "random", 200, 0, Effort())
    # A random first player wins 58% of games against a random second.
    assert result["as_leader"]["leader_win_rate"] > 0.7
    env, policies = tictactoe_v3.env(), Policies(trainer.pair)
    env.reset()
    for act in (policies.leader, policies.follower) * 2:
        observation = env.last()[0]
        (action,) = act([observation])
        assert observation["action_mask"][action]
        env.step(action)


class Generous(BaseWrapper):
    def step(self, action):
        super().step(action)
        self.env.rewards.update({agent: abs(reward) for agent, reward in self.env.rewards.items()})


class Crowded(BaseWrapper):
    possible_agents: ClassVar = ["a", "b", "c"]


@pytest.mark.parametrize(("wrapper", "words"), [(Generous, "not zero-sum"), (Crowded, "3 players")])
def test_unfit_environments_are_refused_by_name(monkeypatch, wrapper, words):
    module = types.ModuleType("unfit")
    module.env = lambda: wrapper(tictactoe_v3.env())
    monkeypatch.setitem(sys.modules, "unfit", module)
    with pytest.raises(InputError, match=words):
        build_problem("pettingzoo:unfit", {})
