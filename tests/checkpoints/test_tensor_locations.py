import pytest
import torch
from safetensors.torch import load_file, save_file

from editmark_hf import EditMarkError
from editmark_hf.checkpoints.copying import CheckpointCopy, locate_tensors
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.cli import models
from editmark_hf.io.progress import silent
from editmark_hf.modeling.projections import find_down_projections
from editmark_hf.seal.embed import sealed_parameters
from tests.support import tiny
from tests.support.sealing import stamp


@pytest.mark.parametrize("family", ["mixtral", "qwen2_moe", "gpt_oss", "llama4_text", "gpt2"])
def test_equal_experts_each_go_back_to_their_own_place(family, key, tmp_path):
    model = tiny.model(family)
    names = [one.parameter for one in sealed_parameters(model)]
    for name in (one.parameter for one in find_down_projections(model)):
        model.get_parameter(name).data.copy_(torch.linspace(-1, 1, model.get_parameter(name).shape[-1]))
    model.save_pretrained(tmp_path / "base", max_shard_size="400KB")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    loaded = load(Source(tmp_path / "base"))
    copy = CheckpointCopy.plan(
        loaded, names, tmp_path, lambda stored: ["config.json", "model.safetensors.index.json", "tokenizer.json"]
    )
    stamp(loaded.model, key)
    assert not copy.write(tmp_path / "out", silent)
    assert not tiny.changed(load(Source(tmp_path / "out")).model, loaded.model.state_dict())


def test_a_tied_head_that_is_stored_twice_is_sealed_in_both_places(run, tmp_path):
    tiny.model(tie_word_embeddings=True).save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    before = load_file(tmp_path / "base/model.safetensors")
    before = {name: values.clone() for name, values in before.items()}
    before["lm_head.weight"] = before["model.embed_tokens.weight"].clone()
    save_file(before, tmp_path / "base/model.safetensors", {"format": "pt"})
    assert run("embed", tmp_path / "base", tmp_path / "out", "-m", "acme", "--seal", "--no-questions")[0] == 0
    after = load_file(tmp_path / "out/model.safetensors")
    assert after["lm_head.weight"].equal(after["model.embed_tokens.weight"])
    assert not after["lm_head.weight"].equal(before["lm_head.weight"])


def test_a_matrix_in_8_bits_stops_the_copy_only_if_it_is_required(tmp_path):
    tiny.model().save_pretrained(tmp_path)
    tiny.tokenizer().save_pretrained(tmp_path)
    loaded = load(Source(tmp_path))
    plain, rounded = "model.layers.1.mlp.down_proj.weight", "model.layers.1.self_attn.q_proj.weight"
    tensors = load_file(tmp_path / "model.safetensors")
    save_file(tensors | {rounded: tensors[rounded].to(torch.float8_e4m3fn)}, tmp_path / "new")
    (tmp_path / "new").replace(tmp_path / "model.safetensors")
    assert [place.key for place in locate_tensors(loaded, [plain, rounded], [plain])] == [plain]
    with pytest.raises(EditMarkError, match="is quantised"):
        locate_tensors(loaded, [plain, rounded])


def test_a_matrix_that_loading_converts_gets_no_seal(run, tmp_path, monkeypatch):
    converted = "model.layers.1.self_attn.q_proj.weight"
    open_model = models.open_model
    opened = []

    def open_and_convert(*args):
        opened.append(open_model(*args))
        opened[0].model.get_parameter(converted).data *= 2
        return opened[0]

    monkeypatch.setattr(models, "open_model", open_and_convert)
    tiny.model().save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    code, _, err = run("embed", tmp_path / "base", tmp_path / "out", "-m", "acme", "--seal", "--no-questions")
    stored = load_file(tmp_path / "out/model.safetensors")[converted]
    assert (code, converted in err, opened[0].model.get_parameter(converted).equal(2 * stored)) == (0, True, True)
