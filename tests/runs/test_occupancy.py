"""No command overwrites or deletes a file that it did not write."""

import pytest
from support import FIXTURES, STATED

from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.writing import start_folder
from ray_stackelberg.tune.preflight import configure

GAME = f"{STATED}:Timetable"


def write(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


@pytest.fixture
def unbegun(tmp_path):
    plan = configure(GAME, {}, False)
    start_folder(folder_at(tmp_path), plan.config, plan.assets, "")
    return tmp_path


@pytest.mark.parametrize("command", ["train", "solve"])
@pytest.mark.parametrize("name", ["results.csv", "assets/figure.png", "run.json", "notes/today.txt"])
def test_a_folder_of_other_files_is_refused(cli, tmp_path, command, name):
    write(tmp_path / name)
    outcome = cli(command, GAME, "--out", tmp_path)
    assert outcome.code == 2 and name.partition("/")[0] in outcome.err
    assert folder_at(tmp_path).tree() == {name: b"mine"}


def test_a_run_that_never_began_gives_way(cli, unbegun):
    write(unbegun / ".gitkeep")
    assert cli("solve", GAME, "report.at_end=false", "--out", unbegun).code == 0 and (unbegun / ".gitkeep").exists()


@pytest.mark.parametrize("name", ["assets/figure.png", "checkpoints/mine.pt", "notes.txt", "EDITED"])
def test_it_does_not_once_the_user_has_added_to_it(cli, unbegun, name):
    mine = write(next(unbegun.glob("assets/*/*.py")) if name == "EDITED" else unbegun / name)
    assert cli("solve", GAME, "--out", unbegun).code == 2 and mine.read_text() == "mine"


def test_an_attack_replaces_only_its_own_scenario(cli, tmp_path):
    attack = "attack", GAME, "--leader", "random", "--out"
    assert [cli(*attack, tmp_path / "worst.csv").code for _ in range(2)] == [0, 0]
    assert cli(*attack, mine := write(tmp_path / "data.csv")).code == 2 and mine.read_text() == "mine"


@pytest.mark.parametrize("name", ["leader.onnx", "gap.json"])
def test_an_export_keeps_anothers_files(cli, tmp_path, name):
    mine = write(tmp_path / name)
    assert cli("export", FIXTURES / "v1" / "run", "--out", tmp_path).code == 2 and mine.read_text() == "mine"
