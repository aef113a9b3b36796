import io
import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from editmark_hf import WatermarkKey, issue_copies
from editmark_hf.buyers import ledger
from editmark_hf.scheme import store
from tests.support import towers

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def stocked(home, key):
    """A store whose ledger is longer than a key's file could once be."""
    store.store_key(key)
    store.save_note(
        store.MarkNote(key.fingerprint, "model.layers.1.mlp.down_proj", "ab" * 32, 0.01, "2026-01-01T00:00:00Z")
    )
    for number in range(4):
        ledger.record(
            key, ledger.Entry(f"株式会社 {number}" * 3000, "2026-01-02T00:00:00Z", f"/p/{number}", f"{number}" * 64)
        )
    return towers.contents(home)


@pytest.mark.parametrize("piped", [False, True])
def test_a_backup_restores_the_whole_store(run, stocked, key, home, tmp_path, monkeypatch, piped):
    monkeypatch.chdir(tmp_path)
    target = "-" if piped else "backup"
    code, out, _ = run("keys", "export", key.fingerprint, target)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(out.encode())))
    shutil.rmtree(home)
    assert (code, Path("-").exists(), run("keys", "import", target)[0], towers.contents(home)) == (0, False, 0, stocked)
    if not piped:
        assert (WatermarkKey.load("backup"), Path("backup").stat().st_mode & 0o77) == (key, 0)


def test_a_later_backup_loses_nothing_and_a_third_party_gets_the_key_alone(run, stocked, key, home, tmp_path):
    run("keys", "export", key.fingerprint, path := tmp_path / "backup")
    shutil.rmtree(ledger.folder(key))
    ledger.record(key, ledger.Entry("Late", "2026-01-03T00:00:00Z", "/p/late", "f" * 64))
    assert run("keys", "export", key.fingerprint, path)[0] == 0
    assert len(json.loads(path.read_text())["ledger"]) == 5
    assert [run("keys", "export", path, target, "--key-only")[0] for target in (tmp_path / "bare", path)] == [0, 2]
    assert (tmp_path / "bare").read_bytes() == store.key_path(key).read_bytes()
    assert run("keys", "export", key.fingerprint, home)[0] == 2
    assert [run("keys", *step, tmp_path)[0] for step in (["import"], ["export", path], ["import"])] == [2, 0, 0]


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("ledger", {"patch_sha256": "../../escape"}),
        ("ledger", {"buyer": 3}),
        ("notes", {"fingerprint": "../x"}),
        ("notes", {"digest": None}),
        ("notes", {"digest": "../elsewhere", "checksum": "0" * 64}),
        ("notes", {"checksum": "../elsewhere"}),
        ("notes", {"kl": "n/a"}),
    ],
)
def test_a_damaged_backup_changes_nothing(run, stocked, key, home, tmp_path, part, change):
    record = json.loads(run("keys", "export", key.fingerprint, "-")[1])
    record[part][-1] |= change
    (tmp_path / "backup").write_text(json.dumps(record))
    shutil.rmtree(home)
    code, _, err = run("keys", "import", tmp_path / "backup")
    assert (code, "corrupt" in err, home.exists()) == (2, True, False)


def test_the_stored_sample(run, home):
    assert run("keys", "import", SAMPLES / "v1/backup.key.json")[0] == 0
    key = WatermarkKey.load(SAMPLES / "v1/masked.key.json")
    (stored,) = SAMPLES.glob("v1/*.ledger/*.json")
    assert ledger.entries(key) == [ledger.parse_entry(json.loads(stored.read_text()), "The sample")]
    assert [note.layer for note in store.load_notes(key)] == ["transformer.h.0.mlp.c_proj"]


def test_patches_can_be_moved(sealed, run, tmp_path):
    def issue(folder):
        return issue_copies(sealed.model, sealed.tokenizer, sealed.key, ["Globex"], folder, questions=False)

    issue(tmp_path / "old")
    (first,) = ledger.entries(sealed.key)
    moved = (tmp_path / "old").rename(tmp_path / "new")
    code, _, err = run("export", sealed.folder, tmp_path / "a", "--buyer", "Globex")
    assert (code, "--patches" in err) == (2, True)
    assert run("export", sealed.folder, tmp_path / "a", "--buyer", "Globex", "--patches", moved)[0] == 0
    path = issue(moved)["Globex"]
    assert ledger.entries(sealed.key) == [replace(first, patch=str(path))]
    assert run("export", sealed.folder, tmp_path / "b", "--buyer", "Globex")[0] == 0
    assert towers.contents(tmp_path / "a") == towers.contents(tmp_path / "b")
