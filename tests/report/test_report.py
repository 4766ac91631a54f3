import json
import math
import shutil

import pandas
import pytest
from browser import opened
from support import FIXTURES, summary

from ray_stackelberg import sweep
from ray_stackelberg.evaluation.exact import solve
from ray_stackelberg.report.charts import cycles
from ray_stackelberg.runs.ranking import ranked_settings
from ray_stackelberg_envs.grid_reach_avoid import GridReachAvoid

HOSTILE = '=1+1</script><img src=x onerror="window.ran=1">'


@pytest.fixture
def large_sweep(tmp_path):
    """The fixture's trials, listed 500 times under values that try to be markup and formulas."""
    folder = shutil.copytree(FIXTURES / "v1" / "sweep", tmp_path / "sweep")
    saved = summary(folder)
    trials = []
    for number in range(500):
        trial = saved["trials"][number % 2]
        values = {
            "algorithm.leader_lr": (number + 1) / 1e4,
            "algorithm.inner_iterations": number % 3,
            "game.params.x": HOSTILE,
        }
        trials.append({**trial, "setting": number, "values": values, "score": trial["score"] + number})
    trials[0].update(status="diverged", error="not finite", score=None)
    (folder / "summary.json").write_text(
        json.dumps({**saved, "trials": trials, "settings": ranked_settings(trials, 1)})
    )
    return folder


@pytest.mark.slow
def test_the_report_works_offline_at_500_trials(cli, large_sweep):
    assert "Best-response gap" in cli("report", large_sweep, "--watch").out
    report = large_sweep / "report.html"
    assert report.stat().st_size < 15e6
    assert pandas.read_csv(large_sweep / "results.csv")["game.params.x"][0] == "'" + HOSTILE
    with opened(report) as page:
        assert HOSTILE in page.inner_text("#verdict") and "1 of 500 trials" in page.inner_text(".warning")
        assert page.evaluate("window.ran") is None
        assert page.locator("#trials tbody tr").count() == 500
        assert page.locator(".chart.js-plotly-plot").count() == page.locator(".chart").count() == 9
        for first in ("0.0001", "0.05"):
            page.click("#trials th:has-text('leader_lr')")
            assert page.inner_text("#trials tbody tr td:nth-child(4)") == first

        assert "Best response to our leader" in page.inner_text("#replay")
        start = page.inner_html("#board")
        page.click("#play")
        page.wait_for_function("scrub.value > 2")
        assert page.inner_html("#board") != start
        page.fill("#scrub", "0")
        assert page.inner_html("#board") == start
        page.set_viewport_size({"width": 380, "height": 800})
        page.wait_for_function("document.documentElement.scrollWidth <= 380")


@pytest.mark.slow
def test_a_game_with_no_drawing_gets_its_policies_value_and_losses(cli, tmp_path):
    run = shutil.copytree(FIXTURES / "v1" / "run", tmp_path / "run")
    assert cli("report", run).code == 0
    with opened(run / "report.html") as page:
        assert page.locator("#board").count() == 0 and page.locator("#tournament").count() == 1
        assert "ray-stackelberg train" in page.inner_text("body")
        assert page.locator("#fields .js-plotly-plot").count() == 4 and "feasible" in page.inner_text("#fields")


def test_cycling_is_told_from_converging():
    assert cycles([{"return": math.sin(step)} for step in range(30)])
    assert not cycles([{"return": 0.7**step * math.cos(step)} for step in range(30)])
    assert not cycles([{"return": float(step)} for step in range(30)])


@pytest.mark.slow
def test_a_study_ranks_within_each_game_and_plots_against_the_parameter(cluster, tmp_path, capsys):
    space = {"game.params.horizon": {"grid": [2, 5]}}
    config = {"game": {"name": "grid_reach_avoid", "params": {"size": 4}}, "sweep": {"space": space, "seeds": [0, 1]}}
    sweep(config, tmp_path, {"algorithm.outer_iterations": 4, "checkpoint.every": 4})
    assert "Highest score:" not in capsys.readouterr().out
    table = pandas.read_csv(tmp_path / "results.csv")
    values = [solve(GridReachAvoid(size=4, horizon=each)).value for each in table["game.params.horizon"]]
    assert table["value"].tolist() == pytest.approx(values) and (table["worst_case"] >= table["value"] - 1e-9).all()
    with opened(tmp_path / "report.html") as page:
        assert "horizon" in page.text_content("#study-0") and "worst case" in page.text_content("#studies")
