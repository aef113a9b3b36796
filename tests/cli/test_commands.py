import io
import json
import os
import sys

import pytest

from editmark_hf import WatermarkKey
from editmark_hf.checkpoints.formats import tensor_files
from tests.support import tiny
from tests.support.loopback import openai, serve


@pytest.fixture
def base(tmp_path):
    tiny.model().save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    return tmp_path / "base"


def test_embed_then_verify(run, base, tmp_path):
    code, out, err = run("embed", base, tmp_path / "out", "-m", "our secret", "--seed", 1, "--json")
    key = WatermarkKey.load(json.loads(out)["key_path"])
    assert (code, "our secret" in out + err) == (0, False)
    code, out, _ = run("verify", tmp_path / "out")
    assert (code, "Message: our secret" in out, str(key.questions()[0].low) in out.partition("\n")[2]) == (
        0,
        True,
        False,
    )
    code, out, _ = run("verify", base, "--json")
    assert (code, json.loads(out)["detected"]) == (1, False)
    code, out, _ = run("verify", tmp_path / "absent", "--json")
    assert (code, "absent" in json.loads(out)["error"]) == (2, True)


@pytest.mark.slow
def test_profile_times_a_first_run_and_a_cached_one_and_keeps_nothing(run, base, home, tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
    code, out, _ = run("profile", base, "--seal", "--seed", 1, "--json")
    first, cached = (json.loads(out)[name] for name in ("first", "cached"))
    assert (code, first["kl"]) == (0, pytest.approx(cached["kl"]))  # The second run met the unmarked weights.
    assert {"Sampling text", "Levelling the seal"} <= first["phases"].keys() - cached["phases"].keys()
    assert {"Sealing", "Editing", "Checking"} <= cached["phases"].keys()
    assert (home.exists(), list((tmp_path / "cache").iterdir())) == (False, [])
    assert os.environ["EDITMARK_HOME"] == str(home)


def test_embed_writes_a_whole_new_folder_or_nothing(run, base, tmp_path, monkeypatch):
    before = {path: path.read_bytes() for path in base.iterdir()}
    for out in (base, base / "inner", tmp_path):
        assert run("embed", base, out, "-m", "acme")[0] == 2

    def interrupted(path, key, values):
        assert (path.parent / "config.json").exists()
        raise KeyboardInterrupt

    monkeypatch.setattr(tensor_files, "overwrite", interrupted)
    assert run("embed", base, tmp_path / "out", "-m", "acme", "--seed", 1)[0] == 2
    assert {path.name for path in tmp_path.iterdir()} == {"base", "home"}
    assert {path: path.read_bytes() for path in base.iterdir()} == before


@pytest.mark.parametrize("arguments", [["verify"], ["embed"], ["nonsense"], ["verify", "x", "--key", "absent"]])
def test_every_mistake_exits_2(run, arguments):
    assert run(*arguments)[0] == 2


def test_keys(run, home, tmp_path, monkeypatch):
    name = run("keys", "new", "-m", "our secret")[1].strip()
    assert run("keys", "export", name[:5], tmp_path / "backup")[0] == 0
    secret = json.loads((tmp_path / "backup").read_text())["secret"]
    shown = run("keys", "show", name)[1] + run("keys", "list")[1]
    assert (shown.count(name) > 1, secret in shown, "our secret" in shown) == (True, False, False)
    assert "our secret" in run("keys", "show", name, "--reveal")[1]
    (stored,) = home.iterdir()
    stored.write_text("{")
    assert "corrupt" in run("keys", "list")[2]
    stored.unlink()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "backup").read_bytes())))
    assert run("keys", "import", "-")[1].strip() == name


def test_a_hostile_server_stays_text_in_the_terminal(run, key, tmp_path):
    path = key.save(tmp_path / "key")
    with serve(openai(lambda prompt: "\x1b[2J[/red]\u202e")) as server:
        code, out, err = run("verify", server.url, "--key", path, "--show")
    assert (code, "\x1b" in out, "\u202e" in out, "[/red]" in out, "shows it" in err) == (1, False, False, True, True)
    with serve(lambda request: (401, {})) as server:
        assert run("verify", server.url, "--key", path)[0] == 2


def test_a_third_party_checks_the_commitment(run, marked, hub, key, tmp_path):
    assert run("push", marked.folder, "org/m", "--key", marked.result.key_path, "--max-shard-size", "400KB")[0] == 0
    assert "model.safetensors.index.json" in hub.repos["org/m"].files()
    assert run("commitment", "org/m", "--key", marked.result.key_path)[0] == 0
    assert run("commitment", "org/m", "--key", key.save(tmp_path / "other"))[0] == 1
    assert run("commitment", marked.folder)[0] == 2


def test_an_audit_names_a_repo_and_not_its_folder_in_the_cache(run, marked, hub, tmp_path):
    hub.host("acme/model", marked.folder)
    options = ("--key", marked.result.key_path, "--attack", "quantise=8", "--report", tmp_path / "audit.html")
    code, out, _ = run("audit", "acme/model", *options, "--json")
    assert (code, json.loads(out)["model"]) == (0, "acme/model")
    assert "snapshots" not in (tmp_path / "audit.html").read_text()


def test_an_empty_store_says_how_to_give_the_key(run):
    code, _, err = run("ledger")
    assert (code, "editmark keys import" in err) == (2, True)
