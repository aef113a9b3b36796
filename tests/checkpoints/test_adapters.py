import copy
import shutil

import pytest
import torch
from peft import IA3Config, LoraConfig, PrefixTuningConfig, PromptTuningConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

from editmark_hf import EditMarkError, open_suspect, scan, verify_from_hub
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.modeling.generation import generate
from editmark_hf.suspects.logprobs import continuation_logprobs
from tests.support import adapters, tiny, towers
from tests.support.marks import slow_except


def carrying(marked, tmp_path, added=0, **settings):
    """An adapter that holds the whole mark, over an unmarked base."""
    model, tokenizer = copy.deepcopy(marked.base), tiny.tokenizer()
    model.name_or_path = str(towers.save(model, tmp_path / "base"))
    if added:
        tokenizer.add_tokens([f"<tool{i}>" for i in range(added)])
        model.resize_token_embeddings(len(tokenizer), pad_to_multiple_of=64, mean_resizing=False)
        model.lm_head.weight.data[tiny.VOCABULARY :] = 0
    layer = marked.result.layer
    tuned = get_peft_model(model, LoraConfig(r=64, lora_alpha=64, target_modules=[layer], **settings))
    module = model.get_submodule(layer)
    module.lora_A.default.weight.data = marked.model.get_submodule(layer).weight.data - module.base_layer.weight.data
    module.lora_B.default.weight.data = torch.eye(64)
    tokenizer.save_pretrained(tmp_path / "adapter")
    return tuned, tmp_path / "adapter"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_adapters_config_as_windows_saves_it(adapted, tmp_path, encoding):
    config = shutil.copytree(adapted.folder, tmp_path / "adapter") / "adapter_config.json"
    config.write_text(config.read_text(), encoding=encoding, newline="\r\n")
    assert verify_from_hub(config.parent, adapted.key).esr == 1


def test_a_pickled_adapter(marked, tmp_path):
    tuned, folder = carrying(marked, tmp_path)
    tuned.save_pretrained(folder, safe_serialization=False)
    with pytest.raises(EditMarkError, match="allow_pickle"):
        verify_from_hub(folder, marked.key)
    verdict = verify_from_hub(folder, marked.key, allow_pickle=True)
    assert (verdict.esr, "model.safetensors of the base model" in verdict.files) == (1, True)


@pytest.mark.parametrize(
    ("settings", "tables"),
    [
        ({}, True),
        ({}, False),
        ({"modules_to_save": ["embed_tokens", "lm_head"]}, False),
        ({"trainable_token_indices": [1200]}, False),
    ],
)
def test_an_adapter_with_added_tokens(marked, key, tmp_path, settings, tables):
    tuned, folder = carrying(marked, tmp_path, added=3, **settings)
    tuned.save_pretrained(folder, save_embedding_layers=tables)
    assert verify_from_hub(folder, marked.key).esr == 1
    assert not verify_from_hub(folder, key).detected


@pytest.mark.parametrize("settings", [{"modules_to_save": ["lm_head"]}, {"trainable_token_indices": [7]}])
def test_all_that_an_adapter_trained_is_loaded(marked, tmp_path, settings):
    tuned, folder = carrying(marked, tmp_path, **settings)
    for parameter in tuned.parameters():
        parameter.data += parameter.requires_grad * 0.1 * torch.randn_like(parameter)
    tuned.save_pretrained(folder)
    ids = torch.arange(10)[None]
    torch.testing.assert_close(load(Source(folder)).model(ids).logits, tuned(ids).logits)


def test_merged_weights_beside_a_leftover_config(marked, key, tmp_path):
    folder = shutil.copytree(marked.folder, tmp_path / "m")
    LoraConfig(base_model_name_or_path="gone/away").save_pretrained(folder)
    assert verify_from_hub(folder, marked.key).esr == 1
    assert not verify_from_hub(folder, key).detected


@pytest.mark.parametrize("merged", [True, False])
def test_whole_weights_beside_an_adapter_are_asked_with_it_and_without(marked, tmp_path, merged):
    tuned, folder = carrying(marked, tmp_path)
    if merged:  # Applied again, this one would undo the mark.
        tuned.base_model.model.get_submodule(marked.result.layer).lora_B.default.weight.data *= -1
    tuned.save_pretrained(folder)
    towers.save(marked.model if merged else marked.base, folder)
    verdict = verify_from_hub(folder, marked.key)
    assert (verdict.esr, verdict.way) == (1, "raw, without the adapter" if merged else "raw")


def test_an_adapter_whose_tensors_find_no_place_clears_nobody(marked, tmp_path):
    tuned, folder = carrying(marked, tmp_path)
    tuned.save_pretrained(folder)
    path = folder / "adapter_model.safetensors"
    save_file({name.replace("layers", "blocks"): tensor.clone() for name, tensor in load_file(path).items()}, path)
    with pytest.raises(EditMarkError, match="lack 2 of the model's weights"):
        verify_from_hub(folder, marked.key)


@pytest.mark.parametrize("pickled", ["adapter", "weights"])
def test_a_pickle_that_wasnt_read_clears_nobody(marked, key, tmp_path, pickled):
    tuned, folder = carrying(marked, tmp_path)
    tuned.save_pretrained(folder, safe_serialization=pickled != "adapter")
    towers.save(marked.base, folder)
    if pickled == "weights":
        (folder / "model.safetensors").unlink()
        torch.save(marked.base.state_dict(), folder / "pytorch_model.bin")
    with pytest.raises(EditMarkError, match=r"n't read\. Set `allow_pickle`"):
        verify_from_hub(folder, key)
    assert not verify_from_hub(folder, key, allow_pickle=True).detected


def test_the_verdict_says_where_the_mark_lies_and_a_chosen_base_proves_nothing(marked, hub, run, tmp_path):
    tuned, folder = carrying(marked, tmp_path)
    tuned.save_pretrained(folder)
    verdict = verify_from_hub(folder, marked.key)
    assert (verdict.provable, verdict.found_in) == (True, "adapter")
    assert verify_from_hub(marked.folder, marked.key).found_in is None

    untrained = get_peft_model(AutoModelForCausalLM.from_pretrained(tmp_path / "base"), LoraConfig())
    untrained.save_pretrained(tmp_path / "innocent")
    assert verify_from_hub(tmp_path / "innocent", marked.key).to_dict()["found_in"] is None
    verdict = verify_from_hub(tmp_path / "innocent", marked.key, base=marked.folder)
    assert (verdict.provable, verdict.needs_original, verdict.found_in, verdict.check_p_value) == (
        False,
        True,
        "base",
        1,
    )
    assert not any(one.provable for one in verdict.evidence.values())
    _, out, _ = run("verify", tmp_path / "innocent", "--base", marked.folder, "--key", marked.result.key_path)
    for text in (out, verdict.save_report(tmp_path / "page.html").read_text()):
        assert ("lies in the base" in text, "that the examiner supplied" in text) == (True, True)


def test_a_seal_is_found_in_an_adapter_or_its_base_wherever_they_lie(sealed, tmp_path):
    model = copy.deepcopy(sealed.base)
    model.name_or_path = str(folder := towers.save(model, tmp_path / "m"))
    tuned = get_peft_model(model, LoraConfig(r=128, lora_alpha=128, target_modules=["down_proj"]))
    for ours, theirs in zip(sealed.model.model.layers, model.model.layers, strict=True):
        down = theirs.mlp.down_proj
        down.lora_A.default.weight.data = ours.mlp.down_proj.weight.data - down.base_layer.weight.data
        down.lora_B.default.weight.data = torch.eye(128)
    for place in (folder / "lora", folder):
        tuned.save_pretrained(place)
        verdict = verify_from_hub(folder, sealed.key, evidence=["weights"])
        assert (verdict.provable, verdict.found_in, scan(folder, sealed.key)[0].provable) == (True, "adapter", True)
    adapters.tuned(copy.deepcopy(sealed.base), target_modules=["q_proj"]).save_pretrained(tmp_path / "innocent")
    verdict = verify_from_hub(tmp_path / "innocent", sealed.key, evidence=["weights"], base=sealed.folder)
    assert (verdict.detected, verdict.provable, verdict.found_in) == (True, False, "base")


KINDS = {
    "DoRA": lambda: LoraConfig(use_dora=True, task_type="CAUSAL_LM"),
    "aLoRA": lambda: LoraConfig(alora_invocation_tokens=[9, 10], task_type="CAUSAL_LM"),
    "PiSSA": lambda: LoraConfig(init_lora_weights="pissa"),
    "IA3": IA3Config,
    "prompt tuning": lambda: PromptTuningConfig(num_virtual_tokens=4, task_type="CAUSAL_LM"),
    "prefix tuning": lambda: PrefixTuningConfig(num_virtual_tokens=4, task_type="CAUSAL_LM"),
}


@pytest.mark.parametrize("kind", slow_except(KINDS, "DoRA", "prompt tuning"))
def test_a_suspects_adapter_runs_as_under_peft(kind, marked, key, tmp_path):
    base = towers.save(marked.base, tmp_path / "base")
    tuned = adapters.tuned(base, KINDS[kind]())
    for parameter in tuned.parameters():
        parameter.data += parameter.requires_grad * 0.1 * torch.randn_like(parameter)
    tuned.save_pretrained(tmp_path / "adapter")
    theirs = adapters.reload(base, tmp_path / "adapter")
    ids = torch.arange(3, 23)[None]
    greedy = theirs.generate(input_ids=ids, attention_mask=torch.ones_like(ids), max_new_tokens=4)[0, -4:].tolist()
    wanted = adapters.logits(theirs)[0, -1].log_softmax(-1)
    assert not torch.allclose(wanted, adapters.logits(marked.base)[0, -1].log_softmax(-1), atol=1e-3)
    for suspect in (open_suspect(tmp_path / "adapter").load(), open_suspect(theirs, marked.tokenizer)):
        assert generate(suspect.model, ids.tolist(), 4) == [greedy]
        with torch.no_grad():
            scores = continuation_logprobs(suspect.model, (tuple(ids[0].tolist()), [(7,), (8,)]), lambda length: False)
        assert scores == pytest.approx(wanted[7:9].tolist(), abs=1e-4)
    verdict = verify_from_hub(tmp_path / "adapter", key)
    assert (verdict.detected, len(verdict.evidence)) == (False, 3)


def test_a_prompt_on_a_sealed_base_is_detected_in_the_base(sealed, tmp_path):
    adapters.tuned(sealed.folder, KINDS["prompt tuning"]()).save_pretrained(tmp_path)
    for evidence in (None, ["weights"]):
        verdict = verify_from_hub(tmp_path, sealed.key, evidence=evidence)
        assert (verdict.provable, verdict.found_in) == (True, "base")
    assert scan(tmp_path, sealed.key)[0].status == "unread"


@pytest.mark.parametrize("loader", [AutoModelForCausalLM, AutoModelForImageTextToText])
def test_an_adapter_gets_the_class_whose_modules_it_names(loader, tmp_path):
    base = towers.save(towers.model("qwen3_5"), tmp_path / "base")
    tuned = adapters.tuned(loader.from_pretrained(base), target_modules=["down_proj", "q_proj"])
    tuned.save_pretrained(tmp_path / "adapter")
    loaded = load(Source(tmp_path / "adapter"))
    assert loaded.inconclusive_reason() is None
    torch.testing.assert_close(adapters.logits(loaded.model), adapters.logits(tuned))
