import copy
import logging

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoModelForSeq2SeqLM

from editmark_hf import EditMarkError, EditMarkWarning, WatermarkConfig, WatermarkKey, apply_editmark
from editmark_hf.editor import hyperparameters
from editmark_hf.marking.editing import MarkingJob
from tests.support import tiny
from tests.support.tiny import state

CONFIG = WatermarkConfig("acme", seed=1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_everything_else_is_left_as_found(mode, caplog):
    model, tokenizer = tiny.model("opt").train(), tiny.tokenizer(padding_side="left")
    model.model.decoder.layers[0].eval().requires_grad_(False)
    model.lm_head.register_forward_hook(lambda *args: None)
    before = state(model, tokenizer)
    with mode(), caplog.at_level(logging.DEBUG):
        result = apply_editmark(model, tokenizer, CONFIG)
    assert state(model, tokenizer) == before
    assert not any(secret in caplog.text + repr(result) for secret in ("acme", result.layer, result.key._secret.hex()))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_the_key_is_on_disk_first_and_any_failure_rolls_back(home, error):
    model, tokenizer = tiny.model(), tiny.tokenizer()
    weights, before = tiny.snapshot(model), state(model, tokenizer)

    def progress(phase, done, total):
        assert WatermarkKey.load(*home.glob("*.json")) == WatermarkKey.generate(CONFIG)
        if tiny.changed(model, weights):
            raise error

    with pytest.raises(error):
        apply_editmark(model, tokenizer, CONFIG, progress=progress)
    assert not tiny.changed(model, weights)
    assert state(model, tokenizer) == before


def test_a_failed_self_check_rolls_back(monkeypatch):
    monkeypatch.setattr(hyperparameters, "STANDARD", hyperparameters.Hyperparameters(steps=2, rate=1e-7))
    model = tiny.model()
    before = tiny.snapshot(model)
    with pytest.raises(EditMarkError, match="didn't take"):
        apply_editmark(model, tiny.tokenizer(), CONFIG)
    assert not tiny.changed(model, before)


def test_an_unwritable_key_store_stops_the_edit(home):
    home.write_text("a file, not a folder")
    model = tiny.model()
    before = tiny.snapshot(model)
    with pytest.raises(EditMarkError, match="Cannot write"):
        apply_editmark(model, tiny.tokenizer(), CONFIG)
    assert not tiny.changed(model, before)


def _broken():
    model = tiny.model()
    model.model.norm.weight.data[0] = torch.nan
    return model


def _quantised():
    from optimum.quanto import qint8, quantize

    model = tiny.model()
    quantize(model, weights=qint8)
    return model


_SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": tiny.VOCABULARY}


@pytest.mark.parametrize(
    ("make", "settings", "cause"),
    [
        (tiny.model, {"layer": 3}, "0 to 2"),
        (tiny.model, {"layer": "nothing"}, "matches 0"),
        (tiny.model, {"layer": "down_proj"}, "matches 3"),
        (tiny.model, {"corpus": []}, "no text"),
        (lambda: AutoModelForCausalLM.from_config(AutoConfig.for_model("bert", **_SMALL)), {}, "an encoder model"),
        (lambda: AutoModelForSeq2SeqLM.from_config(AutoConfig.for_model("t5", **_SMALL)), {}, "encoder-decoder"),
        (lambda: AutoModel.from_config(tiny.model().config), {}, "AutoModelForCausalLM"),
        (lambda: tiny.model(vocab_size=500), {}, "tokenizer has 1,200"),
        (lambda: tiny.model(vocab_size=9000), {}, "tokenizer has 1,200"),
        (lambda: tiny.model("gpt2", n_positions=16), {}, "reads 16 tokens"),
        (lambda: get_peft_model(tiny.model(), LoraConfig(use_dora=True)), {}, "merge_and_unload"),
        (_quantised, {}, "quantised"),
        (_broken, {}, "NaN"),
    ],
)
def test_bad_input_changes_nothing(home, make, settings, cause):
    model = make()
    before = [parameter.detach().nan_to_num().clone() for parameter in model.parameters()]
    with pytest.raises(EditMarkError, match=cause):
        apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", **settings))
    assert all(torch.equal(old, new.nan_to_num()) for old, new in zip(before, model.parameters(), strict=True))
    assert not home.exists()


def test_the_same_key_twice_is_refused_and_a_second_is_warned_of(marked):
    model = copy.deepcopy(marked.model)
    before = tiny.snapshot(model)
    with pytest.raises(EditMarkError, match="already carries"):
        apply_editmark(model, marked.tokenizer, key=marked.result.key_path)
    assert not tiny.changed(model, before)
    with pytest.warns(EditMarkWarning, match="second mark"):
        assert apply_editmark(model, marked.tokenizer, CONFIG).verdict.esr == 1


@pytest.mark.parametrize(
    ("figures", "words"),
    [((0.06, None), "0.06 per token of text"), ((0.01, 0.3), "of a reply, 0.3 at the first")],
)
def test_noticeable_damage_is_warned_of(monkeypatch, figures, words):
    monkeypatch.setattr(MarkingJob, "damage", lambda *args: figures)
    with pytest.warns(EditMarkWarning, match=words):
        apply_editmark(tiny.model(), tiny.tokenizer(), WatermarkConfig("warned", 1))


def test_a_seal_that_a_scan_would_miss_is_warned_of(monkeypatch):
    model = tiny.model(hidden_size=128, num_hidden_layers=1)
    monkeypatch.setattr("editmark_hf.marking.apply.seal_versions", lambda *args, **kwargs: set())  # Its last check.
    with pytest.warns(EditMarkWarning, match="too faint for a scan"):
        result = apply_editmark(model, tiny.tokenizer(), WatermarkConfig("a", seed=1, seal=True))
    assert not result.sealed
