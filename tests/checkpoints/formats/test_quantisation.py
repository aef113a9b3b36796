import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file

from editmark_hf import EditMarkError, verify_from_hub
from editmark_hf.checkpoints.formats.quantisation import dequantise_on_load, expand_scale
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from tests.support import tiny, towers

E4M3, ALL = torch.float8_e4m3fn, 1 << 20
# The scale's name, the block that one scale covers, the weights' type, and what the config declares.
FORMS = {
    "ModelOpt": ("weight_scale", (ALL, ALL), E4M3, None),
    "ModelOpt, declared": ("weight_scale", (ALL, ALL), E4M3, {"quant_method": "modelopt", "quant_algo": "FP8"}),
    "AutoFP8": ("weight_scale", (ALL, ALL), E4M3, {"quant_method": "fp8", "activation_scheme": "static"}),
    "by row": ("weight_scale", (1, ALL), E4M3, {"quant_method": "compressed-tensors", "format": "float-quantized"}),
    "by block": ("weight_scale_inv", (48, 48), E4M3, {"quant_method": "fp8", "weight_block_size": [48, 48]}),
    "int8": ("weight_scale", (1, 32), torch.int8, None),
}


def quantised(source, folder, form):
    ending, block, dtype, declared = FORMS[form]
    shutil.copytree(source, folder)
    stored = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    for name in [name for name, weight in stored.items() if "layers" in name and weight.ndim == 2]:
        weight, stem = stored[name], name.removesuffix("weight")
        size = [min(pair) for pair in zip(block, weight.shape, strict=True)]
        scale = torch.nn.functional.max_pool2d(weight.abs()[None], size, ceil_mode=True)[0] / 127
        scaled = weight / torch.kron(scale.contiguous(), torch.ones(size))[: len(weight), : weight.shape[1]]
        stored[name] = (scaled if dtype.is_floating_point else scaled.round()).to(dtype)
        stored[stem + ending] = scale.reshape(()) if scale.numel() == 1 else scale
        stored[stem + "input_scale"] = torch.ones(())
    save_file(stored, folder / "model.safetensors", {"format": "pt"})
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | ({"quantization_config": declared} if declared else {})))
    return folder


@pytest.mark.parametrize("form", FORMS)
def test_scales_are_multiplied_in(marked, tmp_path, form):
    folder = quantised(marked.folder, tmp_path / "m", form)
    loaded = load(Source(folder))
    for name, weight in marked.model.state_dict().items():
        assert (loaded.model.state_dict()[name] - weight).norm() < 0.04 * weight.norm()
    assert loaded.inconclusive_reason() is None
    assert verify_from_hub(folder, marked.key).detected


def test_each_expert_gets_its_own_scale(tmp_path):
    model = tiny.model("qwen3_moe")
    loaded = load(Source(quantised(towers.save(model, tmp_path / "a"), tmp_path / "b", "ModelOpt")))
    name = "model.layers.1.mlp.experts.gate_up_proj"
    assert (loaded.model.get_parameter(name) - model.get_parameter(name)).norm() < 0.04 * model.get_parameter(
        name
    ).norm()


@pytest.mark.parametrize("form", ["ModelOpt", "AutoFP8"])
def test_a_lost_scale_is_an_error(marked, tmp_path, form):
    path = quantised(marked.folder, tmp_path / "m", form) / "model.safetensors"
    save_file(
        {name: t.clone() for name, t in load_file(path).items() if "mlp.down_proj.weight_scale" not in name}, path
    )
    with pytest.raises(EditMarkError, match="no scale for 3"):
        verify_from_hub(path.parent, marked.key)


def test_an_undeclared_block_that_leaves_a_short_one():
    scales = expand_scale(torch.tensor([[1.0], [2.0]]), torch.empty(192, 64), None)
    assert scales.flatten().tolist() == [1] * 128 + [2] * 64


def test_fp8_needs_no_kernel_when_there_is_a_gpu(marked, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: (9, 0))
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    model = load(Source(quantised(marked.folder, tmp_path / "m", "by block"), device="cpu")).model
    assert type(model.model.layers[0].mlp.down_proj) is torch.nn.Linear
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float32}


@pytest.mark.parametrize(("method", "asked"), [("fp8", True), ("mxfp4", True), ("gptq", None), ("unknown", None)])
def test_transformers_is_asked_to_dequantise_whatever_it_can(method, asked):
    config = tiny.model().config
    config.quantization_config = {"quant_method": method}
    dequantise_on_load(config)
    assert config.quantization_config.get("dequantize") is asked
