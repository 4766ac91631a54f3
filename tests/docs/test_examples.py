"""The manual's examples, run as they are printed."""

import re
import runpy
import shlex
import shutil

import key_tables
import numpy as np
import pandas
import pytest
import torch
from browser import opened
from support import ROOT, bare_trainer, blocks, saved_run

from ray_stackelberg import Continuous, Discrete, Game, Step, load
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.trainer import Trainer


def defined(page, index, name):
    exec(blocks(page)[index], names := {"__name__": __name__})
    return names[name]


def trained(game, **settings):
    return Policies(Trainer(Problem(game), Settings(**settings)).train().pair)


class OneRound(Game):
    horizon, discount = 1, 1.0

    def start(self, count, generator):
        return torch.rand(count, 1, generator=generator)


class Matrix(OneRound):
    leader_actions, follower_actions = Discrete(2), Discrete(2)

    def step(self, state, a, b, noise):
        return Step(state, torch.tensor([[0.0, 2.0], [-2.0, -1.0]])[a, b])


def test_the_new_estimator_learns_with_the_new_optimiser_and_compiles(tmp_path):
    (own := tmp_path / "own.py").write_text("".join(blocks("extending.md")[:2]))
    rules = {"gradient": f"{own}:Plain", "optimizer": f"{own}:SignDescent", "compile": True}
    trainer = bare_trainer(Matrix(), **rules, outer_iterations=60, leader_lr=3e-3, follower_lr=3e-3).train()
    policies = Policies(trainer.pair)
    assert trainer.sampler.slow_path() is None and "losses" in trainer.updater.estimator.compiled
    assert policies.leader([[0.5]]) == 1 and policies.follower([[0.5]], [1]) == 1


def test_the_new_action_space_trains_with_nothing_else_changed():
    class Heading(OneRound):
        leader_actions, follower_actions = defined("extending.md", 2, "Angle")(), Continuous(1, bounds=(0, 1))

        def step(self, state, a, b, noise):
            return Step(state, (b - (a - 1).cos()).squeeze(1))

    policies = trained(Heading(), outer_iterations=100, decay_iterations=100, batch_size=32)
    assert policies.leader([[0.5]]) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(policies.follower([[0.5]], [[np.pi]]), 1, atol=0.01)


def test_the_tutorials_game_has_the_value_that_a_plain_grid_gives(cli, tmp_path):
    (tmp_path / "shop.py").write_text(blocks("tutorial.md")[0])
    stock, order, demand = np.ogrid[0:100:101j, 0:80:321j, 20:60:41j]
    left, value = stock + order - demand, np.zeros(101)
    for _ in range(8):
        cost = 2 * order + np.maximum(left, -9 * left) + 0.95 * np.interp(left, stock.ravel(), value)
        value = np.where(left >= -30, cost, -np.inf).max(axis=2).min(axis=1)
    found = cli("solve", f"{tmp_path}/shop.py:Shop", "--json").json()
    assert found["value"] == pytest.approx(np.trapezoid(value[:51]) / 50, rel=0.01)


def test_the_disturbance_of_ones_own_reaches_the_environment(tmp_path):
    (tmp_path / "gravity.py").write_text(blocks("environments.md")[0])
    params = {"adversary": f"{tmp_path}/gravity.py:Gravity", "disturbance": 0.5}
    game, speeds = bare_trainer("gymnasium:Pendulum-v1", params).problem, []
    for push in (-1.0, 1.0):
        state = game.start(1, torch.Generator().manual_seed(0))
        speeds.append(game.step(state, 0, torch.zeros(1, 1), torch.tensor([[push]]), torch.zeros(1, 1)).state[0, -1])
        game.release()
    assert abs(speeds[0] - speeds[1]) > 0.01


def test_the_tables_of_keys_are_those_of_the_code():
    assert key_tables.PAGE.read_text() == key_tables.rewritten(), "Run: python scripts/key_tables.py"


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A working folder that has the examples."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def commands(page):
    text = "".join(re.findall(r"```bash\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
    return [shlex.split(line, comments=True)[1:] for line in text.splitlines()]


def stock_by_dynamic_programming(stock, budget, first_round):
    """In whole units and whole swings. With a whole budget, the worst deviations are among those."""
    example, level = runpy.run_path(ROOT / "examples" / "stock.py"), torch.arange(151.0)
    game, value = example["Stock"](), torch.zeros(151, 4)
    rows = torch.cartesian_prod(level, torch.arange(4.0), torch.arange(91.0), torch.arange(-1.0, 2))
    state, order, deviation = rows.split([2, 1, 1], dim=1)
    for round in range(11, first_round - 1, -1):
        after, cost, _ = game.step(state, order, deviation, None, torch.full((len(rows),), round))
        q = cost + value[after[:, 0].long().clamp(max=150), after[:, 1].long().clamp(min=0)]
        q = q.where(after[:, 1] >= 0, -torch.inf).where(game.leader_constraint(state, order)[:, 0] >= 0, torch.inf)
        value = q.view(151, 4, 91, 3).amax(dim=3).amin(dim=2)
    return float(value[stock, budget])


def test_the_planning_page_gives_the_whole_trees_value_and_prices(cli, checkout):
    found = cli(*commands("planning.md")[0], "--json").json()
    exec(blocks("planning.md")[0], names := {})
    assert found["lower"] <= 73_515.5 <= names["worst_half_year"]["reward"].sum() + 0.1 <= found["upper"] < 73_590
    assert names["prices"] == pytest.approx([136, 51, 76.5], rel=1e-3)
    with opened(checkout / "runs" / "hydro" / "report.html") as page:
        assert "near equilibrium" in page.inner_text(".tiles")
        assert "budget_left" in page.text_content("#prices") and "upper" in page.text_content("#bounds")


def test_the_planning_pages_patrol_has_its_closed_form(cli, tmp_path):
    """A quarter of each night goes to the last site. The rest evens out the other two, at a harm of 5 / 3."""
    (tmp_path / "patrol.py").write_text(blocks("planning.md")[1])
    found = cli("solve", f"{tmp_path}/patrol.py:Patrol", "--json").json()
    assert found["lower"] <= 2 * (5 / 3 + 1) <= found["upper"] <= 1.001 * found["lower"]


@pytest.mark.slow
def test_the_plan_that_is_not_convex_and_its_report(cli, checkout):
    said = cli(*commands("planning.md")[1]).out
    names = {"plan": load("runs/stock"), "worst_year": pandas.read_csv("runs/stock/worst_case.csv").query("game == 0")}
    assert names["worst_year"]["reward"].sum() == pytest.approx(11_715, rel=1e-3)
    assert names["plan"].leader([[120.0, 3.0]], round=4) <= 30
    assert "Leader's worst case" in said and "order_the_forecast is 12,720" in said
    assert names["plan"].value([[120.0, 3.0]], round=4) == pytest.approx(
        stock_by_dynamic_programming(120, 3, 4), rel=2e-3
    )
    assert names["plan"].value([[150.0, 3.0]], round=0) == pytest.approx(
        stock_by_dynamic_programming(150, 3, 0), rel=2e-3
    )
    with opened(checkout / "runs" / "stock" / "report.html") as page:
        assert page.inner_text(".tiles div").startswith("Leader's worst case")
        assert "round = 5" in page.inner_text("#held")
        assert "budget_left" in page.text_content("#fields") and "stock" in page.text_content("#phase")
        with page.expect_download() as saved:
            page.locator("#phase .modebar-btn").first.dispatch_event("click")
        assert saved.value.suggested_filename.endswith(".svg")


@pytest.mark.slow
def test_the_safety_page_and_its_report(cli, cluster, checkout, monkeypatch):
    monkeypatch.setattr("ray_stackelberg.saved.attack.EFFORT", Effort(16, 8, 0.05))
    attack, train = commands("safety.md")
    assert cli(*attack, "--games", 50, "--json").json()["unsafe_rate"] > 0.5
    assert "Safe set:" in cli(*train, "algorithm.outer_iterations=600", "algorithm.decay_iterations=600").out
    exec(blocks("safety.md")[0], names := {})
    assert 2 < names["state"][0, 0] <= 3
    with opened(checkout / "runs" / "drone" / "report.html") as page:
        assert "Starts called safe" in page.inner_text(".tiles") and "guaranteed margin" in page.text_content("#fields")


@pytest.fixture
def cart(checkout, monkeypatch):
    for name, block in (("cart", 0), ("scipy_cart", 2)):
        (checkout / f"{name}.py").write_text(blocks("control.md")[block])
    monkeypatch.syspath_prepend(checkout)


def test_the_control_pages_three_models_agree_and_its_leader_deploys(cli, cart):
    models, state = runpy.run_path("scipy_cart.py"), torch.tensor([[0.1, -0.2, 1.0, 1.5, 0.0]])
    inputs = state, torch.ones(1, 1), torch.tensor([[0.1, 0.9]]), None, torch.tensor([3])
    ours, linear, solved = (models[name]().step(*inputs).state for name in ("Cart", "LinearCart", "SolvedCart"))
    assert ours == pytest.approx(solved, abs=1e-4) and ours == pytest.approx(linear, abs=1e-3)
    assert bare_trainer("scipy_cart.py:SolvedCart", {"horizon": 3}).train(1).settings.gradient == "reinforce"

    saved_run("runs/cart", "cart.py:Cart", 1, {"horizon": 5}, start_from="cart.py:pd_controller")
    assert cli(*commands("control.md")[3]).code == 0
    exec(blocks("control.md")[1], names := {})
    assert names["command"] == pytest.approx(names["model_command"], abs=1e-4)


@pytest.mark.slow
def test_the_control_pages_commands_improve_its_controller(cli, cluster, cart):
    attack, train, evaluate, _ = commands("control.md")
    theirs = cli(*attack, "--json").json()["worst_case"]
    assert "Ours is better" in " ".join(cli(*train).out.split())
    ours = cli("evaluate", "runs/cart", "--json").json()["worst_case"]
    assert ours < theirs and ours < cli(*evaluate, "--json").json()["worst_case"]
