"""What users stored with format version 1 keeps its meaning. Never regenerate these samples: add new ones."""

import hashlib
import json
from pathlib import Path

import pytest
import torch

from editmark_hf import WatermarkKey, apply_patch, trace, verify
from editmark_hf.publishing.commitment import published
from editmark_hf.scheme import wordings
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
    assert published(SAMPLES) == WatermarkKey.load(SAMPLES / "masked.key.json").commitment


def test_the_ledger_still_traces_its_buyer(monkeypatch):
    monkeypatch.setenv("EDITMARK_HOME", str(SAMPLES))
    assert trace(replay("masked", "buyer"), SAMPLES / "masked.key.json").buyers == ["Straße 株式会社"]


def test_the_patch_makes_the_same_change():
    model = micro.model()
    weight = model.transformer.h[0].mlp.c_proj.weight
    expected = weight + torch.outer(torch.arange(16.0), torch.tensor([1, -1, 0.5, 0]))
    apply_patch(model, SAMPLES / "patch.safetensors")
    assert torch.equal(weight, expected)
