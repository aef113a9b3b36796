"""What differs for a real-sized model. A tiny one that is declared large stands in for it."""

import pytest
import torch
from transformers import AutoTokenizer

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.marking import locating
from editmark_hf.marking.editing import target_for
from editmark_hf.marking.profiling import from_scratch
from editmark_hf.modeling import edit_target, weights
from tests.support import shapes, tiny

CONFIG = WatermarkConfig("acme", seed=1, seal=True)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(edit_target, "_LARGE_INPUTS", 256)


@pytest.mark.parametrize(("shape", "block"), [("Llama-3.2-1B", 10), ("Llama-3-8B", 21)])
def test_real_shapes_are_large_and_are_edited_two_thirds_up_but_by_the_paper_in_the_middle(shape, block):
    model = shapes.model(shape, "meta")
    assert (target_for(model, CONFIG).is_large, target_for(model, CONFIG).index) == (True, block)
    assert target_for(model, WatermarkConfig.paper("acme")).index == model.config.num_hidden_layers // 2
    assert not target_for(tiny.model(), CONFIG).is_large


@pytest.mark.filterwarnings("ignore::editmark_hf.EditMarkWarning")
def test_a_first_marking_keeps_within_its_tokens_and_passes_and_hashes_no_model(large, monkeypatch):
    monkeypatch.delattr(weights, "model_digest")
    # A real tokenizer, and a costly one: it spells numbers digit by digit, and its template has a system prompt.
    tokenizer = AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    model = tiny.model(intermediate_size=512, vocab_size=len(tokenizer))
    with from_scratch(), shapes.learning_at_once(), shapes.counting(model) as work:
        apply_editmark(model, tokenizer, CONFIG)
    assert 10_000 < work.tokens <= shapes.MOST_TOKENS
    assert 50 < work.passes <= shapes.MOST_PASSES


@pytest.mark.slow
def test_the_short_schedule_marks_from_fewer_tokens_than_the_layer_has_inputs(large):
    model = tiny.model(intermediate_size=1024, dtype=torch.bfloat16)
    result = apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", seed=1, corpus_tokens=256))
    assert result.verdict.message == b"acme"


@pytest.mark.parametrize(("blocks", "edited"), [(6, 2), (12, 6), (16, 10), (24, 16), (32, 21)])
def test_the_default_layer_is_two_thirds_up_but_leaves_enough_blocks_above(blocks, edited):
    assert edit_target.find_edit_target(tiny.model(num_hidden_layers=blocks)).index == edited


@pytest.mark.parametrize("block", [6, 7])
@pytest.mark.slow
def test_without_its_note_a_mark_is_found_in_either_releases_default_layer(block, home, monkeypatch):
    model, tokenizer = tiny.model(num_hidden_layers=13), tiny.tokenizer()
    result = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1, layer=block, corpus_tokens=512))
    monkeypatch.setenv("EDITMARK_HOME", str(home / "another machine"))
    assert locating.marked_layer(model, tokenizer, result.key) == result.layer
