import json
import subprocess
import sys

import pytest
from support import GAMES, ROOT

from ray_stackelberg import InputError
from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.config.files import parse_overrides, presets, read_config
from ray_stackelberg.config.sections import Config, Resources, Sweep
from ray_stackelberg.runs.ranking import best_trial, ranked_settings
from ray_stackelberg.tune.placement import bundles, fits
from ray_stackelberg.tune.preflight import configure
from ray_stackelberg.tune.search import OptunaSearch, Search

TEXT = "# é\ngame:\n  name: budget\nalgorithm:\n  leader_lr: 1e-3\n  outer_iterations: 10_000\n"
VALUES = {"game": {"name": "budget"}, "algorithm": {"leader_lr": 0.001, "outer_iterations": 10000}}
BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace(": ", ":\xa0").encode(),
        json.dumps(VALUES, indent="\t").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "c.yaml").write_bytes(content)
    assert read_config(tmp_path / "c.yaml") == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2\n", r"c.yaml, line 2: duplicate key .seed."),
        ("game:\n\tname: budget\n", r"c.yaml, line 2: .*tab"),
        ("algorithm:\n  leader_lr: 0,001\n", r"c.yaml, line 2: 0,001 has a decimal comma"),
        ("algorithm: {leader_lr: 0,5}\n", r"line 1: 0,5 has a decimal comma"),
        ("x: {grid: [0,001, 0,01]}\n", r"line 1: 0,001 has a decimal comma"),
        ("seed: !!python/object/apply:os.getpid []\n", "tag"),
        (BOMB, "aliases"),
        ("a: &a [*a]\n", "aliases"),
        ("a: " + "[" * 5000, "nesting"),
        ("#" * 1_000_001, "over 1 MB"),
        ("", "mapping"),
    ],
    ids=lambda value: value[:20],
)
def test_unreadable_files_are_refused_with_file_and_line(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "c.yaml")


def test_arguments_split_by_ray_submit_are_joined():
    assert parse_overrides(["a=[1,", "2]", "b={grid:", "[1,3]}", "c=1e-3"]) == {
        "a": [1, 2],
        "b": {"grid": [1, 3]},
        "c": 0.001,
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train budget algorithm.leder_lr=0.1", ["algorithm.leder_lr", "0.1", "'leader_lr'"]),
        ("train budget algorithm.leader_lr=-1", ["algorithm.leader_lr", "-1", "more than 0"]),
        ("train budget algorithm.leader_lr=.nan", ["algorithm.leader_lr", "finite"]),
        ("train budget algorithm.batch_size=many", ["algorithm.batch_size", "'many'", "integer"]),
        ("train budget algorithm.batch_size=true", ["algorithm.batch_size", "True"]),
        ("train budget algorithm.schedule=nestd", ["'nestd'", "'nested'"]),
        ("train budget game.name=budgit", ["'budgit'", "'budget'"]),
        ("train budget game.params.discout=1", ["game.params.discout", "'discount'"]),
        ("train budget game.params.discount=2", ["game.params.discount", "1.0 or less"]),
        ("train reach_avoid game.params.variant=stakelberg", ["'stackelberg'"]),
        ("train linear_quadratic game.params.A=[[1]]", ["B =", "1 rows"]),
        ("train reach_avoid algorithm.gradient=pathwise", ["pathwise", "discrete", "'reinforce'"]),
        ("train reach_avoid algorithm.lookahead=2", ["minimax"]),
        ("train reach_avoid algorithm.frozen_leader=chasr", ["'chasr'", "'chaser'"]),
        ("train budget resources.env_runners=200", ["200 x", "exist"]),
        ("train budget resources.gpus_per_learner=64", ["64 GPU", "exist"]),
        (f"train budget game.name={GAMES}:Lime", ["'Lime'", "'Line'"]),
        ("train budget game.name=nowhere:Game", ["nowhere"]),
        ("train budjet", ["'budjet'", "'budget'"]),
        ("train budget leader_lr", ["KEY=VALUE"]),
        ("train budget algorithm.gradient=minmax", ["'minmax'", "'minimax'"]),
        ("train budget algorithm.start_from=nowhere", ["start_from", "'nowhere'"]),
        ("train budget callbacks=[os:path]", ["callbacks", "'path'"]),
        (f"train {GAMES}", ["games.py:Class"]),
        ("train gymnasium:Pendulm-v1", ["Pendulm"]),
        ("sweep quickstart sweep.scheduler=pbt sweep.space.algorithm.batch_size={grid: [8, 9]}", ["pbt", "batch_size"]),
        ("sweep budget", ["no `sweep` section"]),
        (
            "sweep quickstart sweep.space.algorithm.leader_lr={grid:[1,-2]}".replace("grid:", "grid: "),
            ["leader_lr", "-2"],
        ),
        ("sweep quickstart sweep.space.algorithm.batch={grid: [1]}", ["'batch_size'"]),
        ("sweep quickstart sweep.space.algorithm.entropy={loguniform: [0, 1]}", ["low > 0"]),
        ("sweep quickstart sweep.samples=20000", ["160,000", "100,000"]),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, tmp_path, arguments, words):
    outcome = cli(*arguments.split(), "--out", tmp_path / "run")
    assert outcome.code == 2 and not (tmp_path / "run").exists()
    assert all(word in outcome.err for word in words), outcome.err


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_valid(name):
    config = configure(name, {}, sweeping="sweep" in read_config(presets()[name])).config
    assert config.changed({}) == config


def test_every_game_has_a_preset_and_is_listed(cli):
    listed = cli("list", "--json").json()
    assert (
        listed["games"].keys() <= listed["presets"].keys() and "chaser" in listed["games"]["reach_avoid"]["opponents"]
    )


def test_a_choice_in_any_case_and_a_quoted_number_are_read_as_meant():
    given = {"algorithm.leader_lr_decay": "LINEAR", "algorithm.leader_lr": "1e-2", "algorithm.batch_size": "64"}
    config = configure("budget", {**given, "algorithm.gradient": "Reinforce", "game.params.noise": "0.5"}, False).config
    found = config.algorithm
    assert (found.leader_lr_decay, found.leader_lr, found.batch_size, found.gradient) == (
        "linear",
        0.01,
        64,
        "reinforce",
    )
    assert build_problem("budget", config.game.params).game.noise == 0.5


def test_every_key_is_documented():
    page = (ROOT / "docs" / "configuration.md").read_text()
    sections = [field.annotation for field in Config.model_fields.values() if hasattr(field.annotation, "model_fields")]
    assert [key for section in [*sections, Sweep] for key in section.model_fields if f"{key}`" not in page] == []


def test_help_imports_nothing_heavy():
    script = "import sys, ray_stackelberg.cli; print({'torch', 'ray', 'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


SPACE = {
    "a": {"grid": [1, 2, 3]},
    "b": {"grid": [[4], [5]]},
    "c": {"loguniform": [1e-4, 1]},
    "d": {"integer": [1, 3]},
}


def test_grid_search_crosses_grids_and_draws_the_rest():
    sweep = Sweep(space=SPACE, samples=2)
    settings = [Search(sweep, 0).ask(number) for number in range(sweep.setting_count())]
    assert sorted((each["a"], *each["b"]) for each in settings) == sorted(
        2 * [(a, b) for a in (1, 2, 3) for b in (4, 5)]
    )
    assert len({each["c"] for each in settings}) == 12 and all(1e-4 <= each["c"] <= 1 for each in settings)
    assert {each["d"] for each in settings} == {1, 2, 3}
    assert Search(sweep, 0).ask(5) == settings[5] != Search(sweep, 1).ask(5)


def test_optuna_moves_toward_better_scores():
    search, misses = (
        OptunaSearch(Sweep(space={"b": SPACE["b"], "x": {"uniform": [0, 1]}}, search="optuna"), 0),
        [],
    )
    for number in range(40):
        values = search.ask(number)
        misses.append(abs(values["x"] - 0.8))
        search.tell(values, None if number == 2 else -misses[-1])
    assert sorted(misses[20:])[10] < 0.3 / 2, "uniform draws miss by a median of 0.3"


def test_settings_rank_on_their_mean_and_whole_ones_come_first():
    scores = {0: [9, 0], 1: [4, 6], 2: [99, None]}
    trials = [
        {
            "setting": setting,
            "values": {},
            "config": {"seed": seed},
            "path": f"{setting}/{seed}",
            "score": score,
            "status": "diverged" if score is None else "finished",
        }
        for setting, both in scores.items()
        for seed, score in enumerate(both)
    ]
    settings = ranked_settings(trials, 2)
    assert [each["setting"] for each in settings] == [1, 0, 2]
    assert (best_trial(trials, settings)["path"], best_trial(trials, settings)["mean_score"]) == ("1/1", 5)


def test_resources_map_to_bundles():
    wanted = bundles(Resources(env_runners=2, learners=2, gpus_per_learner=0.5))
    assert [each.get("GPU", 0) for each in wanted] == [0, 0, 0, 0.5, 0.5]
    assert fits(wanted, [{"CPU": 1, "GPU": 1}, {"CPU": 1}]) and not fits(wanted, [{"CPU": 64}])
    assert not fits(bundles(Resources(gpus_per_learner=2.0)), [{"CPU": 8, "GPU": 1}] * 2)
