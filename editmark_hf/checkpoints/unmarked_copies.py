"""Finding other copies of the weights beside a checkpoint. They hold no mark, so they must not be published with it."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from ..io.display import join_names
from .formats import tensor_files

_TENSORS = r"(safetensors|bin|pt|pth|ckpt)"
_EXPORTS = "gguf|ggml|llamafile|onnx|onnx[_.]data|ort|h5|keras|msgpack|tflite|litertlm|ot|mlmodel|nemo|engine|pte|mnn"
_BY_NAME = re.compile(
    rf".*\.({_EXPORTS})|(.*/)?[^/]*\.(mlpackage|mlmodelc)/.*"
    rf"|((.*/)?(consolidated|openvino_model|ggml-model|tf_model|flax_model)[^/]*|(original|metal|onnx)/.*)\.{_TENSORS}"
    rf"|((pytorch_)?model(\.\w+)?(-\d+-of-\d+)?\.{_TENSORS})",
    re.I,
)
_READABLE = re.compile(rf".*\.{_TENSORS}")
_OPAQUE = re.compile(r".*\.(pkl|pickle|npy|npz|distcp|pb|data|task|zip|tar|t?gz|xz|zst|bz2|7z)")
_SMALLEST_COPY = 1 / 32  # Of the checkpoint's bytes: one bit for a float32.
_IN_BLOCK = re.compile(r"(?:^|\.)(\d+\..+)\.\w+$")
_SAMPLE = 4096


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


def _repeats_weights(other: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> bool:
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


def find_copies(folder: Path, names: Sequence[str], own: Mapping[str, Tensor]) -> list[str]:
    """Return the copies among the files beside a checkpoint whose tensors are `own`.

    Those known by name needn't exist.
    """
    unmarked = {name for name in names if is_copy_by_name(name)}
    groups = defaultdict(list)
    for name in names:
        if name not in unmarked and (_READABLE.fullmatch(name) or _OPAQUE.fullmatch(name)):
            groups[re.sub(r"[-_.]\d+(-of-\d+)?(?=\.\w+$)", "", name)].append(name)  # Shards stand or fall together.
    large = _SMALLEST_COPY * sum(tensor.nbytes for tensor in own.values())
    for whole, shards in groups.items():
        try:
            readable = _READABLE.fullmatch(whole)
            is_copy = _repeats_weights(tensor_files.read_all(folder, shards), own) if readable else None
        except Exception:  # Readers raise every kind of error for a file that isn't theirs.
            is_copy = None
        if is_copy is None:  # It can't be read, so its size decides.
            is_copy = sum((folder / shard).stat().st_size for shard in shards) >= large
        if is_copy:
            unmarked.update(shards, {f"{whole}.index.json"} & {*names})
    return sorted(unmarked)


def left_behind_message(unmarked: Sequence[str]) -> str:
    return (
        f"Left behind, since an unmarked copy of the weights would undo the mark: {join_names(unmarked)}. "
        "Export them afresh from the marked model."
    )
