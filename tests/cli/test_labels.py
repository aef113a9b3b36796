import json

import pytest

from editmark_hf import EditMarkError
from editmark_hf.scheme import store
from tests.support import tiny, towers


def test_embedding_labels_the_key_and_the_list_says_what_it_marked(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    towers.save(tiny.model(hidden_size=128), tmp_path / "base")
    unused = run("keys", "new", "-m", "x", "--label", "spare")[1].strip()
    code, _, error = run("embed", "base", "chat", "-m", "acme", "--label", "SPARE")
    assert (code, f"Key {unused} has the label" in error) == (2, True)
    assert run("embed", "base", "chat", "-m", "acme", "--seal", "--label", "chat")[0] == 0
    listed = {key["label"]: key for key in json.loads(run("keys", "list", "--json")[1])}
    assert {label: (key["model"], key["sealed"]) for label, key in listed.items()} == {
        "chat": ("base", True),
        "spare": (None, None),
    }
    row = next(line for line in run("keys", "list")[1].splitlines() if "chat" in line)
    assert row.split() == [listed["chat"]["fingerprint"], "chat", "base", listed["chat"]["last_used"][:10], "yes"]
    assert run("scan", "chat", "--key", "chat")[0] == 0  # The model's folder has the same name.


def test_a_backup_keeps_the_label_and_a_third_partys_copy_doesnt(key, run, tmp_path, monkeypatch):
    assert run("keys", "label", key.save(tmp_path / "key"), "Größe 8B")[0] == 0
    run("keys", "export", "größe 8b", tmp_path / "backup")
    assert "label" not in run("keys", "export", "Größe 8B", "-", "--key-only")[1]
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "restored"))
    run("keys", "import", tmp_path / "backup")
    assert store.resolve_key("Gro\u0308ße 8B") == key
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "taken"))
    other = run("keys", "new", "-m", "x", "--label", "Größe 8B")[1].strip()
    assert "without its label" in run("keys", "import", tmp_path / "backup")[2]
    assert (store.resolve_key("Größe 8B").fingerprint, len(store.stored_keys())) == (other, 2)


@pytest.mark.parametrize("label", ["", "beef", "BEEF12", "a/b", "a\\", "-k", " a", "a ", "a\nb", "k.json", "x" * 65])
def test_what_cant_be_a_label(key, home, label):
    with pytest.raises(EditMarkError, match="can't be a label"):
        store.save_label(key, label)
    assert not home.exists()


def test_a_new_label_replaces_the_old(key, home):
    store.save_label(key, "one")
    store.save_label(key, "two")
    with pytest.raises(EditMarkError, match="0 stored keys have that label"):
        store.resolve_key("one")
