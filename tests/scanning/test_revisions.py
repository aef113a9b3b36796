from safetensors.torch import save

from editmark_hf import scan
from editmark_hf.scanning import run
from tests.support import repos


def test_replaced_files_other_branches_and_pull_requests(hub, key):
    repo = hub.create("thief/model")
    first = repo.refs["main"]
    stolen = repos.files(0, key)
    repo.commit(stolen)
    last_stolen = repo.commit(stolen | {"README.md": b"Ours."})
    repo.commit(repos.files(1))
    repo.commit(repos.files(2, key), "4bit", first)
    repo.commit(repos.files(3), "refs/tags/v0", first)
    repo.commit(repos.files(4, key), "refs/pr/1", repo.refs["main"])
    assert [row.status for row in scan("thief/model", key)] == ["not detected"]
    found = scan("thief/model", key, revisions=True)
    assert {row.repo: (row.ref, row.status) for row in found} == {
        "thief/model": (None, "not detected"),
        f"thief/model@{last_stolen}": ("main", "detected"),
        "thief/model@4bit": ("4bit", "detected"),
        "thief/model@v0": ("v0", "not detected"),
        "thief/model@refs/pr/1": ("refs/pr/1", "detected"),
    }
    for row in found:  # Each can be named again, and the p-value is corrected for all five.
        assert row.p_value == min(1, 5 * scan(row.repo, key)[0].p_value)
    hub.calls.clear()
    assert (len(scan("thief/model", key, revisions=True, new=True)), dict(hub.calls)) == (0, {"api": 2})


def test_shards_that_came_one_by_one_and_were_then_deleted(hub, key):
    repo = hub.create("thief/model")
    shards = {"model.safetensors.index.json": b'{"weight_map": {"a": "model-1-of-2.safetensors"}}'}
    repo.commit(dict(shards))
    for block in range(2):
        own = {name: tensor for name, tensor in repos.tensors(0, key).items() if f".{block}." in name}
        whole = repo.commit(dict(shards := shards | {f"model-{block + 1}-of-2.safetensors": save(own)}))
    repo.commit({"README.md": b"Nothing here."})
    rows = scan("thief/model", key, revisions=True)
    assert [(row.repo, row.status) for row in rows] == [(f"thief/model@{whole}", "detected"), ("thief/model", "unread")]


def test_revisions_that_werent_read_are_said_to_be(hub, key, monkeypatch):
    repo = hub.create("thief/model", repos.files(0, key))
    for seed in range(1, 4):
        repo.commit(repos.files(seed))
    monkeypatch.setattr(run, "MAX_REVISIONS", 2)
    found = scan("thief/model", key, revisions=True)
    assert (found.unread, "Only 2" in found[-1].error) == (["thief/model (other revisions)"], True)
    hub.fault = lambda request: request.path.endswith("/refs") and (404, {})
    assert [row.reason for row in scan("thief/model", key, revisions=True)] == [None, "failed"]
