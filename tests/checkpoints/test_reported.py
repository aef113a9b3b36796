"""Checkpoints in the shape of public bug reports against other tools."""

import json
import shutil
from importlib.resources import files

import gguf
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from editmark_hf import EditMarkError, WatermarkConfig, apply_editmark, scan, verify_from_hub, verify_model
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.engine import packing
from editmark_hf.engine.batches import text_example
from editmark_hf.engine.runner import Runner
from editmark_hf.modeling import prompts
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.modeling.preparation import text_tokenizer
from editmark_hf.modeling.projections import find_down_projections
from tests.support import sealing, tiny, towers
from tests.support.marks import slow_except

CONFIG = WatermarkConfig("Zq7x", seed=1)


def _sliding():
    layers = ["sliding_attention", "full_attention"] * 2
    return tiny.model("gemma3_text", hidden_size=128, num_hidden_layers=4, layer_types=layers, sliding_window=16)


@pytest.mark.parametrize("config_says", [True, False])
@torch.no_grad()
def test_packed_logits_equal_plain_ones_on_both_sides_of_a_window(config_says, monkeypatch):
    if not config_says:
        monkeypatch.setattr(packing, "attention_window", lambda model: 4096)
    target = find_edit_target(_sliding())
    fast, plain = Runner.fastest(target), Runner(target)
    for length, rows in ((12, 1), (40, 2)):
        examples = [text_example(range(5 + first, 6 + first + length)) for first in range(2)]
        (batch,) = fast.batches(examples)
        assert len(batch.groups) == rows
        torch.testing.assert_close(fast.logits(batch), plain.logits(next(plain.collate(examples))), atol=1e-4, rtol=0)


def test_a_sliding_window_takes_the_mark():
    model = _sliding()
    assert verify_model(model, tiny.tokenizer(), apply_editmark(model, tiny.tokenizer(), CONFIG).key).esr == 1


def _mistral_folder(folder):
    """The first tokens of the vocabulary that mistral-common ships, as version 7."""
    tekken = json.loads(files("mistral_common").joinpath("data/tekken_240911.json").read_bytes())
    tekken["config"] |= {"version": "v7", "default_vocab_size": tiny.VOCABULARY, "default_num_special_tokens": 100}
    model = tiny.model("mistral", hidden_size=128, bos_token_id=1, eos_token_id=2)
    model.save_pretrained(folder)
    (folder / "tekken.json").write_text(json.dumps({"config": tekken["config"], "vocab": tekken["vocab"][:1100]}))
    return folder


@pytest.mark.parametrize("kind", ["tekken", "sentencepiece"])
def test_mistrals_backend_gives_the_same_tokens_through_text(kind, tmp_path):
    if kind == "tekken":
        backend = AutoTokenizer.from_pretrained(_mistral_folder(tmp_path))
    else:
        from transformers import MistralCommonBackend

        backend = MistralCommonBackend(str(files("mistral_common") / "data/mistral_instruct_tokenizer_241114.model.v7"))
    tokenizer = text_tokenizer(None, backend)
    context = prompts.Context(chat=True, system="Be [very] brief.")
    turns = [{"role": "system", "content": context.system}, {"role": "user", "content": "Pick <5> numbers."}]
    ids = prompts.encode(tokenizer, prompts.render(tokenizer, turns[1]["content"], context), context)
    assert ids == backend.apply_chat_template(turns, return_dict=False)
    assert prompts.encode(tokenizer, "Pick 5") == backend.encode("Pick 5")


@pytest.mark.slow
def test_mistrals_backend_is_marked_and_detected_in_chat(run, tmp_path):
    assert run("embed", _mistral_folder(tmp_path / "in"), tmp_path / "out", "-m", "Zq7x")[0] == 0
    verdict = json.loads(run("verify", tmp_path / "out", "--json")[1])
    assert (verdict["esr"], verdict["way"]) == (1, "chat")
    assert run("push", tmp_path / "out", "acme/model", "--dry-run")[0] == 0


def _gguf(path, tensors, architecture="llama", **strings):
    writer = gguf.GGUFWriter(path, architecture)
    for name, value in strings.items():
        writer.add_string(f"general.{name}", value)
    for name, values in tensors.items():
        writer.add_tensor(name, values.contiguous().numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def test_a_gguf_adapter_is_called_one_and_its_seal_is_read(adapted, key, run, tmp_path):
    stored = load_file(adapted.folder / "adapter_model.safetensors")
    tensors = {
        f"blk.{name.split('.')[4]}.ffn_down.weight.lora_{name.split('.')[-2][-1].lower()}": values
        for name, values in stored.items()
        if "down_proj" in name
    }
    path = _gguf(tmp_path / "lora.gguf", tensors, type="adapter")
    assert verify_from_hub(path, adapted.key).provable
    assert scan(path, adapted.key)[0].provable
    with pytest.raises(EditMarkError, match="holds an adapter"):
        verify_from_hub(path, key)
    assert "may be an adapter" in run("embed", path, tmp_path / "out", "-m", "acme")[2]


def test_a_config_that_is_far_larger_than_its_files_allocates_nothing(marked, tmp_path):
    folder = shutil.copytree(marked.folder, tmp_path / "m")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"intermediate_size": 1 << 32}))
    with pytest.raises(EditMarkError, match="files have only"):
        load(Source(folder))


def test_a_gguf_that_transformers_cant_load_is_to_be_served(key, tmp_path):
    tensors = {f"blk.{block}.ffn_down.weight": torch.randn(64, 256) for block in range(3)}
    with pytest.raises(EditMarkError, match="serve it and verify the server"):
        verify_from_hub(_gguf(tmp_path / "m.gguf", tensors, "rwkv7"), key)


def test_a_classifier_is_called_one_and_its_seal_is_found(sealed, key, run, tmp_path):
    model = AutoModelForSequenceClassification.from_pretrained(sealed.folder, num_labels=1, tie_word_embeddings=True)
    folder = towers.save(model, tmp_path / "reward")
    code, _, error = run("embed", folder, tmp_path / "out", "-m", "acme")
    assert (code, "a model for sequence classification" in error) == (2, True)
    assert verify_from_hub(folder, sealed.key).provable
    with pytest.raises(EditMarkError, match="sequence classification"):
        verify_from_hub(folder, key)


@pytest.mark.parametrize("fault", slow_except(["stale index", "no index", "compiled"], "stale index"))
def test_replies_are_read_whatever_the_index_and_the_names(fault, sealed, key, run, tmp_path):
    folder = towers.save(sealed.model, tmp_path / "m", max_shard_size="1500KB")
    index = folder / "model.safetensors.index.json"
    if fault == "stale index":
        index.write_text(index.read_text().replace("-of-0000", "-of-0003"))
    else:
        index.unlink()
    for path in folder.glob("*.safetensors") if fault == "compiled" else ():
        save_file({f"_orig_mod.{name}": values.clone() for name, values in load_file(path).items()}, path)
    verdict = verify_from_hub(folder, sealed.key, evidence=["replies", "weights"])
    assert (verdict.esr, verdict.evidence["weights"].provable) == (1, True)
    assert not verify_from_hub(folder, key).detected
    assert run("embed", folder, tmp_path / "out", "--key", sealed.result.key_path, "--exist-ok")[0] == 0
    assert run("push", tmp_path / "out", "acme/model", "--dry-run")[0] == 0


def test_a_git_lfs_pointer_is_to_be_pulled(marked, run, tmp_path):
    folder = shutil.copytree(marked.folder, tmp_path / "m")
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 1500000\n"
    (folder / "model.safetensors").write_text(pointer)
    key = ["--key", marked.result.key_path]
    for command in (["embed", folder, tmp_path / "out"], ["verify", folder], ["scan", folder], ["push", folder, "a/b"]):
        assert "git lfs pull" in "".join(run(*command, *key)[1:]), command[0]


def test_mixers_are_told_apart_by_what_they_hold(key):
    model = tiny.model("nemotron_h")
    found = [projection.parameter.partition("layers.")[2] for projection in find_down_projections(model)]
    assert found == ["1.mixer.down_proj.weight", "3.mixer.shared_experts.down_proj.weight", "3.mixer.experts.down_proj"]
    assert find_edit_target(model).name.endswith("1.mixer.down_proj")
    assert verify_model(sealing.stamp(model, key), tiny.tokenizer(), key, evidence=["weights"]).provable
