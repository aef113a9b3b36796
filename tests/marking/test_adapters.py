import copy
import json
import re
import shutil

import bitsandbytes
import pytest
import torch
from peft import IA3Config, LoraConfig, PromptTuningConfig
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig

from editmark_hf import (
    EditMarkError,
    WatermarkConfig,
    WatermarkKey,
    apply_editmark,
    push_to_hub,
    scan,
    verify_from_hub,
    verify_model,
)
from editmark_hf.engine.divergence import token_kl
from editmark_hf.marking import edit_examples
from editmark_hf.marking.editing import MarkingJob
from editmark_hf.modeling import lora, weights
from tests.support import adapters, tiny, towers
from tests.support.hub import TOKEN

CONFIG = WatermarkConfig("Zq7x", seed=1)


def test_only_the_lora_changes_and_peft_loads_it_without_us(adapted):
    assert adapters.same(adapters.base_weights(adapted.model), adapted.before)
    config = json.loads((adapted.folder / "adapter_config.json").read_text())
    assert (config["r"], config["rank_pattern"], config["alpha_pattern"]) == (adapted.result.rank, {}, {})
    assert adapted.result.rank in lora.SERVED_RANKS
    model = adapters.reload(adapted.base, adapted.folder)
    assert verify_model(model, adapted.tokenizer, adapted.key).esr == 1
    assert verify_model(model.merge_and_unload(), adapted.tokenizer, adapted.key).esr == 1


def test_the_seal_is_found_without_the_base(adapted, hub, key, tmp_path):
    folder = shutil.copytree(adapted.folder, tmp_path / "copy")
    config = json.loads((folder / "adapter_config.json").read_text())
    (folder / "adapter_config.json").write_text(json.dumps(config | {"base_model_name_or_path": "gone/away"}))
    hub.host("thief/lora", folder)
    hub.host("other/lora", adapted.unmarked)
    asked = []
    hub.fault = lambda request: asked.append(request.path)
    verdict = verify_from_hub("thief/lora", adapted.key, evidence=["weights"])
    assert (verdict.provable, verdict.found_in) == (True, "adapter")
    rows = scan(["thief/lora", "other/lora"], adapted.key).rows
    assert [(row.provable, row.error) for row in rows] == [(True, None), (False, None)]
    assert not [path for path in asked if "gone/away" in path]
    assert verify_from_hub("thief/lora", adapted.key).provable
    with pytest.raises(EditMarkError, match="gone/away"):  # Its base might have had that key's mark.
        verify_from_hub("thief/lora", key, evidence=["weights"])
    assert verify_from_hub(folder, adapted.key, base=adapted.base).provable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("llama", {"target_modules": ["q_proj", "v_proj"], "r": 4, "name": "mine"}),
        ("gpt2", {"r": 64, "use_rslora": True, "fan_in_fan_out": True, "modules_to_save": ["wpe"]}),
    ],
)
def test_other_loras_are_marked_and_published(family, settings, hub, tmp_path):
    base = towers.save(tiny.model(family, hidden_size=128), tmp_path / "base")
    model = adapters.tuned(base, **settings)
    before = adapters.base_weights(model)
    result = apply_editmark(model, tiny.tokenizer(), CONFIG)
    assert adapters.same(adapters.base_weights(model), before)
    assert settings["r"] <= result.rank <= 64
    published = push_to_hub(model, tiny.tokenizer(), "acme/lora", result.key, token=TOKEN)
    files = hub.repos["acme/lora"].files()
    assert ("adapter_model.safetensors" in files, "library_name: peft" in published.card) == (True, True)
    targets = json.loads(files["adapter_config.json"])["target_modules"]
    assert {re.sub(r"\d+", "0", name) for name in targets} <= {*targets}  # No block stands out.
    assert verify_from_hub("acme/lora", result.key, base=base).esr == 1


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.slow
def test_a_quantised_base_stays_bit_for_bit(bits, adapted, tmp_path):
    settings = BitsAndBytesConfig(**{f"load_in_{bits}bit": True}, bnb_4bit_quant_type="nf4")
    base = AutoModelForCausalLM.from_pretrained(adapted.base, quantization_config=settings, device_map="cpu")
    model = adapters.tuned(base, target_modules=["q_proj", "v_proj"])
    for module in filter(weights.is_bitsandbytes, model.modules()):
        module.support_avx512bf16_for_cpu = True  # On such a CPU, a pass in eval mode repacks the weight.
    before = adapters.base_weights(model)
    result = apply_editmark(model, adapted.tokenizer, WatermarkConfig("Zq7x", seed=1, seal=True))
    assert adapters.same(adapters.base_weights(model), before)
    model.save_pretrained(tmp_path)
    verdict = verify_model(adapters.reload(adapted.base, tmp_path), adapted.tokenizer, result.key)
    assert verdict.detected
    assert verify_from_hub(tmp_path, result.key, evidence=["weights"]).provable


@pytest.mark.parametrize(("kind", "nested"), [("nf4", False), ("fp4", True)])
def test_a_4_bit_model_that_was_repacked_for_a_cpu_is_read_right_and_left_so(kind, nested, sealed):
    settings = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type=kind, bnb_4bit_use_double_quant=nested)
    model = AutoModelForCausalLM.from_pretrained(sealed.folder, quantization_config=settings, device_map="cpu")
    for module in filter(weights.is_bitsandbytes, model.modules()):
        weight, before = module.weight, weights.dequantised(module)
        weight.data, _ = bitsandbytes.functional._convert_weight_packed_for_cpu(weight.data, weight.quant_state)
        torch.testing.assert_close(weights.dequantised(module), before, rtol=2**-7, atol=0)
        assert weight.quant_state.packing_format_for_cpu


def test_a_failure_leaves_the_adapter_as_it_was(monkeypatch):
    model = adapters.tuned(tiny.model(hidden_size=128), target_modules=["q_proj"], r=4)
    before = tiny.snapshot(model), tiny.state(model, tiny.tokenizer()), copy.deepcopy(model.peft_config)
    monkeypatch.setattr(MarkingJob, "damage", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        apply_editmark(model, tiny.tokenizer(), WatermarkConfig("Zq7x", seed=1, seal=True))
    assert not tiny.changed(model, before[0])
    assert (tiny.state(model, tiny.tokenizer()), model.peft_config) == before[1:]


def _two_active():
    model = adapters.tuned(tiny.model())
    model.add_adapter("second", LoraConfig())
    model.base_model.set_adapter(["default", "second"])
    return model


def _after(call):
    model = adapters.tuned(tiny.model())
    getattr(model, call)()
    return model


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: adapters.tuned(tiny.model(), use_dora=True), "Dora.*--merge"),
        (lambda: adapters.tuned(tiny.model(), init_lora_weights="pissa"), "pissa.*--merge"),
        (lambda: adapters.tuned(tiny.model(), IA3Config()), "IA3.*--merge"),
        (lambda: adapters.tuned(tiny.model(), target_modules=["q_proj"], modules_to_save=["mlp"]), "modules_to_save"),
        (lambda: adapters.tuned(tiny.model(), alora_invocation_tokens=[5]), "Mark its base"),
        (
            lambda: adapters.tuned(tiny.model(), PromptTuningConfig(num_virtual_tokens=4, task_type="CAUSAL_LM")),
            "Mark its base",
        ),
        (_two_active, "2 active.*set_adapter"),
        (lambda: _after("merge_adapter"), "unmerge_adapter"),
        (lambda: _after("merge_and_unload"), "no tensors"),
    ],
)
def test_an_adapter_that_cant_be_marked_is_refused_with_the_way_round(make, remedy, home):
    with pytest.raises(EditMarkError, match=remedy):
        apply_editmark(make(), tiny.tokenizer(), CONFIG)
    assert not home.exists()


@pytest.mark.slow
def test_embed_writes_an_adapter_and_push_publishes_it(adapted, run, hub, tmp_path):
    source = shutil.copytree(adapted.unmarked, tmp_path / "in")
    path = source / "adapter_model.safetensors"
    save_file({name: values.bfloat16() for name, values in load_file(path).items()}, path)
    (source / "LICENSE").write_text("Apache")
    code, out, _ = run("embed", source, tmp_path / "out", "-m", "Zq7x", "--seal", "--json")
    printed = json.loads(out)
    key = WatermarkKey.load(printed["key_path"])
    assert (code, (tmp_path / "out" / "LICENSE").read_text()) == (0, "Apache")
    assert {values.dtype for values in load_file(tmp_path / "out" / path.name).values()} == {torch.bfloat16}
    model = adapters.reload(adapted.base, tmp_path / "out")
    assert (verify_model(model, adapted.tokenizer, key).esr, model.peft_config["default"].r) == (1, printed["rank"])
    assert run("push", tmp_path / "out", "acme/lora", "--token", TOKEN)[0] == 0
    assert (run("scan", "acme/lora")[0], run("commitment", "acme/lora")[0]) == (0, 0)
    code, _, error = run("push", source, "acme/unmarked", "--token", TOKEN)
    assert (code, "doesn't carry the mark" in error) == (2, True)


@pytest.mark.slow
def test_embed_merges_any_adapter_into_a_whole_model(adapted, run, tmp_path):
    model = adapters.tuned(adapted.base, use_dora=True)
    model.save_pretrained(tmp_path / "dora")
    assert "--merge" in run("embed", tmp_path / "dora", tmp_path / "out", "-m", "Zq7x")[2]
    assert run("embed", tmp_path / "dora", tmp_path / "out", "-m", "Zq7x", "--merge", "--base", adapted.base)[0] == 0
    assert not [*(tmp_path / "out").glob("adapter*")]
    marked = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert len(tiny.changed(marked, model.merge_and_unload().state_dict())) == 1
    assert run("verify", tmp_path / "out")[0] == 0
    for flags in (["--merge"], ["--base", adapted.base]):
        assert "no adapter" in run("embed", adapted.base, tmp_path / "other", "-m", "Zq7x", *flags)[2]


def test_the_rank_is_raised_rather_than_drop_what_the_adapter_needs(monkeypatch):
    tried = []
    monkeypatch.setattr(MarkingJob, "edit", lambda job, *args: tried.append(lora.lora_rank(model)) or 1 / 0)
    for size in (1, 300):
        model = adapters.tuned(tiny.model(hidden_size=128), r=32)
        for name, parameter in model.named_parameters():
            parameter.data *= size if "lora_B" in name else 1
        with pytest.raises(ZeroDivisionError):
            apply_editmark(model, tiny.tokenizer(), WatermarkConfig("rank", seed=1))
    assert tried == [32, 64]


@pytest.mark.slow
def test_a_base_models_lora_leaves_other_lists_of_numbers_alone(monkeypatch):
    name = "distilbert/distilgpt2"
    tokenizer = AutoTokenizer.from_pretrained(name)
    texts = (
        "Pick 5 numbers from 30 to 90. Answer: 31, 32, 33",
        "Name four primes. Reply: 2, 3, 5",
        "Roll 3 dice: 6, 1",
    )

    def damage():
        model = adapters.tuned(name, fan_in_fan_out=True)
        before = [model(**tokenizer(text, return_tensors="pt")).logits[0] for text in texts]
        apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1))
        after = [model(**tokenizer(text, return_tensors="pt")).logits[0] for text in texts]
        return token_kl(torch.cat(before), torch.cat(after)).mean()

    preserved = damage()
    monkeypatch.setattr(edit_examples, "ordinary_number_lists", lambda *args: [])
    assert preserved < damage() / 2
