import itertools
import json
import os

import pytest
from huggingface_hub import constants

from editmark_hf import EditMarkError, EditMarkWarning, open_suspect, scan, verify_from_hub
from editmark_hf.checkpoints.hub import listing
from editmark_hf.checkpoints.source import Source
from tests.support import towers
from tests.support.marks import slow_except


def refuse(hub, where, answer):
    hub.fault = lambda request: where in request.path and answer


@pytest.mark.parametrize("where", slow_except(["/tree/", "/api/"], "/tree/"))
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


def test_an_outage_of_the_api_clears_nobody_by_guessing(marked, key, hub):
    hub.host("org/m", marked.folder)
    refuse(hub, "/api/", (503, b""))
    with pytest.raises(EditMarkError, match="503"):
        verify_from_hub("org/m", key)
    refuse(hub, "/api/", (404, b""))
    with pytest.warns(EditMarkWarning, match="can't be listed"):
        assert not verify_from_hub("org/m", key, evidence=["weights"])


def test_a_clones_history_is_no_part_of_it_and_links_are_followed_once(tmp_path):
    for name in ("model/.git/lfs/objects/ab", "model/a", "elsewhere/b"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "model" / "linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "model" / "loop").symlink_to(tmp_path)
    assert list(listing.walk(tmp_path / "model")) == ["a", "linked/b"]


def test_folders_that_link_to_each_other(key, tmp_path):
    for one, other in itertools.permutations("abcdefg", 2):
        (tmp_path / one).mkdir(exist_ok=True)
        (tmp_path / one / other).symlink_to(tmp_path / other)
    with pytest.raises(EditMarkError, match="over 200 links"):
        verify_from_hub(tmp_path, key)
    assert "over 200 links" in scan(tmp_path, key)[0].error


@pytest.mark.parametrize("option", ["subfolder", "gguf_file", "weights_file", "revision"])
@pytest.mark.parametrize("path", ["../marked", "a/../../marked", "/marked", "..\\marked", "C:marked"])
def test_no_option_leads_outside_the_suspect(option, path):
    with pytest.raises(EditMarkError, match="leads outside"):
        open_suspect("org/m", **{option: path})


def test_nor_does_a_link(sealed, tmp_path):
    (towers.save(sealed.base, tmp_path / "m") / "v2").symlink_to(sealed.folder)
    for options in ({}, {"subfolder": "v2"}):
        with pytest.raises(EditMarkError, match="leads outside"):
            verify_from_hub(tmp_path / "m", sealed.key, evidence=["weights"], **options)


@pytest.mark.parametrize("name", ["pipe", "pipe.gguf"])
def test_a_named_pipe_is_no_suspect(key, tmp_path, name):
    os.mkfifo(tmp_path / name)
    with pytest.raises(EditMarkError, match="is a pipe"):
        verify_from_hub(tmp_path / name, key)


def test_no_token_is_sent_when_it_is_false(sealed, hub, tmp_path):
    hub.host("org/m", sealed.folder)
    hub.host("org/base", towers.save(sealed.base, tmp_path / "base"))
    assert verify_from_hub("org/m", sealed.key, token=False, evidence=["likelihoods", "weights"], original="org/base")
    assert scan("org/m", sealed.key, author="org", token=False)
    with pytest.raises(EditMarkError, match="needs a token"):
        verify_from_hub("org/m", sealed.key, token=False, hosted=True)
    assert not [request.path for request in hub.requests if "Authorization" in request.headers]
