import json
import uuid

import numpy as np
import pytest
import torch
from stand_in_store import CREDENTIALS, stand_in_store
from support import ROOT, wait_for

from ray_stackelberg import InputError, load
from ray_stackelberg.errors import RunError
from ray_stackelberg.experiments.preparing import configure
from ray_stackelberg.runs import outbox
from ray_stackelberg.runs.checkpoints import Checkpoint, checkpoint_names
from ray_stackelberg.runs.folder import read_metrics
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.writing import RunWriter


@pytest.fixture
def store(monkeypatch):
    for name, value in CREDENTIALS.items():
        monkeypatch.setenv(name, value)
    with stand_in_store() as running:
        running.fresh = running.address(uuid.uuid4().hex)
        yield running


def checkpoint(writer, number):
    writer.advance(number, 0, Checkpoint(number, 0, {"x": torch.tensor([number])}).encode())
    writer.record({"score": number})
    writer.save("running")


def test_a_checkpoint_takes_five_requests_and_an_outage_loses_nothing(store):
    with (folder := folder_at(store.fresh)).lock():
        writer = RunWriter(folder, configure("budget", {}, False).config)
        for number in range(1, 4):
            store.requests.clear()
            checkpoint(writer, number)
            wait_for(lambda: not folder.connection.outbox.pending)
        assert len([path for _, path in store.requests if not path.endswith(".lock")]) == 5
        store.failing, store.requests = 503, []
        for number in range(4, 9):
            checkpoint(writer, number)
        wait_for(lambda: len(store.requests) >= 3)
        store.failing = None
    saved = folder_at(store.fresh)
    assert [row["score"] for row in read_metrics(saved)] == list(range(1, 9)) and not saved.is_locked()
    assert checkpoint_names(saved) == ["000000007.safetensors", "000000008.safetensors"]


def test_a_refusal_names_the_fix(cli, store):
    store.failing = 403
    outcome = cli("train", "budget", "--out", store.fresh)
    assert outcome.code == 2 and "403" in outcome.err and "credentials" in outcome.err


def test_a_writer_whose_lease_was_taken_stops(store):
    first, second = folder_at(store.fresh), folder_at(store.fresh)
    with pytest.raises(RunError, match="took it over"), first.lock():
        with pytest.raises(InputError, match="Another process"), second.lock():
            pass
        second.write(".lock", json.dumps({"owner": "successor", "until": 1e12}).encode())
        first.connection.outbox.renewed -= outbox.LEASE_SECONDS  # As after a pause.
        first.write("late", b"stale")
    assert second.read("late") is None and b"successor" in second.read(".lock")


@pytest.mark.slow
def test_the_example_trains_into_s3_and_serves_as_a_frozen_opponent(cli, cluster, store, tmp_path):
    example = [
        "train",
        ROOT / "examples/thermostat.yaml",
        "algorithm.outer_iterations=4",
        "report.at_end=false",
        "evaluation.score=reference",
    ]
    assert cli(*example, "--out", store.fresh).code == 0
    assert cli("status", store.fresh, "--json").json()["outer_iterations"] == 4
    assert cli(*example, "--out", store.fresh).code == 2
    assert cli(*example, f"algorithm.frozen_leader={store.fresh}", "seed=1", "--out", tmp_path).code == 0
    first, second, states = load(store.fresh), load(tmp_path), np.linspace(-2, 2, 5)[:, None]
    assert np.array_equal(second.leader(states), first.leader(states))
    assert not np.array_equal(second.follower(states, states), first.follower(states, states))
