"""Weights of one byte each, with scales beside them. transformers ignores the scales of most such checkpoints."""

import inspect
import math
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers.quantizers.auto import AUTO_QUANTIZATION_CONFIG_MAPPING

from ...errors import EditMarkError
from . import tensor_files

_ENDINGS = ("_scale", "_scale_inv", "_weight_scale")  # Whatever its name, each multiplies.
_SHARD = "2GB"


def _is_float8(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.dtype.itemsize == 1


def _scale_of(name: str, stored: Mapping[str, Tensor]) -> str | None:
    scaled = stored[name].ndim > 1 and (_is_float8(stored[name]) or stored[name].dtype == torch.int8)
    return scale_name(name, stored) if scaled else None


def scale_name(name: str, stored: Container[str]) -> str | None:
    spellings = (
        *(name + ending for ending in _ENDINGS),
        *(name.removesuffix("weight") + s for s in ("scale_weight", "scale")),
    )
    return next((spelling for spelling in spellings if spelling in stored), None)


def _quantisation_config(config: Any) -> dict[str, Any]:
    return (
        getattr(config, "quantization_config", None)
        or getattr(config.get_text_config(), "quantization_config", None)
        or {}
    )


def needs_dequantising(stored: Mapping[str, Tensor]) -> bool:
    """Whether the checkpoint has scaled weights that we can dequantise ourselves."""
    scales = [scale for name in stored if (scale := _scale_of(name, stored))]
    packed = any(
        tensor.ndim > 1 and tensor.dtype in (torch.uint8, torch.int32) and "weight" in name and "scale" not in name
        for name, tensor in stored.items()
    )
    return not packed and (bool(scales) or any(map(_is_float8, stored.values())))


def dequantise_on_load(config: Any) -> None:
    """Ask transformers to dequantise whichever format it can, such as FP8 or MXFP4.

    Otherwise it downloads a kernel to run them whenever there is a GPU, even for a model on the CPU.
    """
    declared = _quantisation_config(config)
    kind = AUTO_QUANTIZATION_CONFIG_MAPPING.get(str(declared.get("quant_method")))
    if kind and "dequantize" in inspect.signature(kind).parameters:
        declared["dequantize"] = True


def _scale_values(scale: Tensor) -> Tensor:
    return torch.exp2(scale.float() - 127) if scale.dtype == torch.uint8 else scale.float()  # MX: an exponent.


def expand_scale(scale: Tensor, weight: Tensor, block: Any) -> Tensor:
    """One value for the tensor, for each row, or for each block, stretched to the weight's shape."""
    if scale.ndim == 1 and weight.ndim == 2 and len(scale) == weight.shape[1] != weight.shape[0]:
        scale = scale[None]  # The matrix is stored transposed.
    scale = scale.reshape(*scale.shape, *[1] * (weight.ndim - scale.ndim))
    sizes = [None] * (weight.ndim - 2) + list(block or (None, None))
    for axis, (have, want, size) in enumerate(zip(scale.shape, weight.shape, sizes, strict=True)):
        if have not in (1, want):
            # The last block may be short. A size that the config doesn't give is nearly always a power of two.
            likely = (size or 0, 2 ** math.ceil(math.log2(want / have)), want // have * (want % have == 0))
            size = next((size for size in likely if size and math.ceil(want / size) == have), None)
            if size is None:
                raise EditMarkError("The checkpoint's scales don't fit its weights. Serve it, and verify the server.")
            scale = scale.repeat_interleave(size, axis).narrow(axis, 0, want)
    return scale


def write_dequantised(stored: Mapping[str, Tensor], config: Any, into: Path) -> None:
    """Write the checkpoint with its scales multiplied in, a shard at a time, and make `config` say so."""
    scale_of = {name: scale for name in stored if (scale := _scale_of(name, stored))}
    bare = [name for name in stored if name.endswith("weight") and _is_float8(stored[name]) and name not in scale_of]
    if bare and (scale_of or _quantisation_config(config)):  # With neither, the weights were simply cast.
        raise EditMarkError(f"The checkpoint has no scale for {len(bare)} of its FP8 weights. Fetch it again.")
    zeros = {name: f"{name}_zero_point" for name in scale_of if f"{name}_zero_point" in stored}
    used, block = {*scale_of.values(), *zeros.values()}, _quantisation_config(config).get("weight_block_size")
    wide = [t for name, t in stored.items() if t.is_floating_point() and not _is_float8(t) and "scale" not in name]
    dtype = max(wide, key=Tensor.numel).dtype if wide else torch.bfloat16

    def plain(name: str) -> Tensor:
        weight = stored[name]
        if name in scale_of:
            scale = _scale_values(stored[scale_of[name]])
            zero = expand_scale(stored[zeros[name]].float(), weight, block) if name in zeros else 0
            return ((weight.float() - zero) * expand_scale(scale, weight, block)).to(dtype)
        return weight.to(dtype) if _is_float8(weight) else weight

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
