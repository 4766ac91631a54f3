"""`algorithm.target_gap`, the phases of a trial, and the tasks that share its full measure."""

import json

import pytest
import ray
import torch
from support import STATED, WIDE, gradient_by, same_bits, saved_state, summary, trained, wait_for

from ray_stackelberg import InputError, train
from ray_stackelberg.api import resume
from ray_stackelberg.evaluation.judging import Judge
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.evaluation.target import relative_gap
from ray_stackelberg.policies.mlp import Network
from ray_stackelberg.policies.skip import SkipNetwork
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.saved.players import pair_from
from ray_stackelberg.tune import judging_tasks
from ray_stackelberg.tune.judging_tasks import JudgingTasks
from ray_stackelberg.tune.launch import launch
from ray_stackelberg.tune.messages import Job
from ray_stackelberg.tune.observer import Observer
from ray_stackelberg.tune.preflight import configure
from ray_stackelberg.tune.restarts import Measured, RestartingAlgorithm
from ray_stackelberg.tune.trial import StackelbergTrial

GRID = {"game": {"name": "grid_reach_avoid", "params": {"size": 4, "horizon": 5}}}
SHORT = {
    "algorithm.outer_iterations": 4, "algorithm.decay_iterations": 4, "algorithm.batch_size": 64, "checkpoint.every": 4,
    "algorithm.critic_layers": [32], "algorithm.policy_layers": [16], "report.at_end": False,
}  # fmt: skip


@pytest.mark.parametrize("make", [Network, lambda sizes: SkipNetwork(sizes, 3, True)])
@pytest.mark.parametrize("hidden", [(4,), (4, 5), (4, 5, 3)])
def test_a_wider_network_begins_as_the_same_function_and_uses_its_new_units(make, hidden):
    generator = torch.Generator().manual_seed(0)
    narrow, wide = (make((7, *(each + more for each in hidden), 2)).initialise(generator, True, 1.0) for more in (0, 3))
    wide.grow_from(narrow)
    inputs = torch.randn(50, 7, generator=generator)
    torch.testing.assert_close(wide(inputs), narrow(inputs))
    gradient = gradient_by(wide, lambda: wide(inputs).sum())
    assert gradient[wide.weights == 0].any()


def test_the_relative_gap_is_of_the_smaller_of_the_value_and_the_scale():
    def share(value, **more):
        return relative_gap({"gap": 1.0, "tolerance": 5.0, "value": value, "worst_case": 25.0, **more}, 0.05)

    assert [share(-50), share(1e6), share(0), share(None)] == pytest.approx([0.02, 0.01, 0.1, 0.04])
    assert share(50, infeasible_rate=0.1) == float("inf") and share(50, safety={"missed_share": 0.3}) == 0.3


@pytest.mark.parametrize("more", [{"algorithm.frozen_leader": "random"}, {"sweep.scheduler": "asha"}])
def test_a_target_is_refused_where_it_means_nothing(more):
    with pytest.raises(InputError, match="target_gap"):
        configure(GRID, {"algorithm.target_gap": 0.01, **more}, "sweep.scheduler" in more)


@pytest.mark.slow
def test_a_run_restarts_until_its_target_is_met_and_a_finished_run_resumes_to_the_same(cluster, tmp_path, capsys):
    class Phases(Observer):
        def in_phases(self, counts):
            seen.update(counts)

    seen, target = set(), {"algorithm.target_gap": 0.01}
    found = launch(configure(GRID, SHORT | target, False), folder_at(tmp_path / "whole"), observer=Phases())
    assert found["target_met"] and found["restarts"] > 0 and {"compiling", "training"} <= seen
    assert found["outer_iterations"] > 4 and not found.get("timed_out")

    run = train(GRID, tmp_path / "resumed", SHORT)
    assert run.evaluate()["verdict"] == "exploitable"
    resume(run.path, target)
    assert "The target of 1% is met" in capsys.readouterr().out
    assert same_bits(saved_state(run.path).tensors, saved_state(tmp_path / "whole").tensors)
    (run.path / "gap.json").unlink()
    assert run.evaluate()["verdict"] == "near_equilibrium"
    with pytest.raises(InputError, match="has restarted"):
        resume(run.path, {"algorithm.outer_iterations": 10_000})


def test_a_target_that_time_does_not_allow_is_said_to_be_missed(cluster, tmp_path, capsys):
    train(GRID, tmp_path, SHORT | {"algorithm.target_gap": 0.01, "algorithm.time_limit": 1e-3})
    assert summary(tmp_path)["target_met"] is False and "NOT met" in capsys.readouterr().out


@pytest.mark.slow
def test_the_best_players_outlive_a_restart_and_a_resume(cluster, tmp_path):
    plan = configure(GRID, SHORT | {"algorithm.target_gap": 0.01}, False)
    job = Job("best", plan.config, plan.assets, None)
    training = RestartingAlgorithm(job, str(tmp_path), JudgingTasks(job))
    training.algorithm.train()
    best, weights = training.full_measure(), training.algorithm._pair().vectors["critic"].weights
    training.keep_if_best(best)
    training.go_on()
    training.algorithm.train()
    job.state = training.checkpoint().encode()

    resumed = RestartingAlgorithm(job, str(tmp_path), JudgingTasks(job))
    assert resumed.outer_iterations == 12 and resumed.algorithm.settings.critic_layers == [48]
    assert resumed.deploy_best(Measured({}, None, 2 * best.relative_gap)).metrics == best.metrics
    deployed = pair_from(resumed.algorithm.env_runner.problem, plan.config, plan.assets, resumed.checkpoint().tensors)
    assert torch.equal(deployed.vectors["critic"].weights, weights)
    resumed.deploy_best(Measured({}, None, best.relative_gap / 2))
    assert not any(name.startswith("best.") for name in resumed.checkpoint().tensors)


@pytest.mark.parametrize(
    ("source", "params"),
    [(f"{STATED}:Prices", {}), pytest.param(f"{WIDE}:Budgets", {"goods": 4, "horizon": 3}, marks=pytest.mark.slow)],
)
def test_tasks_find_the_very_judgement_that_the_trial_does_alone(cluster, source, params):
    plan = configure(source, {f"game.params.{key}": value for key, value in params.items()}, False)
    pair, results, effort = trained(source, 20, params).pair, [], Effort(steps=10, work=0.05)

    class Patient(JudgingTasks):
        def _result(self, task, problem):
            ray.wait([task])
            results.append(super()._result(task, problem))
            return results[-1]

    tasks = Patient(Job("tasks", plan.config, plan.assets, None), effort)
    tasks.prepare(pair.problem)
    helped = Judge(pair, effort=effort, helper=tasks).judgement()
    assert len(results) == 2 and None not in results
    assert json.dumps(helped) == json.dumps(Judge(pair, effort=effort).judgement())


def test_a_task_that_gets_no_core_is_not_waited_for(cluster):
    @ray.remote(num_cpus=2)
    class Hog:
        def ready(self):
            return True

    plan, hog = configure(GRID, SHORT, False), Hog.remote()
    tasks = JudgingTasks(Job("full", plan.config, plan.assets, None))
    ray.get(hog.ready.remote())
    tasks.preparing = tasks._start(judging_tasks._groundwork, None)
    assert not any(tasks.groundwork(None)) and not tasks.running
    ray.kill(hog)


@pytest.mark.parametrize("has_core", [True, False])
def test_deferred_scores_give_the_reports_of_a_trial_that_stops_for_each(cluster, monkeypatch, has_core):
    """With no core, the tasks are asked for and never begin."""

    def reports(defers):
        monkeypatch.setattr(JudgingTasks, "has_core", lambda _: defers)
        trial, found = StackelbergTrial({"job": Job("deferred", plan.config, plan.assets, None)}), []
        while not found or found[-1].status == "running":
            if has_core and trial.deferred.waiting and trial.phase == "judging":
                wait_for(trial.deferred.is_due)
            found.append(trial.step()["progress"])
        assert (trial.tasks.here is not None and trial.tasks.here.scorer is None) == (defers and has_core)
        trial.cleanup()
        return found

    def rows(found):
        timed = "seconds", "moves_per_second"
        scored = [each for each in found if each.scored]
        return [(each.state, {key: each.metrics[key] for key in each.metrics.keys() - timed}) for each in scored]

    plan = configure(GRID, SHORT | {"algorithm.outer_iterations": 6, "checkpoint.every": 2}, False)
    if not has_core:
        monkeypatch.setattr(judging_tasks, "judging", judging_tasks.judging.options(resources={"absent": 1}))
    deferred, plain = reports(True), reports(False)
    assert rows(deferred) == rows(plain) and [each.outer_iterations for each in deferred if each.scored] == [2, 4, 6]
    sent = [each.outer_iterations for each in deferred if each.state or each.held]
    assert sent == sorted(sent) and "scoring" not in {each.phase for each in deferred}
