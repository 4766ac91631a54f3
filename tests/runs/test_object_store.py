import json
import socket
import threading
import time
import uuid

import numpy as np
import pytest
import torch
from stand_in_store import CREDENTIALS, stand_in_store
from support import ROOT, wait_for

from ray_stackelberg import InputError, load
from ray_stackelberg.errors import RunError
from ray_stackelberg.runs import outbox
from ray_stackelberg.runs.checkpoints import Checkpoint, checkpoint_names
from ray_stackelberg.runs.folder import read_metrics
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.runs.stores import Refused, Unavailable, store_at
from ray_stackelberg.runs.writing import RunWriter
from ray_stackelberg.tune.preflight import configure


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
    assert np.array_equal(second.leader(states, round=0), first.leader(states, round=0))
    assert not np.array_equal(second.follower(states, states, round=0), first.follower(states, states, round=0))


@pytest.mark.parametrize(("status", "code"), [(409, "OperationAborted"), (400, "Throttling"), (403, "SlowDown")])
def test_a_passing_refusal_loses_nothing(store, status, code):
    with (folder := folder_at(store.fresh)).lock():
        store.failing, store.code, store.requests = status, code, []
        folder.write("file", b"kept")
        wait_for(lambda: store.requests)
        store.failing = None
    assert folder_at(store.fresh).read("file") == b"kept"


def test_deleting_what_is_not_there_is_no_fault(store):
    opened, key = store_at(store.fresh)
    store.failing, store.code = 404, "NoSuchKey"
    assert opened.delete(f"{key}/absent") is None and store.requests[-1][0] == "DELETE"


def test_a_dropped_handshake_passes_and_plain_http_does_not(store):
    with socket.create_server(("127.0.0.1", 0)) as server:

        def drop_after_the_greeting():
            with server.accept()[0] as connection:
                connection.recv(1 << 16)

        threading.Thread(target=drop_after_the_greeting, daemon=True).start()
        with pytest.raises(Unavailable, match="SSL"):
            store_at(f"s3://b/x?endpoint_override=https://127.0.0.1:{server.getsockname()[1]}")[0].get("b/x")
    with pytest.raises(Refused, match="scheme=http"):
        store_at(f"{store.fresh}&scheme=https")[0].get("results/x")


@pytest.mark.parametrize("status", [400, 401, 403])
def test_googles_refusals_are_no_outage(store, status):
    address = f"gs://anonymous@results/x?endpoint_override=127.0.0.1:{store.port}&scheme=http&retry_limit_seconds=1"
    (opened, key), store.failing = store_at(address), status
    for request in (lambda: opened.get(key), lambda: opened.put(key, b"x"), lambda: opened.keys(key, True)):
        with pytest.raises(Refused, match="credentials"):
            request()


def test_the_bytes_sent_for_a_log_grow_in_proportion_to_it(store):
    rows = [json.dumps({"number": number, "padding": "x" * 1000}).encode() + b"\n" for number in range(120)]
    with (folder := folder_at(store.fresh)).lock():
        sent = []
        for row in rows:
            folder.append("metrics.jsonl", row)
            while folder.connection.outbox.pending:
                time.sleep(0.001)
            sent.append(store.received)
        assert [row["number"] for row in read_metrics(folder_at(store.fresh))] == list(range(120))
    assert sent[119] - sent[59] < 1.2 * sent[59]
    assert folder_at(store.fresh).tree() == {"metrics.jsonl": b"".join(rows)}


def test_googles_client_leaves_an_outage_to_our_patience(store):
    (opened, key), store.failing = (
        store_at(f"gs://anonymous@results/x?endpoint_override=127.0.0.1:{store.port}&scheme=http"),
        503,
    )
    assert opened.filesystem.__reduce__()[1][0]["retry_time_limit"].total_seconds() == 1
    with pytest.raises(Unavailable):
        opened.get(key)
