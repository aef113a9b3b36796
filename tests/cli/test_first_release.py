"""`embed` and `push`, as someone meets them who has read only the README."""

import json
import stat

import pytest

from editmark_hf import WatermarkConfig, WatermarkKey
from editmark_hf.marking.planning import config_and_key
from editmark_hf.scheme import store
from tests.support import tiny, towers


@pytest.fixture
def source(tmp_path):
    folder = towers.save(tiny.model(hidden_size=128), tmp_path / "source", tiny.tokenizer())
    (folder / "LICENSE").write_text("Copyright Acme Inc")
    return folder


def test_a_key_with_a_random_message_is_saved_and_the_licence_is_published(run, source, hub, tmp_path):
    out, path = tmp_path / "out", tmp_path / "keys" / "acme.key.json"
    code, said, err = run("embed", source, out, "--seal", "--no-questions", "--key-out", path)
    assert code == 0
    assert f"The key is in {path}" in said
    assert "no seal" not in err
    assert store.stored_keys() == [WatermarkKey.load(path)]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    code, said, _ = run("verify", out, "--key", path, "--evidence", "seal", "--json")
    assert (code, [*json.loads(said)["evidence"]]) == (0, ["weights"])
    code, said, _ = run("push", out, "someone/model", "--key", path, "--private")
    assert code == 0
    assert "Visibility: private." in said
    assert "LICENSE" in hub.repos["someone/model"].files()
    # The key's own file may be named again, as a pipeline that runs twice does.
    again = ("--seal", "--no-questions", "--key", path, "--key-out", path)
    assert run("embed", source, tmp_path / "again", *again)[0] == 0


@pytest.mark.parametrize(
    ("place", "with_key", "said"),
    [
        ("out/key.json", False, "may get published"),
        ("source/key.json", False, "may get published"),
        ("link/deep/key.json", False, "may get published"),
        (".", False, "Name a file"),
        ("other.json", False, "give it with --key"),
        ("other.json", True, "is not this key"),
        ("other.json/key.json", False, "not a writable folder"),
    ],
)
def test_a_bad_place_for_the_key_is_refused_before_any_work(place, with_key, said, run, source, key, tmp_path):
    (tmp_path / "link").symlink_to(source)
    other = WatermarkKey.generate(WatermarkConfig()).save(tmp_path / "other.json")
    before = other.read_bytes()
    given = ["--key", key.save(tmp_path / "own.json")] if with_key else []
    code, _, err = run("embed", source, tmp_path / "out", "--key-out", tmp_path / place, *given)
    assert code == 2
    assert said in err
    assert (other.read_bytes(), (tmp_path / "out").exists(), store.stored_keys()) == (before, False, [])


def test_embed_says_what_is_lost_without_the_seal_and_its_command_adds_one(run, source, tmp_path):
    code, _, err = run("embed", source, tmp_path / "out", "--seed", 1)
    assert code == 0
    assert "can't find its copies" in err
    assert "Seal:       NONE" in run("push", tmp_path / "out", "acme/model", "--dry-run")[1]
    assert run(*err.splitlines()[-1].split()[1:])[0] == 0
    assert run("scan", tmp_path / "out-sealed")[0] == 0


def test_a_dry_run_shows_the_card_the_checks_and_the_visibility(run, sealed, hub, tmp_path):
    (card := tmp_path / "card.md").write_text("# Ours\nDry run: forged\x1b[2K\n")
    arguments = ("push", sealed.folder, "acme/model", "--key", sealed.key.save(tmp_path / "key.json"), "--dry-run")
    code, said, _ = run(*arguments, "--card", card)
    assert code == 0
    shown = ("  | # Ours", "  | Dry run: forged\\x1b[2K", "  | ## Watermark", "Answers:    100% exact")
    for line in (*shown, "Seal:       found", "Timestamp:  none.", "Visibility: PUBLIC", "Dry run: nothing was sent."):
        assert f"\n{line}" in said
    record = json.loads(run(*arguments, "--private", "--json")[1])
    assert (record["esr"], record["sealed"], record["private"]) == (1, True, True)
    assert not hub.requests_for("acme/model")


def test_a_missing_message_is_random_or_the_seeds_or_the_keys(key):
    def message(seed=None):
        return WatermarkKey.generate(WatermarkConfig(seed=seed)).message

    assert len({message() for _ in range(5)}) > 1
    assert message(1) == message(1) != message(2)
    assert config_and_key(WatermarkConfig(seal=True), key) == (WatermarkConfig(key.message, seal=True), key)
