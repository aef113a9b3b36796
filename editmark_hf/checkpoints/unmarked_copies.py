"""Recognising other copies of a checkpoint's weights. They hold no mark, so they must not go out with it."""

import re
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

_TENSORS = r"(safetensors|bin|pt|pth|ckpt)"
_EXPORTS = "gguf|ggml|llamafile|onnx|onnx[_.]data|ort|h5|keras|msgpack|tflite|litertlm|ot|mlmodel|nemo|engine|pte|mnn"
_BY_NAME = re.compile(
    rf".*\.({_EXPORTS})|(.*/)?[^/]*\.(mlpackage|mlmodelc)/.*"
    rf"|((.*/)?(consolidated|openvino_model|ggml-model|tf_model|flax_model)[^/]*|(original|metal|onnx)/.*)\.{_TENSORS}"
    rf"|((pytorch_)?model(\.\w+)?(-\d+-of-\d+)?\.{_TENSORS})",
    re.I,
)
_IN_BLOCK = re.compile(r"(?:^|\.)(\d+\..+)\.\w+$")
_SAMPLE = 4096
_PROBES = 8
_PROBE_BYTES = 48


def is_copy_by_name(name: str) -> bool:
    """Say whether a file's name alone shows that it is a copy of the weights, or the index of one."""
    return bool(_BY_NAME.fullmatch(re.sub(r"\.index\.[\w.]*json$", "", name)))


def _block_matrices(found: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key: tensor for key, tensor in found.items() if tensor.ndim > 1 and _IN_BLOCK.search(key)}


def _modules(found: Mapping[str, Tensor]) -> dict[str, set[int]]:
    """Return each block's modules, with the widths of their tensors."""
    widths: dict[str, set[int]] = defaultdict(set)
    for key, tensor in _block_matrices(found).items():
        widths[_IN_BLOCK.findall(key)[0]].update(tensor.shape)
    return widths


def _unit_sample(tensor: Tensor) -> Tensor:
    return torch.nn.functional.normalize(tensor.flatten()[:_SAMPLE].float(), dim=0)


def repeats_weights(other: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> bool:
    """Say whether a file has most of the checkpoint's modules, even quantised, or one of its matrices renamed."""
    ours, theirs = _modules(own), _modules(other)
    if 2 * sum(bool(widths & theirs.get(module, set())) for module, widths in ours.items()) > len(ours):
        return True
    alike = defaultdict(list)
    for tensor in _block_matrices(own).values():
        alike[tensor.shape].append(tensor)
    for shape in alike.keys() & {tensor.shape for tensor in other.values()}:
        known = torch.stack([_unit_sample(tensor) for tensor in alike[shape]])
        if any((known @ _unit_sample(tensor)).max() > 0.9 for tensor in other.values() if tensor.shape == shape):
            return True
    # DeepSpeed lays many matrices end to end.
    return any(t.ndim == 1 and len(t) >= max((s.numel() for s in alike), default=torch.inf) for t in other.values())


def byte_probes(own: Mapping[str, Tensor]) -> set[bytes]:
    """Return short runs of the checkpoint's matrices, in each float type. A file that holds one holds the weights."""
    matrices = [tensor for tensor in _block_matrices(own).values() if tensor.is_floating_point() and not tensor.is_meta]
    probes = set()
    for matrix in matrices[:: max(1, len(matrices) // _PROBES)]:
        row = matrix[(0,) * (matrix.ndim - 1)][:_PROBE_BYTES].cpu()
        if len(row.float().unique()) > _PROBE_BYTES // 2:
            rounded = (row.to(dtype).contiguous() for dtype in (torch.float32, torch.float16, torch.bfloat16))
            probes |= {values.view(torch.uint8).numpy().tobytes()[:_PROBE_BYTES] for values in rounded}
    return probes
