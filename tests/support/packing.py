"""Weights as each quantiser's own library packs them, and as that library dequantises them again.

A packer takes an (outputs, inputs) matrix, and returns its tensors by their names in the module, and their values.
"""

import json
from functools import partial
from importlib import import_module

import numpy
import torch
from safetensors.torch import save_file


def _linear(weight):
    linear = torch.nn.Linear(1, 1, bias=False)
    linear.weight.data = weight
    linear.out_features, linear.in_features = weight.shape
    return linear


def _min_max(weight, bits, group):
    """Return each group's scale and zero point, for rounding to the nearest level."""
    groups = weight.split(group, 1)
    low = torch.stack([one.amin(1) for one in groups], 1).clamp(max=-1e-4)
    high = torch.stack([one.amax(1) for one in groups], 1).clamp(min=1e-4)
    scales = ((high - low) / (2**bits - 1)).half().float()
    return scales, (-low / scales).round().clamp(1, 2**bits - 1)


def gptq(weight, bits=4, group=32, version=1, desc_act=False):
    library = import_module("auto_round_extension.torch.qlinear_torch" + ("_zp" if version == 1 else ""))
    outputs, inputs = weight.shape
    order = torch.randperm(inputs, generator=torch.Generator().manual_seed(0)) if desc_act else torch.arange(inputs)
    scales, zeros = _min_max(weight[:, order], bits, group)
    layer = library.QuantLinear(bits, group, inputs, outputs, False)
    layer.device = "cpu"
    layer.pack(_linear(weight[:, order]), scales, zeros.clone(), device="cpu")
    # Its forward pass fails on a short last group without `g_idx`, and on a tall matrix with it.
    values = layer(torch.eye(inputs)).T[:, order.argsort()] if outputs > inputs else None
    if version == 1:
        layer.register_buffer("g_idx", (order.argsort() // group).int())
    if desc_act:  # The library packs only inputs in order. So it gets the levels themselves, with scales of 1.
        levels = (weight / scales[:, layer.g_idx] + zeros[:, layer.g_idx]).round()
        plain = library.QuantLinear(bits, group, inputs, outputs, False)
        plain.pack(_linear(levels), torch.ones_like(scales), torch.zeros_like(zeros), device="cpu")
        layer.qweight = plain.qweight
    return layer.state_dict(), layer(torch.eye(inputs)).T if values is None else values


def awq(weight, bits=4, group=32):
    from auto_round.export.export_to_awq.utils import WQLinear_GEMM, dequantize_gemm

    scales, zeros = (part.T.contiguous() for part in _min_max(weight, bits, group))
    layer = WQLinear_GEMM.from_linear(_linear(weight), bits, group, scales=scales, zeros=zeros, device="cpu")
    return layer.state_dict(), dequantize_gemm(layer.qweight, layer.qzeros, layer.scales, bits, group).T


def compressed(weight, preset="W4A16", **settings):
    from compressed_tensors import compressors
    from compressed_tensors.quantization import preset_name_to_scheme, utils

    scheme = preset_name_to_scheme(preset, ["Linear"])
    scheme.weights = type(scheme.weights)(**scheme.weights.model_dump() | settings)
    arguments = scheme.weights
    groups = weight.view(len(weight), -1, arguments.group_size or weight.shape[1])
    state = {"weight": weight}
    if preset.startswith("NVFP4"):
        state["weight_global_scale"] = utils.generate_gparam(weight.min(), weight.max())
    found = utils.calculate_qparams(groups.amin(2), groups.amax(2), arguments, state.get("weight_global_scale"))
    state["weight_scale"], state["weight_zero_point"] = found
    kind = {"N": compressors.NVFP4PackedCompressor, "M": compressors.MXFP4PackedCompressor}.get(preset[0])
    kind = kind or compressors.PackedQuantizationCompressor
    stored = kind.compress(state, scheme)
    return stored, kind.decompress(stored, scheme)["weight"]


def modelopt(weight):
    """compressed-tensors' NVFP4 under ModelOpt's names. That library is too heavy for the tests."""
    stored, values = compressed(weight, "NVFP4A16")
    overall = 1 / stored["weight_global_scale"].reshape(())
    parts = {"weight": stored["weight_packed"], "weight_scale": stored["weight_scale"], "weight_scale_2": overall}
    return parts | {"input_scale": torch.ones(())}, values


def mlx(weight, **settings):
    import mlx.core as mx

    stored = mx.quantize(mx.array(weight.numpy()), **settings)
    parts = dict(zip(("weight", "scales", "biases"), (torch.tensor(numpy.array(one)) for one in stored), strict=False))
    return parts, torch.tensor(numpy.array(mx.dequantize(*stored, **settings).astype(mx.float32)))


def gpt_oss(weight):
    """MLX packs it, and transformers dequantises it."""
    from transformers.integrations.mxfp4 import convert_moe_packed_tensors

    stored, _ = mlx(weight, mode="mxfp4")
    parts = {"blocks": stored["weight"].view(torch.uint8).unflatten(-1, (-1, 16)), "scales": stored["scales"]}
    stacked = (part if weight.ndim == 3 else part[None] for part in parts.values())
    return parts, convert_moe_packed_tensors(*stacked).transpose(1, 2).reshape(weight.shape)


def bnb_4bit(weight, **settings):
    from bitsandbytes.functional import dequantize_4bit, quantize_4bit

    packed, state = quantize_4bit(weight, **settings)
    parts = {f"weight.{name}": tensor for name, tensor in state.as_dict(packed=True).items()}
    return {"weight": packed} | parts, dequantize_4bit(packed, state)


def bnb_8bit(weight):
    from bitsandbytes.functional import int8_vectorwise_dequant, int8_vectorwise_quant

    levels, scales, _ = int8_vectorwise_quant(weight.half())
    parts = {"weight": levels, "SCB": scales, "weight_format": torch.tensor(0, dtype=torch.uint8)}
    return parts, int8_vectorwise_dequant(levels, scales)


_GPTQ = {"quant_method": "gptq", "checkpoint_format": "gptq"}
_COMPRESSED = {"quant_method": "compressed-tensors", "format": "pack-quantized"}
_BNB = {"quant_method": "bitsandbytes"}
# Each format's packer, and its `quantization_config`.
FORMATS = {
    "GPTQ": (gptq, _GPTQ),
    "GPTQ v2": (partial(gptq, version=2), _GPTQ | {"checkpoint_format": "gptq_v2"}),
    "GPTQ, desc_act": (partial(gptq, desc_act=True), _GPTQ | {"desc_act": True}),
    "AWQ": (awq, {"quant_method": "awq", "version": "gemm"}),
    "compressed-tensors": (partial(compressed, group_size=32), _COMPRESSED),
    "NVFP4": (partial(compressed, preset="NVFP4A16"), _COMPRESSED | {"format": "nvfp4-pack-quantized"}),
    "MXFP4": (partial(compressed, preset="MXFP4A16"), _COMPRESSED | {"format": "mxfp4-pack-quantized"}),
    "MLX": (partial(mlx, group_size=64, bits=4), {"group_size": 64, "bits": 4}),
    "bitsandbytes NF4": (partial(bnb_4bit, quant_type="nf4", compress_statistics=True), _BNB),
    "bitsandbytes int8": (bnb_8bit, _BNB),
}
VARIANTS = {
    **{f"GPTQ, {bits} bits": (partial(gptq, bits=bits), _GPTQ) for bits in (2, 3, 5, 8)},
    "GPTQ, a short last group": (partial(gptq, group=256), _GPTQ),
    "GPTQ from auto-round": (partial(gptq, version=2), {"quant_method": "auto-round", "packing_format": "auto_round"}),
    "AWQ, 6 bits": (partial(awq, bits=6), {"quant_method": "awq"}),
    **{
        f"compressed-tensors, asymmetric, {bits} bits": (
            partial(compressed, preset="W4A16_ASYM", group_size=32, num_bits=bits),
            _COMPRESSED,
        )
        for bits in (3, 4)
    },
    "compressed-tensors, by channel": (
        partial(compressed, preset="W8A16", strategy="channel", group_size=None),
        _COMPRESSED,
    ),
    "NVFP4 from ModelOpt": (modelopt, {"quant_method": "modelopt"}),
    "MXFP4 in blocks": (gpt_oss, {"quant_method": "mxfp4"}),
    **{
        f"MLX, {bits} bits": (partial(mlx, group_size=32, bits=bits), {"group_size": 32, "bits": bits})
        for bits in (2, 3, 5, 6, 8)
    },
    **{f"MLX, {mode}": (partial(mlx, mode=mode), {"mode": mode}) for mode in ("mxfp4", "nvfp4", "mxfp8")},
    "bitsandbytes FP4": (partial(bnb_4bit, quant_type="fp4", blocksize=256), _BNB),
    "bitsandbytes, stored as floats": (partial(bnb_4bit, quant_type="nf4", quant_storage=torch.bfloat16), _BNB),
}


def pack(tensors, kind, only=".layers."):
    """Return a checkpoint with its blocks' matrices packed, and their values as the library dequantises them."""
    packer = (FORMATS | VARIANTS)[kind][0]
    stored = {}
    values = {}
    for name, tensor in tensors.items():
        if only in name and tensor.ndim > 1:
            parts, values[name] = packer(tensor.detach().float().contiguous())
            module = name.removesuffix(".weight") + ("_" if "blocks" in parts else ".")
            stored |= {module + part: one for part, one in parts.items()}
        else:
            stored[name] = tensor
    return stored, values


def save(stored, kind, folder, **changes):
    folder.mkdir(exist_ok=True)
    save_file({name: tensor.clone().contiguous() for name, tensor in stored.items()}, folder / "model.safetensors")
    settings = (FORMATS | VARIANTS)[kind][1] | changes
    (folder / "config.json").write_text(json.dumps({"model_type": "llama", "quantization_config": settings}))
    return folder


def save_packed(model, kind, folder):
    return save(pack(model.state_dict(), kind)[0], kind, folder)
