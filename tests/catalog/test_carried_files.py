"""What a run folder takes from the user's machine, and what it notices of the rest."""

import json
import os
import runpy
import shutil
from pathlib import Path

import pandas
import pyarrow.parquet
import pytest

from ray_stackelberg import InputError, Run, load
from ray_stackelberg.config import credentials
from ray_stackelberg.tune.preflight import checked_game, configure

SECRET = "MADE_UP_9f8e7d"
#: Best play pays the price twice in each of its two rounds.
GAME = """
import os
import torch
from pathlib import Path
from ray_stackelberg import Discrete, Game, Step
{header}
class Priced(Game):
    horizon, discount = 2, 1.0
    leader_actions = follower_actions = Discrete(2)
    state_names = ("=1+1",)
    def __init__(self, api_key: str = "", database: str = ""): self.api_key, self.database = api_key, database
    def start(self, count, generator): return torch.zeros(count, 1)
    def finite_starts(self): return torch.zeros(1, 1)
    def step(self, state, a, b, noise): return Step(state + (a + b)[:, None], {price} * (1.0 + a + b))
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*left behind")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.setattr(credentials, "_remembered", {})


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def solve(cli, header, *arguments, price="PRICE"):
    write("game.py", GAME.format(header=header, price=price))
    outcome = cli("solve", "game.py:Priced", "report.at_end=false", *arguments, "--out", "run")
    assert outcome.code == 0, outcome.err
    return Path("run").resolve()


def holds(folder, text):
    return any(path.is_file() and text.encode() in path.read_bytes() for path in Path(folder).rglob("*"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (".env", SECRET),
        (".private/notes.txt", SECRET),
        ("../elsewhere/notes.txt", SECRET),
        ("credentials.json", SECRET),
        ("keys/server.pem", SECRET),
        ("settings.yaml", f"api_key: {SECRET}"),
        ("settings.json", json.dumps({"store": f"postgres://me:{SECRET}@host/db"})),
    ],
)
def test_a_hidden_file_a_credential_or_a_strangers_file_is_read_where_it_is(cli, monkeypatch, tmp_path, name, content):
    write(name, content)
    run = solve(cli, f"PRICE = len(open({name!r}).read())")
    monkeypatch.chdir(tmp_path)
    assert not holds(run, SECRET) and load(run).value([[0.0]], round=0) == 4 * len(content)


def test_a_link_to_a_secret_and_a_module_of_secrets_stay_out(cli, tmp_path):
    write(tmp_path / ".netrc", SECRET)
    Path("prices.txt").symlink_to(tmp_path / ".netrc")
    write("credentials.py", f"KEY = {SECRET!r}")
    assert not holds(solve(cli, "import credentials\nPRICE = len(open('prices.txt').read())"), SECRET)


def test_a_file_that_is_only_named_stays_out_and_one_that_pyarrow_reads_is_carried(cli, tmp_path, monkeypatch):
    write("salaries.csv", SECRET)
    pyarrow.parquet.write_table(pyarrow.table({"price": [3.0]}), "prices.parquet")
    reads = "import pyarrow.parquet\nPRICE = pyarrow.parquet.read_table('prices.parquet')['price'][0].as_py()"
    run = shutil.move(solve(cli, reads + "\ndef never_called(): return open('salaries.csv')"), tmp_path)
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("project")
    assert not holds(run, SECRET) and Run(run).evaluate(seed=1)["worst_case"] == 12


@pytest.mark.parametrize("name", ["../price.txt", ".price", "ABSOLUTE"])
@pytest.mark.parametrize(
    ("change", "said"), [(lambda path: write(path, "9"), "has changed"), (os.remove, "is missing")]
)
def test_data_that_is_left_behind_must_stay_as_it_was(cli, name, change, said):
    name = name.replace("ABSOLUTE", os.path.abspath("price.txt"))
    write(name, "2")
    run = solve(cli, f"PRICE = float(open({name!r}).read())")
    assert cli("evaluate", run, "--json").json()["worst_case"] == 8
    change(name)
    outcome = cli("evaluate", run)
    assert outcome.code == 2 and said in outcome.err and Path(name).name in outcome.err


def test_a_verdict_does_not_outlive_an_edit_of_the_game(cli, monkeypatch):
    run = solve(cli, "PRICE = 2.0", price="PRICE * float(os.environ.get('MARKUP', 1))")
    monkeypatch.setenv("MARKUP", "10")
    assert Run(run).evaluate()["worst_case"] == 80
    monkeypatch.delenv("MARKUP")
    (copy,) = run.glob("assets/*/game.py")
    copy.write_text(copy.read_text().replace("2.0", "3.0"))
    assert Run(run).evaluate()["worst_case"] == 12


@pytest.mark.parametrize(
    "header",
    [
        "from os import environ as SETTINGS",
        "SETTINGS = dict(os.environ)",
        "SETTINGS = {'key': os.environ['SERVICE_TOKEN']}",
    ],
)
def test_a_script_does_not_write_out_the_environment(monkeypatch, header):
    monkeypatch.setenv("SERVICE_TOKEN", SECRET)
    monkeypatch.setenv("HOBBY", "sailing")
    write("script.py", GAME.format(header=header, price="float(SETTINGS.get('PRICE', 2))"))
    checked = checked_game(
        runpy.run_path(os.path.abspath("script.py"), run_name="__main__")["Priced"], {}, is_saved=True
    )
    (code,) = checked.assets.files.values()
    assert SECRET.encode() not in code and b"sailing" not in code


def test_a_credential_within_a_scripts_text_is_refused(monkeypatch):
    monkeypatch.setenv("SERVICE_TOKEN", SECRET)
    write("script.py", GAME.format(header="HEADER = 'Bearer ' + os.environ['SERVICE_TOKEN']", price="len(HEADER)"))
    with pytest.raises(InputError, match="`HEADER` holds a credential"):
        configure(runpy.run_path(os.path.abspath("script.py"), run_name="__main__")["Priced"], {}, False)


def test_a_games_credentials_come_back_from_the_environment(cli, monkeypatch):
    run = solve(cli, "PRICE = 2.0", f"api_key={SECRET}", f"database=postgres://me:{SECRET}x@host/db")
    assert not holds(run, SECRET)
    credentials._remembered.clear()  # As in another process.
    with pytest.raises(InputError, match="Set the environment variable GAME_PARAMS_API_KEY"):
        load(run)
    monkeypatch.setenv("GAME_PARAMS_API_KEY", "renewed")
    monkeypatch.setenv("GAME_PARAMS_DATABASE", "me:other")
    assert vars(load(run).game) == {"api_key": "renewed", "database": "postgres://me:other@host/db"}


def test_a_callback_gets_its_key_and_the_folder_does_not(cli, cluster, monkeypatch):
    write("game.py", GAME.format(header="", price=2.0))
    write(
        "logger.py",
        "from ray import tune\nclass Logger(tune.Callback):\n"
        "    def __init__(self, api_key, headers, seen): open(seen, 'w').write(api_key + headers['Authorization'])\n",
    )
    seen = Path("../seen.txt").resolve()
    params = {"api_key": SECRET, "headers": {"Authorization": f"Bearer {SECRET}2"}, "seen": str(seen)}
    callbacks = "callbacks=" + json.dumps([{"name": "logger.py:Logger", "params": params}])
    assert cli("train", "game.py:Priced", "algorithm.outer_iterations=1", callbacks, "--out", "run").code == 0
    assert seen.read_text() == f"{SECRET}Bearer {SECRET}2" and Path("run/report.html").exists()
    assert not holds("run", SECRET)
    credentials._remembered.clear()
    assert load("run").leader([[0.0]], round=0).shape == (1,)
    assert "CALLBACKS_0_PARAMS_API_KEY" in cli("resume", "run", "algorithm.outer_iterations=2").err


def test_a_games_own_words_are_no_credentials():
    params = {"token": "X", "secret": "north_gate", "key": "episode_return", "token_price": "12.5"}
    assert credentials.concealed({"game": {"params": params}}) == {"game": {"params": params}}


def test_names_stay_text_in_every_table(cli):
    run = solve(cli, "PRICE = 2.0")
    assert cli("attack", "game.py:Priced", "--leader", run, "--out", "worst.csv").code == 0
    assert all("'=1+1" in pandas.read_csv(path) for path in (run / "worst_case.csv", "worst.csv"))
