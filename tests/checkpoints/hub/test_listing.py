import json

import pytest
from huggingface_hub import constants

from editmark_hf import EditMarkError, EditMarkWarning, verify_from_hub
from editmark_hf.checkpoints.hub import listing
from editmark_hf.checkpoints.source import Source
from tests.support import towers


def refuse(hub, where, answer):
    hub.fault = lambda request: where in request.path and answer


@pytest.mark.parametrize("where", ["/tree/", "/api/"])
@pytest.mark.parametrize("answer", [(404, b""), (403, b""), (401, b""), (501, b""), (200, b"<html>")])
def test_a_mirror_that_cannot_list(marked, hub, where, answer, tmp_path):
    repo = hub.host("org/m", towers.save(marked.model, tmp_path / "m", max_shard_size="400KB"))
    refuse(hub, where, answer)
    verdict = verify_from_hub("org/m", marked.key)
    assert (verdict.esr, verdict.revision) == (1, repo.refs["main"])
    with pytest.raises(EditMarkError):
        verify_from_hub("org/absent", marked.key)


def test_without_a_listing_the_usual_files_and_the_code_are_found(hub):
    files = {
        "config.json": json.dumps({"auto_map": {"AutoConfig": "own.Config"}}).encode(),
        "own.py": b"from .helper import f",
        "helper.py": b"",
        "LICENSE": b"",
        "model.safetensors.index.json": b'{"weight_map": {"a": "part.safetensors"}}',
        "part.safetensors": b"",
    }
    hub.create("org/m", files | {"unusual.txt": b""})
    refuse(hub, "/api/", (404, b""))
    found = listing.list_repo(Source("org/m"))
    assert ({*found.everything()}, found.whole) == ({*files, ".gitattributes"}, False)


def test_a_repos_names_cannot_lead_out_of_its_folder(hub):
    hub.create("org/m", {"../../escape": b"", "a/..\\..\\b": b"", "config.json": b"{}"})
    assert listing.list_repo(Source("org/m")).everything() == [".gitattributes", "config.json"]


def test_the_cache_serves_when_the_hub_cannot(marked, key, hub, monkeypatch):
    commit = hub.host("org/m", marked.folder).refs["main"]
    verify_from_hub("org/m", marked.key)
    refuse(hub, "/", (501, b""))
    with pytest.warns(EditMarkWarning, match="out of date"):
        assert verify_from_hub("org/m", marked.key).revision == commit
    with pytest.warns(EditMarkWarning), pytest.raises(EditMarkError, match="may have changed"):
        verify_from_hub("org/m", key)
    assert not verify_from_hub("org/m", key, revision=commit).detected
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert verify_from_hub("org/m", marked.key).revision == commit
