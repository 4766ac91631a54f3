"""`train` and `sweep` from Python, and from a notebook."""

import json
from dataclasses import dataclass

import nbformat
import numpy as np
import pytest
import torch
from nbclient import NotebookClient
from support import ROOT

from ray_stackelberg import Continuous, Game, InputError, Step, sweep, train
from ray_stackelberg.saved.assets import problem_from
from ray_stackelberg.tune.preflight import configure

SHORT = {"algorithm.outer_iterations": 20, "checkpoint.every": 20}


def local_class():
    weights = torch.tensor([1.0, 2.0])

    def cost(state, a):
        return ((state - a) ** 2) @ weights[:1]

    @dataclass
    class Local(Game):
        pull: float = 0.5
        horizon: int = 3
        discount = 1.0
        leader_actions = follower_actions = Continuous(1, (-1, 1))

        def start(self, count, generator):
            return torch.rand(count, 1, generator=generator)

        def step(self, state, a, b, noise):
            return Step(self.pull * (state + b), cost(state, a))

    return Local


@pytest.mark.slow
def test_a_class_with_no_file_of_its_own_trains_and_has_one_gap(cluster, cli, tmp_path, capsys):
    run = train(local_class()(pull=0.25), out=tmp_path, overrides=SHORT)
    printed, gap = capsys.readouterr().out, run.evaluate("best-response")
    assert run.path == tmp_path and run.policies().game.pull == 0.25 and run.summary()["gradient"] == "minimax"
    assert "Chose algorithm.gradient = minimax" in printed and f"gap: {gap['gap']:.3g} ±" in printed
    assert {"explained_variance", "leader_entropy", "follower_kl"} <= set(run.history())
    assert gap["gap"] == -run.summary()["score"] and gap == cli("evaluate", tmp_path, "--json").json()
    (tmp_path / "gap.json").unlink()
    assert run.evaluate()["gap"] == pytest.approx(gap["gap"], rel=1e-4)


@pytest.mark.slow
def test_a_sweep_takes_a_dict_and_a_failure_raises(cluster, tmp_path):
    quick = {**SHORT, "evaluation.score": "reference", "report.at_end": False}
    config = {"game": local_class(), "sweep": {"space": {"algorithm.leader_lr": {"grid": np.array([1e-4, 1e-2])}}}}
    assert sorted(sweep(config, tmp_path / "sweep", quick).history()["algorithm.leader_lr"]) == [1e-4, 1e-2]
    with pytest.raises(RuntimeError, match="diverged"):
        train(
            "linear_quadratic", tmp_path / "run", {**quick, "algorithm.leader_lr": 1e9, "algorithm.horizon_warmup": 0}
        )


def test_an_instance_that_its_arguments_do_not_rebuild_is_refused():
    game = local_class()()
    game.discount = 0.5
    with pytest.raises(InputError, match="differs from"):
        configure(game, {}, False)


def test_arguments_that_json_cannot_hold_are_written_into_the_code():
    plan = configure(local_class()(pull=torch.tensor([0.125])), {}, False)
    config, assets = plan.config, plan.assets
    assert problem_from(config.game.name, config.game.params, assets).game.pull.tolist() == [0.125]


@pytest.mark.slow
def test_the_example_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", 4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    shown = json.dumps([cell.get("outputs") for cell in notebook.cells])
    assert "<progress" in shown and "Verdict: near equilibrium" in shown
