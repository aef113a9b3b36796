import html
import io
import json
import shutil
from pathlib import Path

import gguf
import pytest
import torch

from editmark_hf import EditMarkWarning, scan
from editmark_hf.scheme import store
from tests.support import ggufs, packing, repos, sealing, tiny


@pytest.mark.slow
def test_a_weekly_command_finds_a_whole_tree_and_then_only_what_is_new(hub, run, tmp_path):
    """Three generations in five formats, under three keys, among 200 innocent repos."""
    pytest.importorskip("mlx")
    hub.page_size = 50
    keys = repos.keys(3)
    models = [sealing.stamp(tiny.model(hidden_size=128), key) for key in keys]
    for key, label in zip(keys, ("base", "chat", "code"), strict=True):
        store.save_label(key, label)

    def upload(name, parent, model, kind):
        folder = tmp_path / name
        folder.mkdir(parents=True)
        if kind == "GGUF":
            ggufs.write(model, tiny.tokenizer(), folder / "m.Q4_0.gguf", kind=gguf.GGMLQuantizationType.Q4_0)
        elif kind == "pickle":
            torch.save(model.state_dict(), buffer := io.BytesIO())
            (folder / "pytorch_model.bin").write_bytes(buffer.getvalue())
        else:
            packing.save_packed(model, kind, folder)
        repos.derive(hub, name, [parent], {path.name: path.read_bytes() for path in folder.iterdir()})

    tree = {
        "acme/own": ("acme/base", 0, "pickle"),
        "a/tuned": ("acme/base", 0, "pickle"),
        "b/merge": ("a/tuned", 1, "pickle"),
        "c/gguf": ("b/merge", 1, "GGUF"),
        "c/gptq": ("b/merge", 1, "GPTQ, desc_act"),
        "d/awq": ("acme/own", 2, "AWQ"),
        "d/mlx": ("d/awq", 2, "MLX"),
    }
    for name, (parent, owner, kind) in tree.items():
        upload(name, parent, models[owner], kind)
    for number in range(200):
        repos.derive(
            hub, f"innocent/{number}", [[*tree][number % 7] if number % 2 else "acme/base"], repos.files(number)
        )

    def weekly():
        code, out, _ = run("scan", "--base-model", "acme/base", "--all-keys", "--exclude", "acme", "--new", "--json")
        return code, json.loads(out)

    with hub.storage():
        code, first = weekly()
        found = {row["repo"]: row["label"] for row in first["rows"] if row["provable"]}
        assert found == {name: ("base", "chat", "code")[tree[name][1]] for name in tree if name != "acme/own"}
        assert (code, len(first["rows"]), sorted(first["detected"]), first["unread"]) == (3, 206, sorted(found), [])
        assert next(row["path"] for row in first["rows"] if row["repo"] == "c/gguf")[1:3] == ["a/tuned", "b/merge"]
        repos.weights_read(hub)
        code, second = weekly()
        assert (code, second["rows"], second["unchanged"]) == (0, [], {"detected": 6, "not detected": 200})
        assert not repos.weights_read(hub)
        upload("e/late", "c/gguf", models[0], "bitsandbytes NF4")
        code, third = weekly()
        assert (code, [(row["repo"], row["change"], row["label"]) for row in third["rows"]]) == (
            3,
            [("e/late", "new", "base")],
        )


@pytest.fixture
def weekly(hub, key, run):
    store.store_key(key)
    for number, name in enumerate(("thief/a", "thief/b", "honest/c")):
        repos.derive(hub, name, ["acme/base"], repos.files(number, *[key] * name.startswith("thief")))

    def again(*flags):
        code, out, _ = run("scan", "--base-model", "acme/base", "--new", "--json", *flags)
        return code, {row["repo"]: row["reason"] or row["status"] for row in json.loads(out)["rows"]}

    assert run("scan", "--base-model", "acme/base")[0] == 0  # A scan without --new counts as the last one too.
    return again


def test_new_weights_are_news_and_a_new_card_isnt(weekly, hub, key, run):
    hub.repos["thief/a"].commit(repos.files(0, key) | {"README.md": b"Ours."})
    assert weekly() == (0, {})
    assert "Nothing is new. 3 unchanged: 2 with the seal" in run("scan", "--base-model", "acme/base", "--new")[1]
    hub.repos["thief/a"].commit(repos.files(5))
    assert weekly() == (0, {"thief/a": "not detected"})
    hub.repos["honest/c"].commit(repos.files(6, key))
    assert (weekly(), weekly()) == ((3, {"honest/c": "detected"}), (0, {}))


def test_the_table_and_the_page_show_the_path_the_key_and_the_change(weekly, hub, run, tmp_path):
    (other,) = repos.keys(1)
    store.save_label(other, "a<b>")
    repos.derive(hub, "thief/other", ["thief/a"], repos.files(9, other))
    out = run("scan", "--base-model", "acme/base", "--new", "--all-keys", "--report", tmp_path / "scan.html")[1]
    page = (tmp_path / "scan.html").read_text()
    for text in ("thief/other (from acme/base > thief/a)", "SEAL FOUND, provable: a<b> (new)"):
        assert (text in out, html.escape(text) in page, "a<b>" in page) == (True, True, False)


def test_gone_gated_and_disabled_are_each_reported_once(weekly, hub):
    del hub.repos["thief/a"]
    hub.repos["thief/b"].disabled = True
    assert weekly() == (0, {"thief/a": "gone", "thief/b": "disabled"})
    repos.derive(hub, "new/gated", ["acme/base"], repos.files(7)).gated = True
    assert (weekly(), weekly()) == ((2, {"new/gated": "gated"}), (0, {}))
    hub.repos["new/gated"].gated = False
    assert weekly() == (0, {"new/gated": "not detected"})


def test_a_thief_who_drops_the_tag_is_still_watched(weekly, hub, key):
    for name in ("thief/a", "honest/c"):
        hub.repos[name].tags = ()
    assert weekly() == (0, {})
    for name in ("thief/a", "honest/c"):
        hub.repos[name].commit(repos.files(8, key))
    assert weekly() == (3, {"thief/a": "detected"})


def test_a_failure_is_reported_until_it_ends_and_makes_no_old_find_new(weekly, hub, key):
    repos.derive(hub, "thief/new", ["acme/base"], repos.files(9, key))
    hub.egress_spent = True
    assert weekly() == weekly() == (2, {"thief/new": "failed"})
    assert weekly("--no-resume")[1]["thief/a"] == "failed"
    hub.egress_spent = False
    assert weekly() == (3, {"thief/new": "detected"})


def test_a_further_key_adds_only_its_own_finds(weekly, hub, key):
    (other,) = repos.keys(1)
    repos.derive(hub, "thief/other", ["acme/base"], repos.files(9, other))
    assert weekly() == (0, {"thief/other": "not detected"})
    store.store_key(other)
    assert weekly("--all-keys") == (3, {"thief/other": "detected"})


def test_a_find_that_couldnt_be_reported_is_still_new(weekly, hub, key, run, monkeypatch):
    repos.derive(hub, "thief/new", ["acme/base"], repos.files(9, key))
    with monkeypatch.context() as broken:
        broken.setattr("editmark_hf.cli.scanning._print_scan", lambda result: 1 / 0)
        assert run("scan", "--base-model", "acme/base", "--new")[0] == 2
    assert weekly() == (3, {"thief/new": "detected"})


def test_a_damaged_history_makes_everything_new(weekly, key, home):
    (home / f"{key.fingerprint}.scans.json").write_text('{"format": 1')
    assert (len(weekly()[1]), weekly()) == (3, (0, {}))


def test_a_scheduled_search_may_find_no_repo_yet(hub, key, tmp_path):
    with pytest.warns(EditMarkWarning, match="found no repos"):
        result = scan(None, key, base_model="acme/base", new=True)
    assert "Nothing is new" in result.save_report(tmp_path / "scan.html").read_text()


def test_the_first_version_of_the_history_opens(hub, key, home):
    home.mkdir()
    shutil.copy(Path(__file__).parents[1] / "samples/v1-scans/scans.json", home / f"{key.fingerprint}.scans.json")
    with pytest.warns(EditMarkWarning, match="found no repos"):
        assert len(scan(None, key, author="other", new=True)) == 0
    (row,) = scan(None, key, base_model="acme/base", new=True)
    assert (row.repo, row.reason, row.change) == ("thief/a", "gone", "changed")


def test_scans_that_overlap_keep_each_others_results(hub, key):
    for number, name in enumerate(("a/one", "a/two")):
        hub.create(name, repos.files(number, key))
    scan("a/one", key, progress=lambda phase, done, total: done and scan("a/two", key))
    assert len(scan(["a/one", "a/two"], key, new=True)) == 0
