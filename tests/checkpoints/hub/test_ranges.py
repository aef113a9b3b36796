"""Staying within the Hub's limits, on a stand-in with a storage server of its own."""

import socket

import pytest
from huggingface_hub import constants
from safetensors.torch import save

from editmark_hf import EditMarkError, scan, verify_from_hub
from editmark_hf.checkpoints.hub import calls, ranges
from editmark_hf.io import retry
from tests.support import repos
from tests.support.hub import TOKEN

DISABLED = "Access to this resource is disabled."


@pytest.fixture(autouse=True)
def clock(hub, monkeypatch, tmp_path):
    """Time passes only by sleeping."""
    now = [0.0]
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(retry, "monotonic", lambda: now[0])
    for module in (retry, calls, ranges):
        monkeypatch.setattr(module, "sleep", lambda seconds: now.__setitem__(0, now[0] + seconds))
    hub.clock = lambda: now[0]
    return now


@pytest.fixture
def storage(hub, key):
    """A sealed repo whose 32 blocks lie in four shards, as an 8B model's do."""
    tensors = list(repos.tensors(0, key, blocks=32, size=(32, 128)).items())
    shards = {f"model-0000{n + 1}-of-00004.safetensors": save(dict(tensors[16 * n :][:16])) for n in range(4)}
    hub.create("thief/8b", shards | {"config.json": b"{}", "model.safetensors.index.json": b"{}"})
    with hub.storage() as server:
        yield server


def test_each_file_is_resolved_once_and_the_token_stays_with_the_hub(hub, storage, key):
    assert scan("thief/8b", key)[0].provable
    assert (hub.calls, len(storage.requests)) == ({"api": 1, "resolvers": 4}, 36)
    assert all(TOKEN.encode() in request.raw and "Range" not in request.headers for request in hub.requests)
    assert not any("Authorization" in request.headers for request in storage.requests)


def test_a_download_still_works(hub, marked):
    hub.host("thief/copy", marked.folder)
    with hub.storage():
        assert verify_from_hub("thief/copy", marked.key).detected


def test_an_expired_address_is_resolved_again(hub, storage, key):
    hub.storage_fault = lambda request: len(storage.requests) == 9 and hub.signed.clear()
    assert scan("thief/8b", key)[0].error is None
    assert 4 < hub.calls["resolvers"] <= 8


def hang_up(request):
    request.connection.connection.shutdown(socket.SHUT_RDWR)
    raise OSError


@pytest.mark.parametrize("fault", [lambda _: (403, b""), lambda _: (503, b""), lambda _: (429, b""), hang_up])
def test_a_passing_failure_costs_no_resolve(hub, storage, key, fault):
    failing = iter([True, False, False, False, False, False, False, False, False, True])
    hub.storage_fault = lambda request: next(failing, False) and fault(request)
    (row,) = scan("thief/8b", key)
    assert (row.provable, row.error, hub.calls["resolvers"]) == (True, None, 4)


def test_a_passing_403_of_the_hubs_own(hub, storage, key):
    failing = iter([True])
    hub.fault = lambda request: "/resolve/" in request.path and next(failing, False) and (403, b"")
    assert scan("thief/8b", key)[0].error is None


@pytest.mark.parametrize("status", [403, 404, 500])
def test_a_lasting_failure_clears_nobody_and_shows_no_signature(hub, storage, key, status):
    hub.storage_fault = lambda request: (status, b"")
    (row,) = scan("thief/8b", key)
    assert (row.status, row.reason, "Signature" in row.error) == ("unread", "failed", False)


def test_once_egress_is_spent_no_more_weights_are_asked_for(hub, key):
    for number in range(20):
        hub.create(f"a/{number}", repos.files(number))
    scan("a/0", key)
    hub.egress_spent = True
    hub.calls.clear()
    rows = scan(None, key, author="a", workers=1)
    assert [(row.reason, "402" in row.error) for row in rows[1:]] == [("failed", True)] * 19
    assert (rows[0].status, hub.calls["resolvers"]) == ("not detected", 1)


def test_gone_gated_and_disabled(hub, key):
    hub.create("a/gated", repos.files(0)).gated = True
    hub.create("a/disabled", repos.files(0)).disabled = True
    hub.create("a/empty")
    hub.create("a/taken-down", repos.files(0))
    hub.fault = lambda request: "down" in request.path and (403, {}, {"X-Error-Message": DISABLED})
    reasons = {"a/disabled": "disabled", "a/empty": "unreadable", "a/gated": "gated", "a/gone": "gone"}
    reasons["a/taken-down"] = "disabled"
    assert {row["repo"]: row["reason"] for row in scan(list(reasons), key).to_dict()["rows"]} == reasons
    with pytest.raises(EditMarkError, match="has disabled a/disabled"):
        verify_from_hub("a/disabled", key)


def test_a_failed_connection_is_tried_again_and_a_dead_hub_is_given_up(hub, key, clock, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{closed.getsockname()[1]}")
        rows = scan([f"a/{number}" for number in range(100)], key, workers=1)
    assert ({row.reason for row in rows}, clock[0]) == ({"failed"}, 32 * 1.5)


@pytest.mark.filterwarnings("ignore:The Hub's rate limit")
def test_every_kind_of_call_waits_for_its_allowance(hub, key, clock):
    for number in range(5):
        repos.derive(hub, f"a/{number}", ["acme/base"], repos.files(number, key)).commit(repos.files(9))
    refused = set()

    def refuse_once(request):
        if (request.method, request.target) not in refused:
            refused.add((request.method, request.target))
            return 429, {}, {"RateLimit": '"api";r=0;t=100'}

    with hub.storage():
        hub.fault = refuse_once
        assert verify_from_hub("a/0", key, evidence=["weights"]).p_value > 1e-6
        found = scan(None, key, base_model="acme/base", revisions=True, workers=1)
        assert (len(found.detected), found.unread) == (5, [])
        hub.fault = lambda request: None
        hub.allowances = {"api": 3, "resolvers": 2}
        start = clock[0]
        found = scan(None, key, base_model="acme/base", revisions=True, workers=1, resume=False)
    assert (len(found.detected), found.unread, clock[0] - start > 1500) == (5, [], True)


def test_a_mirror_that_takes_no_head(hub, key):
    hub.create("a/b", repos.files(0, key))
    hub.fault = lambda request: request.method == "HEAD" and (405, b"")
    assert scan("a/b", key)
