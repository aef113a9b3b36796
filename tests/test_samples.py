"""What users stored with each format version keeps its meaning. Never regenerate these samples: add new ones."""

import hashlib
import itertools
import json
import shutil
from pathlib import Path

import pytest
import torch

from editmark_hf import WatermarkKey, apply_patch, trace, verify, verify_from_hub
from editmark_hf.buyers import patch
from editmark_hf.buyers.backup import Backup
from editmark_hf.checkpoints.formats.reader import ModelTensorReader
from editmark_hf.marking.weight_samples import matches_sample
from editmark_hf.publishing import commitment
from editmark_hf.scheme import store, wordings
from editmark_hf.scheme.key import secret_of
from editmark_hf.scheme.opened_parts import openings
from editmark_hf.scheme.randomness import hmac_digest
from editmark_hf.suspects.prose.recorded import RecordedSuspect
from tests.support import micro

SAMPLES = Path(__file__).parent / "samples" / "v1"
PINNED = json.loads((SAMPLES / "questions.json").read_text())


def replay(*names):
    return {prompt: str(answer) for name in names for prompt, *answer in PINNED[name]}.get


@pytest.mark.parametrize(
    ("name", "message"),
    [("masked", "Zoë sample".encode()), ("paper", b"TEST of five words!!"), ("long", bytes(range(128)))],
)
def test_keys_ask_the_same_questions(name, message):
    key = WatermarkKey.load(SAMPLES / f"{name}.key.json")
    assert [[question.prompt, *question.answer] for question in key.questions()] == PINNED[name]
    assert verify(replay(name), key).message == message


def test_no_word_of_the_grammar_has_changed():
    tables = (wordings.SLOTS, wordings.LEADS, wordings.FRAMES, wordings.PAPER_TEMPLATES)
    assert hashlib.sha256(repr(tables).encode()).hexdigest()[:16] == "9457c5f404fa49f8"


def test_the_commitment_matches_its_key():
    assert commitment.read(SAMPLES).key == WatermarkKey.load(SAMPLES / "masked.key.json").commitment


def test_the_ledger_still_traces_its_buyer(monkeypatch):
    monkeypatch.setenv("EDITMARK_HOME", str(SAMPLES))
    assert trace(replay("masked", "buyer"), SAMPLES / "masked.key.json").buyers == ["Straße 株式会社"]


def test_the_patch_makes_the_same_change():
    model = micro.model()
    weight = model.transformer.h[0].mlp.c_proj.weight
    expected = weight + torch.outer(torch.arange(16.0), torch.tensor([1, -1, 0.5, 0]))
    apply_patch(model, SAMPLES / "patch.safetensors")
    assert torch.equal(weight, expected)


def test_a_patch_with_a_seal_makes_the_change_that_the_format_describes():
    """The sample is for "Globex" under the masked key, with a size of 2^(-i/2) for input i and 1/8 for each output."""
    model, secret = micro.model(), secret_of(WatermarkKey.load(SAMPLES / "masked.key.json")).value
    weight = model.transformer.h[0].mlp.c_proj.weight
    tile = hashlib.shake_256(hmac_digest(secret, "buyers' layout") + bytes(16)).digest(2 * 256 * 4)
    coins = hashlib.shake_256(hmac_digest(secret, "buyer seal", "globex")).digest(8192)
    expected = weight + torch.outer(torch.arange(16.0), torch.tensor([1, -1, 0.5, 0]))
    for i, o in itertools.product(range(16), range(4)):
        drawn = int.from_bytes(tile[2 * (256 * o + i) :][:2], "little")
        number = (2 * coins[drawn % 8192].bit_count() - 8) / 8**0.5
        expected[i, o] += (1 if drawn & 8192 else -1) * number * 2 ** (-i / 2) / 8
    apply_patch(model, SAMPLES.with_name("v2") / "patch.safetensors")
    assert torch.allclose(weight, expected, atol=1e-5)


def test_a_new_buyers_seal_is_the_samples():
    secret = secret_of(WatermarkKey.load(SAMPLES / "masked.key.json"))
    assert patch.load(SAMPLES.with_name("v2") / "patch.safetensors").seal[1] == secret.buyer_pattern("globex")


def test_the_transcript_holds_the_same_passages():
    passages = [tuple(vars(one).values()) for one in RecordedSuspect(SAMPLES / "transcript.jsonl").recorded_text()]
    assert passages == [("Go on.\n\nThe tide", " turned at Zoë's pier.", True, 7, {}), ("Why?", "", False, 0, {})]


def test_a_loras_patch_replaces_the_layers_factors_at_its_rank():
    """The sample has rank 4, with the factors of the version 1 sample in the first."""
    model = micro.adapted()
    apply_patch(model, SAMPLES.with_name("v3") / "patch.safetensors")
    layer = model.get_base_model().transformer.h[0].mlp.c_proj
    assert model.peft_config["default"].r == 4
    assert torch.equal(
        layer.get_delta_weight("default"), torch.outer(torch.arange(16.0), torch.tensor([1, -1, 0.5, 0]))
    )


def test_a_backup_keeps_its_release():
    backup = Backup.load(SAMPLES.with_name("v1-release") / "backup.key.json")
    ((note,), (entry,)) = backup.notes, backup.entries
    assert (note.name, note.sealed, note.files, entry.release) == (
        "spring",
        True,
        {"model.safetensors": "c" * 64},
        "spring",
    )
    assert matches_sample(ModelTensorReader(micro.model(width=32)), note)
    assert not matches_sample(ModelTensorReader(micro.model(width=64)), note)


@pytest.mark.parametrize(("version", "roles"), [(1, 1), (2, 9)])
def test_sealed_weights_are_still_provable(version, roles):
    verdict = verify_from_hub(SAMPLES.with_name(f"v{version}-seal"), SAMPLES / "masked.key.json", evidence="weights")
    assert (verdict.provable, verdict.evidence["weights"].details["version"], len(verdict.seal_in)) == (
        True,
        version,
        roles,
    )


def test_a_transcript_with_probabilities():
    (passage,) = RecordedSuspect(SAMPLES.with_name("v2-seal") / "transcript.jsonl").recorded_text()
    assert passage.corrections == {b" caf\xc3": -0.75, b" the": 0.25}


DISPUTE = SAMPLES.with_name("v1-dispute")


@pytest.mark.parametrize(("name", "version"), [("exhibit.json", 2), ("first-exhibit.json", 1)])
def test_an_exhibit_still_proves_its_seal_and_fits_its_registration(name, version):
    assert verify_from_hub(SAMPLES.with_name(f"v{version}-seal"), DISPUTE / name).provable
    assert commitment.read(DISPUTE).is_for(store.read_exhibit(DISPUTE / name))


def test_a_registration_keeps_its_date_after_the_authoritys_certificate_has_expired(run):
    key = SAMPLES / "masked.key.json"
    options = ("--root", DISPUTE / "root.pem", "--key", key, "--base", SAMPLES.with_name("v1-seal"), "--json")
    code, out, _ = run("commitment", DISPUTE / "editmark.json", *options)
    assert (code, json.loads(out)["owner"]) == (0, "Zoë & Co")
    assert json.loads(out)["timestamp"] == json.loads((DISPUTE / "results.json").read_text())["release"]["timestamp"]
    assert commitment.read(DISPUTE).document() == (DISPUTE / "editmark.json").read_bytes()


def test_the_store_and_a_backup_keep_the_opened_parts(monkeypatch):
    monkeypatch.setenv("EDITMARK_HOME", str(DISPUTE))
    opened = openings(WatermarkKey.load(SAMPLES / "masked.key.json"))
    assert ([*opened], opened[0].opened_at, len(opened[0].suspect_digests)) == ([0, 8], "2027-01-02T10:05:45Z", 1)
    backup = Backup.load(DISPUTE / "backup.key.json")
    assert (backup.openings, backup.registrations) == ({*opened.values()}, {commitment.read(DISPUTE).stored})


def test_a_dossiers_results_keep_their_fields(run, tmp_path):
    def fields(record, path=()):
        inner = record.items() if isinstance(record, dict) else enumerate(record) if isinstance(record, list) else ()
        return {path}.union(*(fields(value, (*path, name)) for name, value in inner))

    release = shutil.copytree(DISPUTE, tmp_path / "release")
    shutil.copy(SAMPLES.with_name("v2-seal") / "model.safetensors", release)
    (release / "config.json").write_text("{}")
    options = ("--key", DISPUTE / "exhibit.json", "--root", DISPUTE / "root.pem")
    assert run("dossier", release, tmp_path / "out", "--release", release, *options)[0] == 0
    then, now = (json.loads((folder / "results.json").read_text()) for folder in (DISPUTE, tmp_path / "out"))
    assert (fields(then) <= fields(now), now["outcome"]) == (True, "holds")
