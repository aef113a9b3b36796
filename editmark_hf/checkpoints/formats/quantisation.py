"""Dequantising weights: FP8 and int8 with scales beside them, and GGUF's types.

transformers ignores the scales of most FP8 and int8 checkpoints, so we multiply them in before it loads one.
"""

import inspect
import math
from collections.abc import Callable, Container, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers.quantizers.auto import AUTO_QUANTIZATION_CONFIG_MAPPING

from ...errors import EditMarkError
from . import tensor_files

_ENDINGS = ("_scale", "_scale_inv", "_weight_scale")  # Whatever its name, each multiplies.
_SHARD = "2GB"
_FEWEST_BYTES = 512
# The total variation distance between the bytes' high and low 4 bits. Packed 4-bit values are under it, and int8
# weights over it.
_MAX_NIBBLE_DISTANCE = 0.15


def _is_float8(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.dtype.itemsize == 1


def _scale_of(name: str, stored: Mapping[str, Tensor]) -> str | None:
    """Return the name of a one-byte weight's scale, or None if it has none."""
    scaled = stored[name].ndim > 1 and (_is_float8(stored[name]) or stored[name].dtype == torch.int8)
    return scale_name(name, stored) if scaled else None


def scale_name(name: str, stored: Container[str]) -> str | None:
    """Return the name of a weight's scale tensor, under any of the known spellings."""
    module = name.removesuffix("weight")
    spellings = (*(name + ending for ending in _ENDINGS), f"{module}scale_weight", f"{module}scale")
    return next((spelling for spelling in spellings if spelling in stored), None)


def _quantisation_config(config: Any) -> dict[str, Any]:
    declared = getattr(config, "quantization_config", None)
    return declared or getattr(config.get_text_config(), "quantization_config", None) or {}


def needs_dequantising(stored: Mapping[str, Tensor]) -> bool:
    """Say whether a checkpoint has FP8 or int8 weights that we can dequantise ourselves."""
    scales = [scale for name in stored if (scale := _scale_of(name, stored))]
    matrices = [tensor for name, tensor in stored.items() if "weight" in name and "scale" not in name]
    packed = any(tensor.ndim > 1 and tensor.dtype in (torch.uint8, torch.int32) for tensor in matrices)
    return not packed and (bool(scales) or any(map(_is_float8, stored.values())))


def dequantise_on_load(config: Any) -> None:
    """Ask transformers to dequantise whichever format it can, such as FP8 or MXFP4.

    Otherwise it downloads a kernel to run them whenever there is a GPU, even for a model on the CPU.
    """
    declared = _quantisation_config(config)
    kind = AUTO_QUANTIZATION_CONFIG_MAPPING.get(str(declared.get("quant_method")))
    if kind and "dequantize" in inspect.signature(kind).parameters:
        declared["dequantize"] = True


def group_size(values: int, groups: int, declared: object = None) -> int | None:
    """Return how many of a row's values share a scale, or None if no likely number fits.

    The last group may be short. A size that the config doesn't give is nearly always a power of two.
    """
    power_of_two = 1 << (math.ceil(values / groups) - 1).bit_length()
    likely = (declared, power_of_two, 0 if values % groups else values // groups)
    return next((size for size in likely if type(size) is int and size and math.ceil(values / size) == groups), None)


def e8m0_values(exponents: Tensor) -> Tensor:
    """Decode the MX formats' scales, each of which is one byte of exponent."""
    return torch.exp2(exponents.float() - 127)


def expand_scale(scale: Tensor, weight: Tensor, block: Any) -> Tensor:
    """Expand a scale that is per tensor, per row or per block, so that it broadcasts to the weight's shape."""
    if scale.ndim == 1 and weight.ndim == 2 and len(scale) == weight.shape[1] != weight.shape[0]:
        scale = scale[None]  # The matrix is stored transposed.
    scale = scale.reshape(*scale.shape, *[1] * (weight.ndim - scale.ndim))
    sizes = [None] * (weight.ndim - 2) + list(block or (None, None))
    for axis, (have, want, size) in enumerate(zip(scale.shape, weight.shape, sizes, strict=True)):
        if have not in (1, want):
            size = group_size(want, have, size)
            if size is None:
                raise EditMarkError("The checkpoint's scales don't fit its weights. Serve it, and verify the server.")
            scale = scale.repeat_interleave(size, axis).narrow(axis, 0, want)
    return scale


def dequantise(
    weight: Tensor, name: str, names: Container[str], read: Callable[[str], Tensor], block: Any = None
) -> Tensor:
    """Return a stored weight in float32: (weight - zero point) × scale, if it takes one byte and has a scale.

    `names` are the checkpoint's tensors, `read` returns the part of one that goes with `weight`, and `block` is the
    config's block size.
    """
    values = weight.float()
    scale_tensor = scale_name(name, names) if weight.dtype.itemsize == 1 else None
    if scale_tensor is None:
        return values
    if f"{name}_zero_point" in names:
        values -= expand_scale(read(f"{name}_zero_point").float(), values, block)
    scale = read(scale_tensor)
    scale = e8m0_values(scale) if scale.dtype == torch.uint8 else scale.float()
    return values.mul_(expand_scale(scale, values, block))


def write_dequantised(stored: Mapping[str, Tensor], config: Any, into: Path) -> None:
    """Write the checkpoint with its scales multiplied in, a shard at a time, and make `config` say so."""
    scale_of = {name: scale for name in stored if (scale := _scale_of(name, stored))}
    unscaled = [
        name for name in stored.keys() - scale_of.keys() if name.endswith("weight") and _is_float8(stored[name])
    ]
    if unscaled and (scale_of or _quantisation_config(config)):  # With neither, the weights were simply cast.
        raise EditMarkError(f"The checkpoint has no scale for {len(unscaled)} of its FP8 weights. Fetch it again.")
    zeros = {name: f"{name}_zero_point" for name in scale_of if f"{name}_zero_point" in stored}
    used = {*scale_of.values(), *zeros.values()}
    block = _quantisation_config(config).get("weight_block_size")
    wide = [t for name, t in stored.items() if t.is_floating_point() and not _is_float8(t) and "scale" not in name]
    dtype = max(wide, key=Tensor.numel).dtype if wide else torch.bfloat16

    def plain(name: str) -> Tensor:
        if name in scale_of:
            return dequantise(stored[name], name, stored, stored.__getitem__, block).to(dtype)
        return stored[name].to(dtype) if _is_float8(stored[name]) else stored[name]

    shapes = {
        name: torch.empty_like(tensor, device="meta", dtype=dtype if tensor.dtype.itemsize == 1 else None)
        for name, tensor in stored.items()
        if name not in used
    }
    tensor_files.write_shards(shapes, into, _SHARD, plain)
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)
        vars(part).pop("transformers_weights", None)
        part.dtype = dtype


def dequantise_gguf(raw: Tensor, kind: int) -> Tensor:
    """Dequantise rows of raw bytes, of the GGUF type whose number is `kind`."""
    import gguf
    import numpy

    try:
        with numpy.errstate(all="ignore"):
            # As one row, since the package loops over a few rows at a time.
            values = gguf.dequantize(raw.view(1, -1).numpy(), gguf.GGMLQuantizationType(kind))
            return torch.from_numpy(values).view(len(raw), -1)
    except NotImplementedError:
        name = gguf.GGMLQuantizationType(kind).name
        raise EditMarkError(f"The gguf package can't read weights in {name}. Upgrade it, or ask a server.") from None


def up_proj_shape(name: str, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...] | None:
    """Return the shape of the `up_proj` beside a gated MLP's `down_proj`, or None for any other tensor."""
    for down, gate, up in (("down_proj", "gate_proj", "up_proj"), ("w2", "w1", "w3")):
        before, found, after = name.rpartition(down)
        if found and before + gate + after in shapes and (beside := shapes.get(before + up + after)):
            return beside
    return None


def is_narrower_than_its_mlp(name: str, shapes: Mapping[str, tuple[int, ...]]) -> bool:
    """Say whether a gated MLP's `down_proj` lacks a column for each neuron, as it does if its values are packed."""
    beside = up_proj_shape(name, shapes)
    return beside is not None and max(beside[-2:]) > max(shapes[name][-2:])


def is_packed_int4(stored: Tensor) -> bool:
    """Say whether int8 bytes are really pairs of 4-bit values.

    The two halves of such a byte follow one distribution. In a plain weight, the low half is even and the high is not.
    """
    data = stored.view(torch.uint8).flatten()
    data = data[data != 0]  # Pruning would make the halves alike.
    if len(data) < _FEWEST_BYTES:
        return False
    low, high = (torch.bincount(half, minlength=16) / len(data) for half in (data & 15, data >> 4))
    return float((low - high).abs().sum()) / 2 < _MAX_NIBBLE_DISTANCE
