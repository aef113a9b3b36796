import hashlib
import json
import shutil
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def check(run, marked):
    def checked(*arguments):
        code, out, _ = run("commitment", *arguments, "--key", marked.result.key_path, "--json")
        return code, json.loads(out).get("weights")

    return checked


@pytest.fixture
def repo(run, marked, hub):
    assert run("push", marked.folder, "org/m", "--key", marked.result.key_path, "--max-shard-size", "900KB")[0] == 0
    return hub.repos["org/m"]


def test_it_binds_the_published_weights_and_keeps_its_version(repo, marked, check):
    files = repo.files()
    record = json.loads(files["editmark.json"])
    expected = {name: hashlib.sha256(data).hexdigest() for name, data in files.items() if ".safetensors" in name}
    assert record == {
        "format": "editmark-commitment",
        "version": 1,
        "commitment": marked.key.commitment,
        "weights": expected,
    }
    assert check("org/m") == (0, dict.fromkeys(expected, "same"))


@pytest.mark.parametrize("state", ["changed", "missing", "added"])
def test_other_weights_dont_match(repo, check, state):
    then, files = repo.refs["main"], dict(repo.files())
    name = "model.safetensors" if state == "added" else min(name for name in files if name.endswith(".safetensors"))
    repo.commit(
        {other: data for other, data in (files | {name: b"other"}).items() if (other, state) != (name, "missing")}
    )
    code, states = check("org/m")
    assert (code, states[name], check("org/m", "--revision", then)[0]) == (1, state, 0)


def test_the_hubs_own_digests_save_a_download(repo, hub, check):
    def tree(request):
        entries = [
            {"type": "file", "path": name, "size": 1, "oid": "0", "lfs": {"oid": digest, "size": 1, "pointerSize": 1}}
            for name, digest in json.loads(repo.files()["editmark.json"])["weights"].items()
        ]
        return "/tree/" in request.path and (200, entries)

    hub.fault, before = tree, len(hub.requests)
    assert check("org/m")[0] == 0
    assert not [request for request in hub.requests[before:] if request.path.endswith(".safetensors")]


def test_a_dated_copy_is_held_against_any_weights(repo, marked, check, tmp_path):
    (dated := tmp_path / "editmark.json").write_bytes(repo.files()["editmark.json"])
    assert check(dated) == (0, {})
    assert (check(dated, "--weights", "org/m")[0], check(dated, "--weights", marked.folder)[0]) == (0, 1)


def test_a_commitment_without_weights_binds_only_the_key(run, tmp_path):
    key = SAMPLES / "v1/masked.key.json"
    code, out, _ = run("commitment", SAMPLES / "v1", "--key", key)
    assert (code, "binds only the key" in out) == (0, True)
    assert run("commitment", SAMPLES / "v1", "--key", key, "--weights", tmp_path)[0] == 2


def test_a_stored_commitment_with_weights(run, tmp_path):
    folder, key = shutil.copytree(SAMPLES / "v1-weights", tmp_path / "m"), SAMPLES / "v1/masked.key.json"
    (folder / "model.safetensors").write_bytes(b"abc")
    assert run("commitment", folder, "--key", key)[0] == 0
    (folder / "model.safetensors").write_bytes(b"abd")
    assert run("commitment", folder / "editmark.json", "--key", key)[0] == 1
