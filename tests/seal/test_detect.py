import copy
import json
import math

import gguf
import pytest
import torch
from safetensors.torch import save_file
from transformers import AutoConfig, AutoModelForCausalLM

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, verify_from_hub, verify_model
from editmark_hf.scheme.patterns import SealPattern
from editmark_hf.seal import correlation
from editmark_hf.seal.sampling import WeightSample
from tests.support import ggufs, thieves, tiny
from tests.support.sealing import stamp


def _found(suspect, key, **more):
    if isinstance(suspect, torch.nn.Module):
        return verify_model(suspect, tiny.tokenizer(), key, evidence=["weights"], **more).evidence["weights"]
    return verify_from_hub(suspect, key, evidence=["weights"], **more).evidence["weights"]


def _saved(tensors, folder):
    folder.mkdir(exist_ok=True)
    save_file({name: values.contiguous() for name, values in tensors.items()}, folder / "model.safetensors")
    return folder


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_the_first_version_is_read_alike_from_memory_and_from_every_familys_files(family, key, tmp_path):
    model = stamp(tiny.model(family), key, 0.2, version=1)
    model.save_pretrained(tmp_path, max_shard_size="300KB")
    loaded, stored = _found(model, key), _found(tmp_path, key)
    assert loaded.provable
    assert loaded.details["z"] > 0.17 * loaded.details["weights"] ** 0.5  # So every matrix lay the right way round.
    assert (stored.details["weights"], stored.details["version"]) == (loaded.details["weights"], 1)
    assert stored.details["z"] == pytest.approx(loaded.details["z"], rel=1e-4)


@pytest.mark.parametrize("settings", [{"intermediate_size": 64}, {"intermediate_size": 32}])
@pytest.mark.parametrize("family", ["llama", "gpt_oss"])
def test_an_mlp_that_is_no_wider_than_the_stream(family, settings, key):
    assert _found(stamp(tiny.model(family, **settings), key, 0.3), key).provable


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_without_an_mlp(key, version):
    config = AutoConfig.for_model("mamba", hidden_size=64, num_hidden_layers=3, vocab_size=tiny.VOCABULARY)
    assert _found(stamp(AutoModelForCausalLM.from_config(config), key, 0.2, version), key).provable


def test_an_architecture_that_cannot_be_loaded(sealed, key, tmp_path):
    names = {"model.layers": "net.cells", "mlp.down_proj.weight": "kernel_b", "mlp.": "", "self_attn.": ""}
    tensors = sealed.model.state_dict()
    for old, new in names.items():
        tensors = {name.replace(old, new): values for name, values in tensors.items()}
    (_saved(tensors, tmp_path) / "config.json").write_text(json.dumps({"model_type": "unheard-of"}))
    verdict = verify_from_hub(tmp_path, sealed.key)
    assert (verdict.provable, list(verdict.evidence), list(verdict.untried)) == (
        True,
        ["weights"],
        ["replies", "likelihoods"],
    )
    assert "The seal alone makes this provable" in verdict.save_report(tmp_path / "page.html").read_text()
    with pytest.raises(EditMarkError, match="Cannot load"):  # Its mark may be there, unread.
        verify_from_hub(tmp_path, key)
    assert not _found(tmp_path, key).detected


@pytest.mark.parametrize(("kind", "per_part"), [("Q4_0", 0), ("Q8_0", 20), ("BF16", 0)])
def test_ggufs(sealed, key, tmp_path, kind, per_part):
    ggufs.write(sealed.model, sealed.tokenizer, tmp_path / "m.gguf", per_part, kind=gguf.GGMLQuantizationType[kind])
    assert (_found(tmp_path, sealed.key).provable, _found(tmp_path, key).detected) == (True, False)
    if not per_part:
        whole, data = _found(tmp_path / "m.gguf", sealed.key), (tmp_path / "m.gguf").read_bytes()
        (tmp_path / "m.gguf").unlink()
        for number, part in enumerate((data[:999], data[999:-99_999], data[-99_999:]), 1):
            (tmp_path / f"m.gguf.part{number}of3").write_bytes(part)
        assert _found(tmp_path, sealed.key) == whole


def test_a_model_that_was_quantised_in_memory(sealed):
    from optimum.quanto import freeze, qint8, quantize

    model = copy.deepcopy(sealed.model)
    quantize(model, weights=qint8)
    freeze(model)
    verdict = verify_model(model, sealed.tokenizer, sealed.key, evidence=["likelihoods", "weights"])
    assert all(verdict.evidence.values())


def test_scales_are_multiplied_in(sealed, tmp_path):
    tensors, generator = sealed.model.state_dict(), torch.Generator().manual_seed(0)
    for name in [name for name in tensors if "down_proj" in name]:
        scale = 10 ** (-1 - 2 * torch.rand(4, 12, generator=generator))
        values = tensors[name] / scale.repeat_interleave(32, 0).repeat_interleave(32, 1)
        tensors |= {name: values.to(torch.float8_e4m3fn), f"{name}_scale_inv": scale}
    plain = _found(sealed.model, sealed.key).details["z"]
    assert _found(_saved(tensors, tmp_path), sealed.key).details["z"] == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize(
    ("ending", "dtype"), [("qweight", torch.int32), ("weight", torch.uint8), ("_weight_qdata", torch.int8)]
)
def test_packed_weights_are_never_cleared(sealed, tmp_path, ending, dtype):
    tensors = stamp(copy.deepcopy(sealed.base), sealed.key, version=1).state_dict()
    for name in [name for name in tensors if "down_proj" in name]:
        tensors[name.removesuffix("weight") + ending] = (1000 * tensors.pop(name)[:, ::2]).to(dtype)
    with pytest.raises(EditMarkError, match="packed"):
        _found(_saved(tensors, tmp_path), sealed.key)


@pytest.mark.parametrize("kept", [[3, 4, 5], [0, 2, 3, 5], [0, 1, 2, 1, 2, 3, 4, 5]])
@pytest.mark.parametrize("version", [1, 2])
def test_blocks_that_were_dropped_or_repeated(sealed, kept, version):
    model = copy.deepcopy(sealed.model) if version == 2 else stamp(copy.deepcopy(sealed.base), sealed.key, version=1)
    model.model.layers = torch.nn.ModuleList(copy.deepcopy(model.model.layers[index]) for index in kept)
    found = _found(model, sealed.key)
    assert (found.provable, found.details["how"], found.details["version"]) == (True, "moved", version)
    assert len({*kept}) <= found.details["matrices"] <= len({*kept}) * (7 if version == 2 else 1)


@pytest.mark.parametrize("version", [1, 2])
def test_the_original_undoes_shuffling_rescaling_rotating_and_dropping(sealed, key, version):
    stolen = sealed.model if version == 2 else stamp(copy.deepcopy(sealed.base), sealed.key, version=1)
    generator, suspects = torch.Generator().manual_seed(0), []
    for model in map(copy.deepcopy, (stolen, sealed.base)):
        del model.model.layers[:2]
        for block in model.model.layers:
            down, order = block.mlp.down_proj.weight, torch.randperm(384, generator=generator)
            down.data = down[:, order] * torch.randn(384, generator=generator)
        suspects.append(thieves.rotate(model))
    assert not _found(suspects[0], sealed.key).detected
    found = _found(suspects[0], sealed.key, original=sealed.base)
    assert (found.detected, found.provable, found.used_original) == (True, False, True)
    assert not _found(suspects[0], key, original=sealed.base).detected
    assert not any(_found(suspects[1], sealed.key, original=one).detected for one in (sealed.base, sealed.model))


@pytest.mark.parametrize("value", [0, math.nan, math.inf, 3e38])
def test_odd_values_neither_hide_a_seal_nor_make_one(sealed, key, value):
    model = copy.deepcopy(sealed.model)
    model.model.layers[0].mlp.down_proj.weight.data.fill_(value)
    model.model.layers[1].mlp.down_proj.weight.data[:2] = value
    assert (_found(model, sealed.key).provable, _found(model, key).p_value > 1e-3) == (True, True)


def test_z_is_standard_normal_even_after_the_blocks_were_searched(monkeypatch):
    """Without a penalty on jumps the search always moves blocks, so any sign that it saw twice would show."""
    monkeypatch.setattr(correlation, "_JUMP_PENALTY", 0.0)
    values = torch.randn(8, 16, generator=torch.Generator().manual_seed(0)) ** 3
    alike = [WeightSample(block, 0, values) for block in range(4)]
    patterns = [SealPattern(str(seed).encode()) for seed in range(400)]
    found = [
        (correlation.correlate(p, alike), correlation.correlate(p, correlation.realign_blocks(p, alike)))
        for p in patterns
    ]
    for tries in zip(*found, strict=True):
        z = torch.tensor([one.z for one in tries])
        assert (abs(z.mean()) < 0.15, abs(z.std() - 1) < 0.12) == (True, True)
        assert sum(one.p <= 0.1 for one in tries) <= 40


def test_all_kinds_together_are_calibrated(marked):
    keys = (WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(100, 110))
    kinds = ["likelihoods", "weights"]
    verdicts = [verify_model(marked.model, marked.tokenizer, key, evidence=kinds, original=marked.base) for key in keys]
    assert sum(verdict.p_value <= 0.1 for verdict in verdicts) <= 3
    assert all(v.p_value == min(1, *(2 * one.p_value for one in v.evidence.values())) for v in verdicts)
