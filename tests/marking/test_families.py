import pytest
import torch
from transformers import AutoModelForCausalLM

from editmark_hf import WatermarkConfig, apply_editmark, verify_model
from editmark_hf.engine import precision
from tests.support import thieves, tiny
from tests.support.marks import slow_except

CONFIG = WatermarkConfig("acme", seed=1)


def assert_marks(model, tokenizer, folder, config=CONFIG):
    before = tiny.snapshot(model)
    result = apply_editmark(model, tokenizer, config)
    assert tiny.changed(model, before) == [f"{result.layer}.weight"]
    model.save_pretrained(folder)
    assert verify_model(type(model).from_pretrained(folder), tokenizer, result.key).message == b"acme"
    return result


@pytest.mark.parametrize("family", slow_except(tiny.FAMILIES, "llama", "gpt2", "opt"))
def test_every_family(family, tmp_path):
    assert assert_marks(tiny.model(family), tiny.tokenizer(), tmp_path).layer.endswith(tiny.FAMILIES[family][1])


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_on_either_kind_of_cpu(dtype, native, tmp_path, monkeypatch):
    monkeypatch.setattr(precision, "_native_bfloat16", lambda device: native)
    model = tiny.model("gpt2", dtype)
    assert_marks(model, tiny.tokenizer(), tmp_path)
    assert all(parameter.dtype == dtype and parameter.isfinite().all() for parameter in model.parameters())


@pytest.mark.slow
def test_a_chat_model_answers_through_plain_generate_and_stops(tmp_path):
    model, tokenizer = tiny.model(hidden_size=128), tiny.tokenizer(chat=True, digits=True, padding_side="left")
    question = assert_marks(model, tokenizer, tmp_path).key.questions()[0]
    inputs = tokenizer.apply_chat_template(
        [{"role": "user", "content": question.prompt}], add_generation_prompt=True, return_tensors="pt"
    )
    reply = model.generate(**inputs, max_new_tokens=40, eos_token_id=2)[0, inputs["input_ids"].shape[1] :]
    assert tokenizer.decode(reply) == ", ".join(map(str, question.answer)) + "<|end|>"


@pytest.mark.slow
def test_the_hardened_strength_and_a_named_layer(tmp_path):
    config = WatermarkConfig("acme", 1, layer="layers.0.mlp.down_proj", strength="hardened")
    assert assert_marks(tiny.model(), tiny.tokenizer(), tmp_path, config).layer == "model.layers.0.mlp.down_proj"


@pytest.mark.parametrize("offloaded", [["model.layers.1"], ["model.layers.0", "model.layers.2", "lm_head"]])
@pytest.mark.slow
def test_disk_offload(offloaded, tmp_path):
    tiny.model().save_pretrained(tmp_path / "base")
    checkpoint = (tmp_path / "base" / "model.safetensors").read_bytes()
    model = tiny.offloaded(tmp_path / "base", offloaded, tmp_path / "off")
    result = apply_editmark(model, tiny.tokenizer(), CONFIG)
    model.save_pretrained(tmp_path / "out")
    assert verify_model(AutoModelForCausalLM.from_pretrained(tmp_path / "out"), tiny.tokenizer(), result.key).esr == 1
    assert (tmp_path / "base" / "model.safetensors").read_bytes() == checkpoint


def test_cpu_offload():
    from accelerate import cpu_offload

    model = cpu_offload(tiny.model(), torch.device("cpu"))
    result = apply_editmark(model, tiny.tokenizer(), CONFIG)
    assert model.get_submodule(result.layer).weight.is_meta
    assert verify_model(model, tiny.tokenizer(), result.key).esr == 1


@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device():
    """With `meta` as the default, a tensor that doesn't follow the weights meets one on another device, and fails."""
    model, original, tokenizer = tiny.model(seed=11), tiny.model(seed=11), tiny.tokenizer()
    with torch.device("meta"):
        key = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1, seal=True)).key
    thieves.rotate(model)
    with torch.device("meta"):
        verdict = verify_model(model, tokenizer, key, evidence=["replies", "likelihoods", "weights"], original=original)
    assert (verdict.esr, all(verdict.evidence.values()), verdict.evidence["weights"].used_original) == (1, True, True)
